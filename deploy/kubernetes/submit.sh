#!/bin/sh
# Creates the DaskJob, waits for it, and ends with the exit status of `graem run`.
set -eu

job=graem-nightly
runner=pod/$job-runner

remove() {
    kubectl delete daskjob "$job" --ignore-not-found --cascade=foreground --timeout=10m
}

remove # one that a killed pod left behind
trap 'remove || true' EXIT
trap 'exit 1' INT TERM
kubectl create --filename /config/daskjob.yaml

misses=0
while :; do
    if phase=$(kubectl get "$runner" --output 'jsonpath={.status.phase}'); then
        misses=0
        case $phase in Succeeded | Failed) break ;; esac
    elif [ $((misses += 1)) -ge 30 ]; then
        echo "There has been no $runner for five minutes. Is the Dask operator running?" >&2
        exit 1
    fi
    sleep 10
done

kubectl logs "$runner" || true
status=$(kubectl get "$runner" \
    --output 'jsonpath={.status.containerStatuses[0].state.terminated.exitCode}')
exit "${status:-1}"
