# The admin address of each cache. Prometheus notices changes by itself.
- targets: ["127.0.0.1:9128"]
