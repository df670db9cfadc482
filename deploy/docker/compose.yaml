# millpond, Prometheus and Grafana: docker compose -f deploy/docker/compose.yaml up --build
# Every port is published on loopback only. docs/docker.md tells how to serve a network, and how to
# allow io_uring.
name: millpond

services:
  millpond:
    image: millpond:latest
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    restart: unless-stopped
    ports:
      - "${MILLPOND_ADDRESS:-127.0.0.1}:3128:3128"
      - "127.0.0.1:9128:9128"
    volumes:
      - ./millpond.toml:/etc/millpond/millpond.toml:ro
      - store:/var/cache/millpond
    read_only: true
    cap_drop: [ALL]
    security_opt:
      - no-new-privileges:true
    ulimits:
      nofile: 1048576
    # Ten seconds to drain, and then the flush.
    stop_grace_period: 1m
    logging:
      driver: local

  prometheus:
    image: prom/prometheus:v2.42.0
    restart: unless-stopped
    ports:
      - "127.0.0.1:9090:9090"
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - ./targets.yml:/etc/prometheus/targets.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.6.0
    restart: unless-stopped
    ports:
      - "127.0.0.1:3000:3000"
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/millpond.json
    volumes:
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/millpond.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/millpond.yml:ro
      - ../grafana/millpond.json:/etc/grafana/dashboards/millpond.json:ro
      - grafana:/var/lib/grafana

volumes:
  store:
  prometheus:
  grafana:
