# Fill in a copy, keep it out of version control, and apply it first. Empty values stop the gateway.
#   kubectl apply --server-side -f secret.yaml
# Without --server-side, kubectl copies the values in clear into an annotation.
apiVersion: v1
kind: Secret
metadata:
  name: sluicegate
stringData:
  admin-key: ""
  services-key: ""
  ft-client-id: ""
  ft-client-secret: ""
  # Only for the fleet.
  redis-url: ""
  store-secret: ""
  # Any other key is a file in /run/secrets/sluicegate, such as client.crt and client.key.
---
# Optional: each key is an environment variable, for ${NAME} in the config. A change needs new pods.
apiVersion: v1
kind: Secret
metadata:
  name: sluicegate-env
stringData:
  HTTPS_PROXY: ""
