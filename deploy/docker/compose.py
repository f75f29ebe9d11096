#!/usr/bin/env python3
"""Print compose.yaml for a number of sites. Each needs a service of its own, as replicas share volumes."""

import argparse
import sys

_TOP = """\
# A whole federation on one machine: docker compose up --build
# Written by `deploy/docker/compose.py {count}`. docs/operator/containers.md lists the variables.

x-locked-down: &locked-down
  user: ${{OWNER:-1000:1000}}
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
    BASE: ${{BASE:-python:3.11-slim-bookworm}}
    TORCHVISION: ${{TORCHVISION:-}}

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
      - ${{RECIPE:-ecg-anomaly}}
      - ${{OWNER:-1000:1000}}
      - coordinator:9443
      - /settings.toml
      - /data
      - /runs
      - /coordinator
{homes}
    healthcheck:
      disable: true
    volumes:
      - ${{SETTINGS:-./deploy/docker/settings.toml}}:/settings.toml:ro
      - ${{DATA:-no-data}}:/data:ro
      - ${{RUNS:-./compose-runs}}:/runs
      - coordinator:/coordinator
{mounts}

  # It stays up between runs.
  coordinator:
    <<: *locked-down
    build: *coordinator-build
    restart: on-failure:5
    command: [server, /coordinator/federation, --listen, "0.0.0.0:9443", --live, "0.0.0.0:9444"]
    ports: ["127.0.0.1:9444:9444"]
    volumes: &coordinator-volumes
      - ${{SETTINGS:-./deploy/docker/settings.toml}}:/settings.toml:ro
      - ${{RUNS:-./compose-runs}}:/runs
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
      RECIPE: ${{RECIPE:-ecg-anomaly}}
    entrypoint: [sh, -ec]
    command:
      - |
        if [ -d /coordinator/data ]; then set -- --data /coordinator/data; fi
        exec vitalfed server /coordinator/federation "$$RECIPE" --out "/runs/$$(cat /coordinator/run)" \\
          --config /settings.toml --resume "$$@"
    healthcheck:
      disable: true
    volumes: *coordinator-volumes
    depends_on:
      coordinator:
        condition: service_healthy
{started}
"""


def compose(count: int) -> str:
    """The file's text."""
    sites = [f"site-{number}" for number in range(1, count + 1)]
    top = _TOP.format(
        count=count,
        homes="\n".join(f"      - /sites/{site}" for site in sites),
        mounts="\n".join(f"      - {site}:/sites/{site}" for site in sites),
        started="\n".join(f"      {site}:\n        condition: service_started" for site in sites),
    )
    agents = "".join(f'\n  {site}:\n    <<: *agent\n    volumes: ["{site}:/site"]\n' for site in sites)
    volumes = "".join(f"  {name}: {{}}\n" for name in ("no-data", "coordinator", *sites))
    return f"{top}{agents}\nvolumes:\n{volumes}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", type=int, choices=range(1, 65), metavar="SITES", help="from 1 to 64")
    sys.stdout.write(compose(parser.parse_args().sites))
