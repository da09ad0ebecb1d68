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
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sluicegate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: sluicegate}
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
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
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
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: sluicegate}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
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
            requests: {cpu: 100m, memory: 128Mi, ephemeral-storage: 2Gi}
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
        # server.lists_on_disk, with room for a list that is being replaced.
        - name: state
          emptyDir: {sizeLimit: 2Gi}
        # For `sluicegate check --connect`.
        - name: tmp
          emptyDir: {sizeLimit: 16Mi}
