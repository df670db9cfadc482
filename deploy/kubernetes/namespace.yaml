apiVersion: v1
kind: Namespace
metadata:
  name: millpond
  labels:
    pod-security.kubernetes.io/enforce: restricted
