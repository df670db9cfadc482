# Recording rules: the figures that alerts and long-range graphs start from.
groups:
  - name: millpond-recording
    rules:
      - record: instance:millpond_requests:rate5m
        expr: sum without (result) (rate(millpond_requests_total[5m]))
      - record: instance:millpond_served_bytes:rate5m
        expr: sum without (result) (rate(millpond_served_bytes_total[5m]))
      - record: instance:millpond_saved_bytes:rate5m
        expr: rate(millpond_saved_bytes_total[5m])
      - record: instance:millpond_hits:ratio_rate5m
        expr: >-
          sum without (result) (rate(millpond_requests_total{result="hit"}[5m]))
          / instance:millpond_requests:rate5m
      - record: instance:millpond_errors:ratio_rate5m
        expr: >-
          sum without (result) (rate(millpond_requests_total{result="error"}[5m]))
          / instance:millpond_requests:rate5m
      - record: instance:millpond_byte_hits:ratio_rate5m
        expr: instance:millpond_saved_bytes:rate5m / instance:millpond_served_bytes:rate5m
      - record: instance:millpond_cost_reduction:ratio_rate5m
        expr: >-
          rate(millpond_cost_saved_total[5m])
          / (rate(millpond_cost_saved_total[5m]) + rate(millpond_cost_paid_total[5m]))
      - record: instance:millpond_write_amplification:ratio_rate1h
        expr: rate(millpond_store_written_bytes_total[1h]) / rate(millpond_store_admitted_bytes_total[1h])
      - record: instance_phase:millpond_phase_seconds:p99_5m
        expr: histogram_quantile(0.99, rate(millpond_phase_seconds_bucket[5m]))
      - record: instance_device:millpond_device_read_seconds:p99_5m
        expr: histogram_quantile(0.99, rate(millpond_device_read_seconds_bucket[5m]))
      - record: service:millpond_saved_bytes:rate5m
        expr: sum by (service) (rate(millpond_service_saved_bytes_total[5m]))
