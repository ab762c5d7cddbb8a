# Apply it with mqtt.yaml or kafka.yaml. MQTT takes one replica, and Kafka up to one a partition.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: auctioneer
spec:
  serviceName: auctioneer
  replicas: 1
  # Otherwise a pod that is not ready, as with a wrong broker URL, blocks its own replacement.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: auctioneer}
  template:
    metadata:
      labels: {app: auctioneer}
    spec:
      automountServiceAccountToken: false
      # A Service named streamauction-* would otherwise set variables that are read as options.
      enableServiceLinks: false
      # It stops within 10 s of SIGTERM.
      terminationGracePeriodSeconds: 15
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: auctioneer
          image: streamauction:1.2.0
          args: [serve, --data, /data, --http, "0.0.0.0:8642"]
          envFrom:
            - configMapRef: {name: auctioneer}
          ports:
            - {name: http, containerPort: 8642}
          # Restoring a large campaign can hold up an answer, and a restart would only repeat it.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 12
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          resources:
            requests: {cpu: "1", memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: scratch, mountPath: /tmp}
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: scratch
          emptyDir: {}
        - name: secrets
          secret: {secretName: auctioneer}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: auctioneer
spec:
  clusterIP: None
  # Metrics matter most while the pod is not ready.
  publishNotReadyAddresses: true
  selector: {app: auctioneer}
  ports:
    - {name: http, port: 8642, targetPort: http}
---
# The port has no password and shows bids, so only the monitoring namespace may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: auctioneer
spec:
  podSelector:
    matchLabels: {app: auctioneer}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
      ports:
        - port: http
