# Run with: promtool test rules deploy/prometheus/alerts.test.yml
# In each case the instance "sick" has the fault, and "well" comes close without it.
rule_files: [rules.yml, alerts.yml]
evaluation_interval: 1m
group_eval_order: [millpond-recording, millpond-alerts]

tests:
  - interval: 1m
    input_series:
      - series: up{instance="sick",job="millpond"}
        values: 0x150
      - series: up{instance="well",job="millpond"}
        values: 1x150
    alert_rule_test:
      - alertname: MillpondDown
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, job: millpond, severity: critical}
            exp_annotations:
              summary: sick does not answer scrapes
              runbook: docs/alerts.md#millponddown

  - interval: 1m
    input_series:
      - series: millpond_start_time_seconds{instance="sick"}
        values: 0+60x150
      - series: millpond_start_time_seconds{instance="well"}
        values: 0x100 6000x50
    alert_rule_test:
      - alertname: MillpondRestarting
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick keeps restarting
              runbook: docs/alerts.md#millpondrestarting

  - interval: 1m
    input_series:
      - series: millpond_requests_total{instance="sick",result="error"}
        values: 0+100x150
      - series: millpond_requests_total{instance="sick",result="hit"}
        values: 0+900x150
      - series: millpond_requests_total{instance="well",result="error"}
        values: 0+10x150
      - series: millpond_requests_total{instance="well",result="hit"}
        values: 0+900x150
    alert_rule_test:
      - alertname: MillpondErrorsHigh
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick answers over 5% of requests with an error
              runbook: docs/alerts.md#millponderrorshigh

  - interval: 1m
    input_series:
      - series: millpond_saved_bytes_total{instance="sick"}
        values: 0+500000000x55 27500000000x95
      - series: millpond_served_bytes_total{instance="sick",result="hit"}
        values: 0+1000000000x150
      - series: millpond_saved_bytes_total{instance="well"}
        values: 0+500000000x150
      - series: millpond_served_bytes_total{instance="well",result="hit"}
        values: 0+1000000000x150
    alert_rule_test:
      - alertname: MillpondSavingsFell
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick saves under half of its usual share of bytes
              runbook: docs/alerts.md#millpondsavingsfell

  - interval: 1m
    input_series:
      - series: millpond_device_up{instance="sick",device="/dev/sdb"}
        values: 0x150
      - series: millpond_device_up{instance="well",device="/dev/sdb"}
        values: 1x150
    alert_rule_test:
      - alertname: MillpondDeviceDown
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, device: "/dev/sdb", severity: critical}
            exp_annotations:
              summary: sick has lost the device /dev/sdb
              runbook: docs/alerts.md#millponddevicedown

  - interval: 1m
    input_series:
      - series: millpond_device_errors_total{instance="sick",device="/dev/sdb"}
        values: 0+1x150
      - series: millpond_device_errors_total{instance="well",device="/dev/sdb"}
        values: 3x150
    alert_rule_test:
      - alertname: MillpondDeviceErrors
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, device: "/dev/sdb", severity: warning}
            exp_annotations:
              summary: sick has I/O errors on /dev/sdb
              runbook: docs/alerts.md#millponddeviceerrors

  - interval: 1m
    input_series:
      - series: millpond_device_read_seconds_bucket{instance="sick",device="/dev/sdb",le="0.5"}
        values: 0+90x150
      - series: millpond_device_read_seconds_bucket{instance="sick",device="/dev/sdb",le="1"}
        values: 0+100x150
      - series: millpond_device_read_seconds_bucket{instance="sick",device="/dev/sdb",le="+Inf"}
        values: 0+100x150
      - series: millpond_device_read_seconds_bucket{instance="well",device="/dev/sdb",le="0.5"}
        values: 0+100x150
      - series: millpond_device_read_seconds_bucket{instance="well",device="/dev/sdb",le="1"}
        values: 0+100x150
      - series: millpond_device_read_seconds_bucket{instance="well",device="/dev/sdb",le="+Inf"}
        values: 0+100x150
    alert_rule_test:
      - alertname: MillpondDeviceSlow
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, device: "/dev/sdb", severity: warning}
            exp_annotations:
              summary: sick reads slowly from /dev/sdb
              runbook: docs/alerts.md#millponddeviceslow

  - interval: 1m
    input_series:
      - series: millpond_store_checksum_errors_total{instance="sick"}
        values: 0x140 2x10
      - series: millpond_store_checksum_errors_total{instance="well"}
        values: 2x150
    alert_rule_test:
      - alertname: MillpondDamagedRecords
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick found damaged records
              runbook: docs/alerts.md#millponddamagedrecords

  - interval: 1m
    input_series:
      - series: millpond_store_shed_total{instance="sick"}
        values: 0+600x150
      - series: millpond_store_shed_total{instance="well"}
        values: 0+6x150
    alert_rule_test:
      - alertname: MillpondWritesShed
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick cannot write as fast as it fetches
              runbook: docs/alerts.md#millpondwritesshed

  - interval: 1m
    input_series:
      - series: millpond_connections_shed_total{instance="sick"}
        values: 0+5x150
      - series: millpond_connections_shed_total{instance="well"}
        values: 5x150
    alert_rule_test:
      - alertname: MillpondConnectionsShed
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: critical}
            exp_annotations:
              summary: sick turns clients away
              runbook: docs/alerts.md#millpondconnectionsshed

  - interval: 1m
    input_series:
      - series: millpond_open_descriptors{instance="sick"}
        values: 900x150
      - series: millpond_max_descriptors{instance="sick"}
        values: 1000x150
      - series: millpond_open_descriptors{instance="well"}
        values: 700x150
      - series: millpond_max_descriptors{instance="well"}
        values: 1000x150
    alert_rule_test:
      - alertname: MillpondDescriptorsLow
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick has used over 80% of its descriptors
              runbook: docs/alerts.md#millponddescriptorslow

  - interval: 1m
    input_series:
      - series: millpond_cpu_seconds_total{instance="sick"}
        values: 0+114x150
      - series: millpond_connections{instance="sick",shard="0"}
        values: 5x150
      - series: millpond_connections{instance="sick",shard="1"}
        values: 5x150
      - series: millpond_cpu_seconds_total{instance="well"}
        values: 0+100x150
      - series: millpond_connections{instance="well",shard="0"}
        values: 5x150
      - series: millpond_connections{instance="well",shard="1"}
        values: 5x150
    alert_rule_test:
      - alertname: MillpondCpuSaturated
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick keeps its shards over 90% busy
              runbook: docs/alerts.md#millpondcpusaturated

  - interval: 1m
    input_series:
      - series: millpond_reloads_total{instance="sick",result="failed"}
        values: 0x140 1x10
      - series: millpond_reloads_total{instance="well",result="failed"}
        values: 1x150
    alert_rule_test:
      - alertname: MillpondReloadFailed
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, result: "failed", severity: warning}
            exp_annotations:
              summary: sick could not reload its settings
              runbook: docs/alerts.md#millpondreloadfailed

  - interval: 1m
    input_series:
      - series: millpond_access_log_dropped_lines_total{instance="sick"}
        values: 0+50x150
      - series: millpond_access_log_dropped_lines_total{instance="well"}
        values: 50x150
    alert_rule_test:
      - alertname: MillpondLogLinesDropped
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick drops access-log lines
              runbook: docs/alerts.md#millpondloglinesdropped

  - interval: 1m
    input_series:
      - series: millpond_poller_connected{instance="sick"}
        values: 1x100 0x50
      - series: millpond_poller_connected{instance="well"}
        values: 0x150
    alert_rule_test:
      - alertname: MillpondPollerLost
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, severity: warning}
            exp_annotations:
              summary: sick has lost its poller
              runbook: docs/alerts.md#millpondpollerlost

  - interval: 1m
    input_series:
      - series: millpond_peer_up{instance="sick",peer="parent:3128"}
        values: 0x150
      - series: millpond_peer_up{instance="well",peer="parent:3128"}
        values: 1x150
    alert_rule_test:
      - alertname: MillpondPeerDown
        eval_time: 150m
        exp_alerts:
          - exp_labels: {instance: sick, peer: "parent:3128", severity: warning}
            exp_annotations:
              summary: sick cannot reach its peer parent:3128
              runbook: docs/alerts.md#millpondpeerdown
