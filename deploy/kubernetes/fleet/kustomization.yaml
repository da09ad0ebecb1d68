# Three replicas on your Redis: kubectl apply -k deploy/kubernetes/fleet
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [sluicegate.yaml]
images:
  # Build deploy/container/Dockerfile, push the image to your registry, and put its name here.
  - name: sluicegate
    newName: registry.example.com/sluicegate
    newTag: 0.1.0
configMapGenerator:
  - name: sluicegate
    files: [sluicegate.toml]
generatorOptions:
  # The gateway reloads by itself, so a new config needs no new pods.
  disableNameSuffixHash: true
