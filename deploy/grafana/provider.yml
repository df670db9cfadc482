apiVersion: 1

providers:
  - name: millpond
    type: file
    options:
      path: /etc/grafana/dashboards
