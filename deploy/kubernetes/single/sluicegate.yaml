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
    requests: {storage: 1Gi}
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
      automountServiceAccountToken: false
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
      volumes:
        - name: config
          configMap: {name: sluicegate}
        - name: secrets
          secret: {secretName: sluicegate, defaultMode: 288} # 0440
        - name: state
          persistentVolumeClaim: {claimName: sluicegate-state}
