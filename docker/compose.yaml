# A Ray cluster with one container per machine. docs/cluster.md has the steps.
name: verl-pepo

x-node: &node
  image: verl-pepo
  build: {context: .., dockerfile: docker/Dockerfile}
  init: true
  network_mode: host
  shm_size: 10gb
  ulimits:
    memlock: -1
    nofile: 65536
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to the same secret on every machine}
    HF_HOME: /shared/huggingface
  volumes:
    - ${SHARED_DIR:?set it to a folder that every machine mounts}:/shared
  deploy:
    resources:
      reservations:
        devices:
          - {driver: nvidia, count: all, capabilities: [gpu]}

services:
  head:
    <<: *node
    # The dashboard takes jobs, so it stays on loopback.
    command: [ray, start, --block, --head, --port=6379, --dashboard-host=127.0.0.1, --disable-usage-stats]
  worker:
    <<: *node
    profiles: [worker]
    command: [ray, start, --block, "--address=${HEAD_ADDRESS:-127.0.0.1}:6379"]
