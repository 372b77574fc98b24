# docker compose -f compose/compose.yaml up --build --scale worker=3, and then http://localhost:8470
# The passwords are for a trial on one machine, and every port is published on loopback only.
name: rowcall

x-rowcall: &rowcall
  build: { context: .., dockerfile: compose/Dockerfile }
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  volumes: ["./pipeline.yaml:/config/pipeline.yaml:ro"]
  environment:
    KAFKA_BROKERS: kafka:19092
    REGISTRY_URL: http://registry:8081
    API_URL: http://api:8471
    CLICKHOUSE_URL: http://rowcall@clickhouse:8123
    CLICKHOUSE_PASSWORD: only-for-a-trial
    S3_ENDPOINT: http://minio:9000
    S3_ACCESS_KEY: trial-key
    S3_SECRET_KEY: only-for-a-trial

x-checked: &checked { interval: 5s, timeout: 10s, retries: 30 }
x-ready: &ready { condition: service_healthy }

services:
  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    healthcheck:
      <<: *checked
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]

  registry:
    image: confluentinc/cp-schema-registry:8.3.0
    restart: unless-stopped
    depends_on: { kafka: *ready }
    ports: ["127.0.0.1:8081:8081"]
    environment:
      SCHEMA_REGISTRY_HOST_NAME: registry
      SCHEMA_REGISTRY_LISTENERS: http://0.0.0.0:8081
      SCHEMA_REGISTRY_KAFKASTORE_BOOTSTRAP_SERVERS: PLAINTEXT://kafka:19092
    healthcheck:
      <<: *checked
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/8081"]

  clickhouse:
    image: clickhouse/clickhouse-server:26.8.36.3
    restart: unless-stopped
    ports: ["127.0.0.1:8123:8123"]
    volumes: ["clickhouse:/var/lib/clickhouse"]
    environment: { CLICKHOUSE_USER: rowcall, CLICKHOUSE_PASSWORD: only-for-a-trial }
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -O, /dev/null, "http://clickhouse:8123/ping"]

  minio:
    # If quay.io refuses the pull, set MINIO_IMAGE to a copy that you trust.
    image: ${MINIO_IMAGE:-quay.io/minio/minio:RELEASE.2025-04-22T22-12-26Z}
    restart: unless-stopped
    command: [server, /data]
    ports: ["127.0.0.1:9000:9000"]
    volumes: ["minio:/data"]
    environment: { MINIO_ROOT_USER: trial-key, MINIO_ROOT_PASSWORD: only-for-a-trial }
    healthcheck:
      <<: *checked
      test: [CMD, curl, -fs, "http://127.0.0.1:9000/minio/health/ready"]

  api:
    <<: *rowcall
    command: [demo, --serve, --host, 0.0.0.0]
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8471/users/1"]

  generator:
    <<: *rowcall
    command: [generate, /config/pipeline.yaml, --rate, "200", --partitions, "12"]
    depends_on: { registry: *ready }
    # Healthy once the topic is there, which the workers need.
    healthcheck:
      <<: *checked
      test: [CMD, node, /app/dist/cli/main.js, try, /config/pipeline.yaml, --dry, --rows, "1"]
      interval: 20s

  worker:
    <<: *rowcall
    command: [run, /config/pipeline.yaml, --host, 0.0.0.0]
    depends_on: { generator: *ready, api: *ready, clickhouse: *ready, minio: *ready }
    # The workers share one data folder, so whichever gets a killed worker's partitions finds its answer log.
    volumes: ["./pipeline.yaml:/config/pipeline.yaml:ro", "workers:/data"]
    deploy: { replicas: 2 }
    stop_grace_period: 90s
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8470/healthz"]

  dashboard:
    <<: *rowcall
    command: [dashboard, /config/pipeline.yaml, --host, 0.0.0.0]
    depends_on: { worker: *ready }
    ports: ["127.0.0.1:8470:8470"]
    healthcheck:
      <<: *checked
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8470/healthz"]

volumes:
  kafka:
  clickhouse:
  minio:
  workers:
