# A scheduler and its workers run any code that they are sent, so only the job's own pods may reach
# them, and the operator, which retires workers through the scheduler.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: graem-nightly
spec:
  podSelector:
    matchLabels: { dask.org/cluster-name: graem-nightly }
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: { dask.org/cluster-name: graem-nightly }
    - from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: dask-operator }
      ports:
        - { port: 8786, protocol: TCP }
        - { port: 8787, protocol: TCP }
