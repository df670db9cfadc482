apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: millpond
spec:
  # haproxy.cfg has a server line for each.
  replicas: 3
  serviceName: millpond
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: millpond}
  template:
    metadata:
      labels: {app.kubernetes.io/name: millpond}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9128"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        # Most runtimes' default profile forbids io_uring, and millpond then serves through epoll. To allow
        # it, install a profile with the three io_uring calls on the nodes and name it here as type Localhost.
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: millpond}
      containers:
        - name: millpond
          image: millpond
          imagePullPolicy: IfNotPresent
          args: [serve, --config, /etc/millpond/millpond.toml]
          ports:
            - {name: proxy, containerPort: 3128}
            - {name: admin, containerPort: 9128}
          # Whole cores with requests equal to limits: under the kubelet's static CPU policy the pod gets
          # cores of its own, and millpond starts a shard on each.
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {cpu: "4", memory: 8Gi}
          startupProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/millpond, readOnly: true}
            - {name: token, mountPath: /etc/millpond-token, readOnly: true}
            - {name: store, mountPath: /var/cache/millpond}
      volumes:
        - name: settings
          configMap: {name: millpond}
        - name: token
          secret: {secretName: millpond-admin, defaultMode: 288} # 0440
  volumeClaimTemplates:
    - metadata:
        name: store
      spec:
        # Choose a storageClassName of local NVMe volumes if you have one.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 500Gi}
---
# Gives each pod a name of its own, which keeps its place on the balancers' ring across restarts.
apiVersion: v1
kind: Service
metadata:
  name: millpond
spec:
  clusterIP: None
  # The balancers make their own, quicker checks.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: millpond}
  ports:
    - {name: proxy, port: 3128}
    - {name: admin, port: 9128}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: millpond
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: millpond}
---
# The caches believe the PROXY header of any pod, so only the balancers may reach their proxy port.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: millpond
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: millpond}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: millpond-balancer}
      ports: [{port: proxy}]
    - from:
        - namespaceSelector: {}
      ports: [{port: admin}]
