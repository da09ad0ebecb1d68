# Fill in a copy, keep it out of version control, and apply it first. Empty values stop the gateway.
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
