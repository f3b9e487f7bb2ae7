# A DaskJob has no schedule. This creates one and waits for it, so that Forbid means something.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: graem-nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 14400
  jobTemplate:
    spec:
      activeDeadlineSeconds: 43200
      backoffLimit: 2 # another try goes on from the last checkpoint
      podFailurePolicy:
        rules:
          - action: FailJob # bad input, or held back by the gate: it would end the same way
            onExitCodes: { operator: In, values: [2, 3] }
      template:
        spec:
          serviceAccountName: graem-submit
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            seccompProfile: { type: RuntimeDefault }
          containers:
            - name: submit
              image: alpine/k8s:1.31.1 # any image with sh, and a kubectl that suits the cluster
              command: [sh, /config/submit.sh]
              env:
                - { name: HOME, value: /tmp }
              resources:
                requests: { cpu: 50m, memory: 64Mi }
                limits: { memory: 256Mi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: config, mountPath: /config }
                - { name: tmp, mountPath: /tmp }
          volumes:
            - { name: config, configMap: { name: graem-nightly } }
            - { name: tmp, emptyDir: {} }
