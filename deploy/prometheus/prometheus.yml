global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - rules.yml
  - alerts.yml

scrape_configs:
  # The alerts look for this job name.
  - job_name: millpond
    file_sd_configs:
      - files: [targets.yml]
