# One replica with a state volume: kubectl apply -k deploy/kubernetes/single
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [sluicegate.yaml]
configMapGenerator:
  - name: sluicegate
    files: [sluicegate.toml]
generatorOptions:
  # The gateway reloads by itself, so a new config needs no new pods.
  disableNameSuffixHash: true
