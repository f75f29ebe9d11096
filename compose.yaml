# A whole federation on one machine: docker compose up --build
# Written by `deploy/docker/compose.py 3`. docs/operator/containers.md lists the variables.

x-locked-down: &locked-down
  user: ${OWNER:-1000:1000}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true

x-coordinator-build: &coordinator-build
  context: .
  dockerfile: deploy/docker/Dockerfile
  target: coordinator
  args:
    BASE: ${BASE:-python:3.11-slim-bookworm}
    TORCHVISION: ${TORCHVISION:-}

x-agent: &agent
  <<: *locked-down
  build:
    <<: *coordinator-build
    target: agent
  restart: on-failure:5
  environment:
    no_grpc_proxy: coordinator
  command: [agent, /site/site.kit, --data, /site/data, --state, /site/state, --heartbeat, /tmp/heartbeat]
  depends_on:
    coordinator:
      condition: service_healthy

services:
  # The only service that sees all the data. It is root, to hand the volumes to OWNER.
  prepare:
    <<: *locked-down
    build: *coordinator-build
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    entrypoint: [python, /opt/vitalfed/prepare.py]
    command:
      - ${RECIPE:-ecg-anomaly}
      - ${OWNER:-1000:1000}
      - coordinator:9443
      - /settings.toml
      - /data
      - /runs
      - /coordinator
      - /sites/site-1
      - /sites/site-2
      - /sites/site-3
    healthcheck:
      disable: true
    volumes:
      - ${SETTINGS:-./deploy/docker/settings.toml}:/settings.toml:ro
      - ${DATA:-no-data}:/data:ro
      - ${RUNS:-./compose-runs}:/runs
      - coordinator:/coordinator
      - site-1:/sites/site-1
      - site-2:/sites/site-2
      - site-3:/sites/site-3

  # It stays up between runs.
  coordinator:
    <<: *locked-down
    build: *coordinator-build
    restart: on-failure:5
    command: [server, /coordinator/federation, --listen, "0.0.0.0:9443", --live, "0.0.0.0:9444"]
    ports: ["127.0.0.1:9444:9444"]
    volumes: &coordinator-volumes
      - ${SETTINGS:-./deploy/docker/settings.toml}:/settings.toml:ro
      - ${RUNS:-./compose-runs}:/runs
      - coordinator:/coordinator
    depends_on:
      prepare:
        condition: service_completed_successfully

  # It hands one run to the coordinator, and exits with its code.
  # Only heart-sound's guest has data of its own.
  train:
    <<: *locked-down
    build: *coordinator-build
    environment:
      RECIPE: ${RECIPE:-ecg-anomaly}
    entrypoint: [sh, -ec]
    command:
      - |
        if [ -d /coordinator/data ]; then set -- --data /coordinator/data; fi
        exec vitalfed server /coordinator/federation "$$RECIPE" --out "/runs/$$(cat /coordinator/run)" \
          --config /settings.toml --resume "$$@"
    healthcheck:
      disable: true
    volumes: *coordinator-volumes
    depends_on:
      coordinator:
        condition: service_healthy
      site-1:
        condition: service_started
      site-2:
        condition: service_started
      site-3:
        condition: service_started

  site-1:
    <<: *agent
    volumes: ["site-1:/site"]

  site-2:
    <<: *agent
    volumes: ["site-2:/site"]

  site-3:
    <<: *agent
    volumes: ["site-3:/site"]

volumes:
  no-data: {}
  coordinator: {}
  site-1: {}
  site-2: {}
  site-3: {}
