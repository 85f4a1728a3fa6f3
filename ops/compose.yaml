# Three nodes on one machine, with a token and no TLS. Their ports are published on loopback only.
#
#   export FRESHBOUND_TOKEN=$(openssl rand -hex 32)
#   docker compose -f ops/compose.yaml up --build --wait

name: freshbound

x-node: &node
  build:
    context: ..
    dockerfile: ops/Dockerfile
  environment:
    FRESHBOUND_TOKEN: ${FRESHBOUND_TOKEN:?set it to a long random text}
    FRESHBOUND_DISK_CACHE_SIZE: 1GiB
  # memory.limit is 75% of this. Without it each node would count on all of the machine's memory.
  mem_limit: 2g
  # It succeeds only with a proof of freshness, as /readyz does. The image has no HTTP client.
  healthcheck:
    test: [CMD, freshbound, --addr=127.0.0.1:7400, --timeout=2s, space, list]
    interval: 5s
    start_period: 1m
  restart: unless-stopped
  stop_grace_period: 15s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  node1:
    <<: *node
    command: >-
      serve --data-dir=/var/lib/freshbound/data --listen=0.0.0.0:7400 --http-listen=0.0.0.0:7600
      --advertise=node1:7400 --peers=node1:7400,node2:7400,node3:7400
    ports: ["127.0.0.1:7400:7400", "127.0.0.1:7600:7600"]
    volumes: ["node1:/var/lib/freshbound"]
  node2:
    <<: *node
    command: >-
      serve --data-dir=/var/lib/freshbound/data --listen=0.0.0.0:7400 --http-listen=0.0.0.0:7600
      --advertise=node2:7400 --peers=node1:7400,node2:7400,node3:7400
    ports: ["127.0.0.1:7401:7400", "127.0.0.1:7601:7600"]
    volumes: ["node2:/var/lib/freshbound"]
  node3:
    <<: *node
    command: >-
      serve --data-dir=/var/lib/freshbound/data --listen=0.0.0.0:7400 --http-listen=0.0.0.0:7600
      --advertise=node3:7400 --peers=node1:7400,node2:7400,node3:7400
    ports: ["127.0.0.1:7402:7400", "127.0.0.1:7602:7600"]
    volumes: ["node3:/var/lib/freshbound"]

volumes:
  node1:
  node2:
  node3:
