apiVersion: v1
kind: ServiceAccount
metadata: {name: vsps}
---
# Created here, because the right to create cannot be limited to one name.
apiVersion: coordination.k8s.io/v1
kind: Lease
metadata: {name: vsps}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: vsps-election}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [vsps], verbs: [get, update]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: vsps-election}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: vsps-election}
subjects: [{kind: ServiceAccount, name: vsps}]
