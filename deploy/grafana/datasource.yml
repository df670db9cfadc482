apiVersion: 1

datasources:
  - name: Prometheus
    uid: millpond-prometheus
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL
    isDefault: true
    jsonData:
      timeInterval: 10s
