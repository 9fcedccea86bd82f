# Kafka, a coordinator, two sampling workers, two shards and a graph worker, at http://127.0.0.1:8080.
#
#   export HELIOS_ADMIN_TOKEN=$(openssl rand -hex 16)
#   docker compose -f docker/compose.yaml up --build --wait
#
# docs/operations.md lists the variables, and says which parts of this file are untried.
name: helios

x-environment: &environment
  HELIOS_GRAPH: /etc/helios/graph.toml
  HELIOS_DATA_DIR: /data
  HELIOS_KAFKA: kafka:9092
  HELIOS_PORT: "8080"
  HELIOS_ADMIN_TOKEN: ${HELIOS_ADMIN_TOKEN:?set HELIOS_ADMIN_TOKEN to a secret of your own}
  HELIOS_WRITE_TOKEN: ${HELIOS_WRITE_TOKEN:-}
  HELIOS_READ_TOKEN: ${HELIOS_READ_TOKEN:-}

x-graph: &graph ${GRAPH_FILE:-./graph.toml}:/etc/helios/graph.toml:ro

x-role: &role
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  cap_drop: [ALL]
  depends_on:
    kafka:
      condition: service_healthy
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - import os, urllib.request; urllib.request.urlopen(os.environ["HELIOS_ADVERTISE"] + "/readyz")
    interval: 5s
    timeout: 5s
    retries: 3
    start_period: 5m # a first start compiles the kernels

services:
  kafka:
    image: apache/kafka:4.1.0
    hostname: kafka
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_TRANSACTION_ABORT_TIMED_OUT_TRANSACTION_CLEANUP_INTERVAL_MS: "1000"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:9092"]
      interval: 10s
      timeout: 20s
      retries: 3
      start_period: 1m

  coordinator:
    <<: *role
    command: [helios-coordinator]
    hostname: coordinator
    environment:
      <<: *environment
      HELIOS_ID: coordinator
      HELIOS_HOST: coordinator
      HELIOS_ADVERTISE: http://coordinator:8080
      HELIOS_SHARDS: "2"
    volumes: [*graph, "coordinator:/data"]

  sampling-0:
    <<: *role
    command: [helios-sampling-worker]
    hostname: sampling-0
    environment:
      <<: *environment
      HELIOS_ID: sampling-0
      HELIOS_HOST: sampling-0
      HELIOS_ADVERTISE: http://sampling-0:8080
    volumes: [*graph, "sampling-0:/data"]

  sampling-1:
    <<: *role
    command: [helios-sampling-worker]
    hostname: sampling-1
    environment:
      <<: *environment
      HELIOS_ID: sampling-1
      HELIOS_HOST: sampling-1
      HELIOS_ADVERTISE: http://sampling-1:8080
    volumes: [*graph, "sampling-1:/data"]

  serving-0:
    <<: *role
    command: [helios-serving-worker]
    hostname: serving-0
    environment:
      <<: *environment
      HELIOS_ID: serving-0
      HELIOS_HOST: serving-0
      HELIOS_ADVERTISE: http://serving-0:8080
      HELIOS_SHARD: "0"
    volumes: [*graph, "serving-0:/data"]
    ports:
      - ${PUBLISH:-127.0.0.1:8080}:8080 # any serving worker answers for every shard

  serving-1:
    <<: *role
    command: [helios-serving-worker]
    hostname: serving-1
    environment:
      <<: *environment
      HELIOS_ID: serving-1
      HELIOS_HOST: serving-1
      HELIOS_ADVERTISE: http://serving-1:8080
      HELIOS_SHARD: "1"
    volumes: [*graph, "serving-1:/data"]

  graph-0: # it holds nothing until a query has walks or PageRank, or a model runs on the whole graph
    <<: *role
    command: [helios-graph-worker]
    hostname: graph-0
    environment:
      <<: *environment
      HELIOS_ID: graph-0
      HELIOS_HOST: graph-0
      HELIOS_ADVERTISE: http://graph-0:8080
    volumes: [*graph, "graph-0:/data"]

volumes:
  kafka:
  coordinator:
  sampling-0:
  sampling-1:
  serving-0:
  serving-1:
  graph-0:
