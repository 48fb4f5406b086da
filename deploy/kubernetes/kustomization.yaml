# Each service is one folder: a namespace, a config, and the base. Apply with: kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [shop, search]
images:
  # Set newName to where you pushed the image.
  - {name: vsps, newName: registry.example.com/vsps, newTag: 0.1.0}
