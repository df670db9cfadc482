apiVersion: apps/v1
kind: Deployment
metadata:
  name: balancer
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: millpond-balancer}
  template:
    metadata:
      labels: {app.kubernetes.io/name: millpond-balancer}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: haproxy
          image: haproxy:2.8
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: proxy, containerPort: 3128}
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 2Gi}
          readinessProbe:
            tcpSocket: {port: proxy}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /usr/local/etc/haproxy, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: balancer}
---
apiVersion: v1
kind: Service
metadata:
  name: proxy
spec:
  type: LoadBalancer
  # Keeps the subscribers' own addresses. With a node's private address in their place, the access rules
  # would let the whole internet in.
  externalTrafficPolicy: Local
  # Your subscribers. List them under [access] in millpond.toml too.
  loadBalancerSourceRanges: [10.0.0.0/8, 100.64.0.0/10, 172.16.0.0/12, 192.168.0.0/16]
  selector: {app.kubernetes.io/name: millpond-balancer}
  ports:
    - {name: proxy, port: 3128}
