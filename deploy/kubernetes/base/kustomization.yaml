apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [daemon.yaml, election.yaml]
labels:
  - {pairs: {app.kubernetes.io/name: vsps}, includeSelectors: true}
