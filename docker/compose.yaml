# The nightly job on a trial cluster:  docker compose -f docker/compose.yaml run --build job
# The S3 server keeps objects in memory. Only the dashboard is published, and only on loopback,
# because the scheduler has no TLS here.

name: graem-dask

x-graem: &graem
  build: { context: .., dockerfile: docker/Dockerfile }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  environment:
    AWS_ENDPOINT_URL: http://${GRAEM_S3_HOST:-s3}:${GRAEM_S3_PORT:-5000}
    AWS_ACCESS_KEY_ID: trial
    AWS_SECRET_ACCESS_KEY: trial
    AWS_EC2_METADATA_DISABLED: "true"
    DASK_SCHEDULER_ADDRESS: tcp://${GRAEM_SCHEDULER_HOST:-scheduler}:${GRAEM_SCHEDULER_PORT:-8786}

services:
  s3:
    image: motoserver/moto:5.2.7
    entrypoint: []
    command: moto_server --host ${GRAEM_BIND:-0.0.0.0} --port ${GRAEM_S3_PORT:-5000}
    healthcheck:
      test: python -c "import socket; socket.create_connection(('127.0.0.1', ${GRAEM_S3_PORT:-5000}))"
      interval: 2s
      retries: 30

  seed:
    <<: *graem
    command: python docker/seed.py
    depends_on:
      s3: { condition: service_healthy }

  scheduler:
    <<: *graem
    command: >-
      dask scheduler --host ${GRAEM_BIND:-0.0.0.0} --port ${GRAEM_SCHEDULER_PORT:-8786}
      --dashboard-address ${GRAEM_BIND:-0.0.0.0}:${GRAEM_DASHBOARD_PORT:-8787}
    ports:
      - 127.0.0.1:${GRAEM_DASHBOARD_PORT:-8787}:${GRAEM_DASHBOARD_PORT:-8787}

  worker:
    <<: *graem
    command: >-
      dask worker --host ${GRAEM_BIND:-0.0.0.0} --dashboard-address ${GRAEM_BIND:-0.0.0.0}:0
      --no-dashboard --nthreads 1 --memory-limit 2GB
    deploy: { replicas: 2 }
    restart: on-failure
    depends_on: [scheduler]

  job:
    <<: *graem
    command: graem run jobs/nightly.toml
    depends_on:
      seed: { condition: service_completed_successfully }
      worker: { condition: service_started }
