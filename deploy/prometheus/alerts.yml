# Each alert has its remedy in docs/alerts.md. They build on rules.yml.
groups:
  - name: millpond-alerts
    rules:
      - alert: MillpondDown
        expr: up{job="millpond"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
          runbook: docs/alerts.md#millponddown

      - alert: MillpondRestarting
        expr: changes(millpond_start_time_seconds[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
          runbook: docs/alerts.md#millpondrestarting

      - alert: MillpondErrorsHigh
        expr: instance:millpond_errors:ratio_rate5m > 0.05 and instance:millpond_requests:rate5m > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} answers over 5% of requests with an error"
          runbook: docs/alerts.md#millponderrorshigh

      - alert: MillpondSavingsFell
        expr: >-
          rate(millpond_saved_bytes_total[1h]) / sum without (result) (rate(millpond_served_bytes_total[1h]))
          < 0.5 * rate(millpond_saved_bytes_total[1d]) / sum without (result) (rate(millpond_served_bytes_total[1d]))
          and instance:millpond_served_bytes:rate5m > 1e6
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} saves under half of its usual share of bytes"
          runbook: docs/alerts.md#millpondsavingsfell

      - alert: MillpondDeviceDown
        expr: millpond_device_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost the device {{ $labels.device }}"
          runbook: docs/alerts.md#millponddevicedown

      - alert: MillpondDeviceErrors
        expr: increase(millpond_device_errors_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has I/O errors on {{ $labels.device }}"
          runbook: docs/alerts.md#millponddeviceerrors

      - alert: MillpondDeviceSlow
        expr: instance_device:millpond_device_read_seconds:p99_5m > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reads slowly from {{ $labels.device }}"
          runbook: docs/alerts.md#millponddeviceslow

      - alert: MillpondDamagedRecords
        expr: increase(millpond_store_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} found damaged records"
          runbook: docs/alerts.md#millponddamagedrecords

      - alert: MillpondWritesShed
        expr: rate(millpond_store_shed_total[5m]) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write as fast as it fetches"
          runbook: docs/alerts.md#millpondwritesshed

      - alert: MillpondConnectionsShed
        expr: rate(millpond_connections_shed_total[5m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} turns clients away"
          runbook: docs/alerts.md#millpondconnectionsshed

      - alert: MillpondDescriptorsLow
        expr: millpond_open_descriptors / millpond_max_descriptors > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used over 80% of its descriptors"
          runbook: docs/alerts.md#millponddescriptorslow

      - alert: MillpondCpuSaturated
        expr: rate(millpond_cpu_seconds_total[5m]) / count without (shard) (millpond_connections) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps its shards over 90% busy"
          runbook: docs/alerts.md#millpondcpusaturated

      - alert: MillpondReloadFailed
        expr: increase(millpond_reloads_total{result="failed"}[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not reload its settings"
          runbook: docs/alerts.md#millpondreloadfailed

      - alert: MillpondLogLinesDropped
        expr: rate(millpond_access_log_dropped_lines_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops access-log lines"
          runbook: docs/alerts.md#millpondloglinesdropped

      - alert: MillpondPollerLost
        expr: millpond_poller_connected == 0 and max_over_time(millpond_poller_connected[1d]) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost its poller"
          runbook: docs/alerts.md#millpondpollerlost

      - alert: MillpondPeerDown
        expr: millpond_peer_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its peer {{ $labels.peer }}"
          runbook: docs/alerts.md#millpondpeerdown
