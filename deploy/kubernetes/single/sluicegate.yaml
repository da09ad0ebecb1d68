apiVersion: v1
kind: Service
metadata:
  name: sluicegate
spec:
  selector: {app: sluicegate}
  ports:
    - {name: http, port: 8080}
    - {name: admin, port: 9180}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sluicegate-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    # server.lists_on_disk, with room for a list that is being replaced.
    requests: {storage: 2Gi}
---
# It has no role. Its token only reads the cluster's public keys, for `jwt.jwks_url`.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: sluicegate
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sluicegate
spec:
  # Without Redis, a second replica would spend the same budget again.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: sluicegate}
  template:
    metadata:
      labels: {app: sluicegate}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9180"
    spec:
      serviceAccountName: sluicegate
      automountServiceAccountToken: true
      terminationGracePeriodSeconds: 50
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sluicegate
          image: sluicegate:0.1.0
          envFrom:
            # For each ${NAME} in the config.
            - secretRef: {name: sluicegate-env, optional: true}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9180}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          lifecycle:
            # Gives the Service time to stop sending new connections here.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            # server.cache_size and server.max_buffered, with room for connections.
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sluicegate, readOnly: true}
            - {name: secrets, mountPath: /run/secrets/sluicegate, readOnly: true}
            - {name: state, mountPath: /var/lib/sluicegate}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: sluicegate}
        - name: secrets
          secret: {secretName: sluicegate, defaultMode: 288} # 0440
        - name: state
          persistentVolumeClaim: {claimName: sluicegate-state}
        # For `sluicegate check --connect`.
        - name: tmp
          emptyDir: {sizeLimit: 16Mi}
