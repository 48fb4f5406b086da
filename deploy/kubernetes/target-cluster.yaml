# Apply in each cluster that vsps scales, and put this account's credentials in the secret vsps-clusters.
apiVersion: v1
kind: ServiceAccount
metadata: {name: vsps, namespace: shop}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: vsps-scaler, namespace: shop}
rules:
  - {apiGroups: [apps], resources: [deployments], resourceNames: [web], verbs: [get]}
  - {apiGroups: [apps], resources: [deployments/scale], resourceNames: [web], verbs: [get, patch]}
  - {apiGroups: [autoscaling], resources: [horizontalpodautoscalers], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: vsps-scaler, namespace: shop}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: vsps-scaler}
subjects: [{kind: ServiceAccount, name: vsps, namespace: shop}]
