# A controller and a simulated base station, under CURVE. From the repository's root:
#   safebeam keys docker/keys/controller docker/keys/station
#   SAFEBEAM_UID=$(id -u) docker compose -f docker/compose.yaml up --build
name: safebeam

x-common: &common
  build:
    context: ..
    dockerfile: docker/Dockerfile
    args:
      SAFEBEAM_UID: ${SAFEBEAM_UID:-1000}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  controller:
    <<: *common
    command: >-
      safebeam serve --bind ${SAFEBEAM_BIND:-tcp://0.0.0.0:5555}
      --key ${SAFEBEAM_KEYS:-/run/secrets}/controller.key
      --allow ${SAFEBEAM_KEYS:-/run/secrets}/station.pub
    environment:
      SAFEBEAM_KEY: ${SAFEBEAM_KEYS:-/run/secrets}/controller.key
    secrets: [controller.key, station.pub]
    volumes: ["cache:/cache"]
    restart: unless-stopped

  station:
    <<: *common
    command: >-
      safebeam-sim run --connect ${SAFEBEAM_CONNECT:-tcp://controller:5555}
      --key ${SAFEBEAM_KEYS:-/run/secrets}/station.key
      --server-key ${SAFEBEAM_KEYS:-/run/secrets}/controller.pub
      --slots ${SAFEBEAM_SLOTS:-1000}
    secrets: [station.key, controller.pub]
    volumes: ["cache:/cache", "runs:/data"]
    healthcheck:
      disable: true
    depends_on:
      controller:
        condition: service_healthy

secrets:
  controller.key: { file: keys/controller.key }
  controller.pub: { file: keys/controller.pub }
  station.key: { file: keys/station.key }
  station.pub: { file: keys/station.pub }

volumes:
  cache:
  runs:
