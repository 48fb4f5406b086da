apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: vsps-shop
resources: [../base]
configMapGenerator:
  - {name: vsps, files: [config.yaml]}
