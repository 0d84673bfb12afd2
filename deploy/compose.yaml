# docker compose -f deploy/compose.yaml run --rm coordinator
# No port is published and the network is internal, so the scheduler needs no TLS.
name: campaign

x-common: &common
  image: mlmc-campaign:0.1.0
  init: true
  networks: [dask]

services:
  scheduler:
    <<: *common
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786))"]
      interval: 5s

  worker:
    <<: *common
    pull_policy: never
    command:
      [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --no-nanny, --no-dashboard,
       --dashboard-address, "127.0.0.1:0"]
    restart: unless-stopped
    deploy: {replicas: 2}
    depends_on:
      scheduler: {condition: service_healthy}

  coordinator:
    <<: *common
    pull_policy: never
    command:
      [campaign, run, /input/asian.toml, --store, /data/asian.zarr, --scheduler, "tcp://scheduler:8786"]
    volumes: ["../examples:/input:ro", "stores:/data"]
    depends_on:
      scheduler: {condition: service_healthy}
      worker: {condition: service_started}

networks:
  dask: {internal: true}

volumes:
  stores: {}
