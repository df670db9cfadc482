# kubectl apply -k deploy/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: millpond
resources:
  - namespace.yaml
  - caches.yaml
  - balancer.yaml
# Built from deploy/docker/Dockerfile. Push it to a registry that your nodes can reach, and name that here.
images:
  - name: millpond
    newName: millpond
    newTag: latest
configMapGenerator:
  - name: millpond
    files: [millpond.toml]
  - name: balancer
    files: [haproxy.cfg]
