# Created each night by submit.sh, from the ConfigMap. Set the image to the one that you pushed.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: graem-nightly
spec:
  job:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &pod-security
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: job
          image: &image graem-dask:0.4.0
          args: [graem, run, /config/nightly.toml, --log-format=json, --min-workers=4]
          envFrom: &credentials
            - secretRef: { name: graem-s3 }
          resources:
            requests: { cpu: 500m, memory: 1Gi }
            limits: { memory: 1Gi }
          securityContext: &container-security
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /config }
            - &tmp-mount { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: graem-nightly } }
        - &tmp { name: tmp, emptyDir: {} }
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads=4, --memory-limit=8GB]
              envFrom: *credentials
              resources:
                requests: { cpu: "4", memory: 8Gi }
                limits: { memory: 8Gi }
              securityContext: *container-security
              volumeMounts: [*tmp-mount]
          volumes: [*tmp]
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *pod-security
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - { name: tcp-comm, containerPort: 8786, protocol: TCP }
                - { name: http-dashboard, containerPort: 8787, protocol: TCP }
              readinessProbe:
                httpGet: { port: http-dashboard, path: /health }
                periodSeconds: 5
              resources:
                requests: { cpu: "1", memory: 2Gi }
                limits: { memory: 2Gi }
              securityContext: *container-security
              volumeMounts: [*tmp-mount]
          volumes: [*tmp]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: graem-nightly
            dask.org/component: scheduler
          ports:
            - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
            - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
