apiVersion: v1
kind: ServiceAccount
metadata:
  name: graem-submit
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: graem-submit
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [create, delete, get, list, watch]
  - apiGroups: [""]
    resources: [pods, pods/log]
    resourceNames: [graem-nightly-runner]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: graem-submit
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: graem-submit }
subjects:
  - { kind: ServiceAccount, name: graem-submit }
