# Laid over compose.yaml, this lets the cache use io_uring. seccomp.json is Docker's default profile
# with three more calls allowed; docs/docker.md has the command that makes it.
services:
  millpond:
    security_opt:
      - seccomp=${MILLPOND_SECCOMP:?set it to the full path of seccomp.json}
    ulimits:
      memlock: -1
