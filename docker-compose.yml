# Written by `toof compose`. Start it with `docker compose up`, then open http://127.0.0.1:8080.
# docs/reference/deployment.md lists the TOOF_* settings.

x-environment: &environment
  TOOF_BROKER: mqtt://broker:1883
  TOOF_MAX_PACKET_BYTES: "6292480"
  TOOF_SCENARIO: ${TOOF_SCENARIO:-demo}
  TOOF_SEED: ${TOOF_SEED:-}
  TOOF_POLICY: ${TOOF_POLICY:-}

x-node: &node
  image: ${COMPOSE_PROJECT_NAME:-toof}-node
  pull_policy: never
  environment: *environment
  restart: on-failure:10
  cap_drop: [ALL]
  stop_grace_period: 8s
  # Seldom, as Docker starts a process for each check. An engine with moby#47799 checks every 5 s at the start.
  # Others first check after 30 s, unless you add `start_interval`, which engines before 25 refuse.
  healthcheck: {test: [CMD, test, -f, /tmp/healthy], interval: 30s, start_period: 60s}
  # Services may start in any order. This is for stopping: the task node drains while the others are there.
  depends_on: [broker]

x-build: &build
  context: "."
  args: {BASE_IMAGE: "${TOOF_BASE_IMAGE:-python:3.13-slim-trixie}", PACKAGES: "${TOOF_PACKAGES:-}"}

# Your scenarios, traces and policies are read from this folder.
x-work: &work ${TOOF_DIR:-.}:/work:ro

# In memory, and gone once no container has it mounted.
x-memory: &memory
  driver_opts: {type: tmpfs, device: tmpfs, o: "uid=10001,mode=0700,size=1m"}

services:
  broker:
    <<: *node
    image: ${COMPOSE_PROJECT_NAME:-toof}-broker
    build: {<<: *build, target: broker}
    command: toof broker --mosquitto --listen 0.0.0.0 --spare 64
    environment: {<<: *environment, TOOF_HOST: "${TOOF_HOST:-}", TOOF_TLS_PORT: "${TOOF_TLS_PORT:-8883}"}
    depends_on: []
    ulimits: {nofile: 8192}  # A connection for each node; Docker's default may be 1,024.
    ports:
      - "127.0.0.1:${TOOF_BROKER_PORT:-}:1883"
      # With TLS, for other machines. Docker takes no name here, so a TOOF_HOST that is one needs TOOF_HOST_IP too.
      - "${TOOF_HOST_IP:-${TOOF_HOST:-127.0.0.1}}:${TOOF_HOST:+${TOOF_TLS_PORT:-8883}}:${TOOF_TLS_PORT:-8883}"
    volumes:
      - *work
      - testbed:/testbed
      - accounts:/credentials
      - key-monitor:/credentials/monitor
      - key-task-node:/credentials/task-node
      - spare-keys:/credentials/.spare
      - key-helper-1:/credentials/helper-1
      - key-helper-2:/credentials/helper-2
      - key-helper-3:/credentials/helper-3
      - key-helper-4:/credentials/helper-4
      - key-helper-5:/credentials/helper-5
      - key-helper-6:/credentials/helper-6
      - key-helper-7:/credentials/helper-7
      - key-helper-8:/credentials/helper-8
      - key-helper-9:/credentials/helper-9

  monitor:
    <<: *node
    build: {<<: *build, target: node}
    command: >-
      toof monitor --runs /data/runs --host 0.0.0.0 --behind-loopback --allow-host monitor
      --announce http://127.0.0.1:${TOOF_PORT:-8080}
    depends_on: []  # It is the slowest to start, so it goes first.
    environment: {<<: *environment, TOOF_TOKEN: "${TOOF_TOKEN:-}"}
    ports: ["127.0.0.1:${TOOF_PORT:-8080}:8080"]
    volumes: [testbed:/testbed, records:/data, key-monitor:/credentials/monitor:ro]

  task-node:
    <<: *node
    command: toof task-node --journal /data --testbed /testbed/id --wait 20
    depends_on:
      - broker
      - monitor
      - helper-1
      - helper-2
      - helper-3
      - helper-4
      - helper-5
      - helper-6
      - helper-7
      - helper-8
      - helper-9
    volumes: [*work, testbed:/testbed, journal:/data, key-task-node:/credentials/task-node:ro]

  helper-1:
    <<: *node
    command: toof helper --if-listed --name=helper-1
    volumes: [*work, testbed:/testbed:ro, key-helper-1:/credentials/helper-1:ro]

  helper-2:
    <<: *node
    command: toof helper --if-listed --name=helper-2
    volumes: [*work, testbed:/testbed:ro, key-helper-2:/credentials/helper-2:ro]

  helper-3:
    <<: *node
    command: toof helper --if-listed --name=helper-3
    volumes: [*work, testbed:/testbed:ro, key-helper-3:/credentials/helper-3:ro]

  helper-4:
    <<: *node
    command: toof helper --if-listed --name=helper-4
    volumes: [*work, testbed:/testbed:ro, key-helper-4:/credentials/helper-4:ro]

  helper-5:
    <<: *node
    command: toof helper --if-listed --name=helper-5
    volumes: [*work, testbed:/testbed:ro, key-helper-5:/credentials/helper-5:ro]

  helper-6:
    <<: *node
    command: toof helper --if-listed --name=helper-6
    volumes: [*work, testbed:/testbed:ro, key-helper-6:/credentials/helper-6:ro]

  helper-7:
    <<: *node
    command: toof helper --if-listed --name=helper-7
    volumes: [*work, testbed:/testbed:ro, key-helper-7:/credentials/helper-7:ro]

  helper-8:
    <<: *node
    command: toof helper --if-listed --name=helper-8
    volumes: [*work, testbed:/testbed:ro, key-helper-8:/credentials/helper-8:ro]

  helper-9:
    <<: *node
    command: toof helper --if-listed --name=helper-9
    volumes: [*work, testbed:/testbed:ro, key-helper-9:/credentials/helper-9:ro]

  # More helpers, at any time: docker compose up -d --scale helper=3
  helper:
    <<: *node
    command: toof helper --spare
    depends_on: {broker: {condition: service_healthy}}  # By then it has made the spare accounts.
    deploy: {replicas: 0}
    volumes: [*work, spare-keys:/credentials:ro]

volumes:
  records: {}
  journal: {}
  accounts: {}
  testbed: *memory
  spare-keys: *memory
  key-monitor: *memory
  key-task-node: *memory
  key-helper-1: *memory
  key-helper-2: *memory
  key-helper-3: *memory
  key-helper-4: *memory
  key-helper-5: *memory
  key-helper-6: *memory
  key-helper-7: *memory
  key-helper-8: *memory
  key-helper-9: *memory
