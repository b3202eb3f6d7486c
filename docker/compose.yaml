# A Dask cluster for scaling studies, and a service for one GPU; see docs/docker.md. No port is
# published, because a scheduler runs whatever code it is sent.
name: torchinvset

x-common: &common
  image: torchinvset:cpu
  pull_policy: never
  user: "${RUN_AS:-1000:1000}"
  init: true
  volumes:
    - "${DATA:-${PWD}}:/data"
    - cache:/cache

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: docker/Dockerfile.cpu
    command: [dask, scheduler, --port, "8786", --no-dashboard]

  worker:
    <<: *common
    # One run at a time in each worker, so that its time and memory are that run's own. Dask's
    # own limit for such a worker is the machine's memory divided by its cores; 0 sets none.
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard, --memory-limit, "${MEMORY:-0}"]
    environment:
      # Dask would set each of these to 1, and MKL's beats OpenMP's.
      OMP_NUM_THREADS: "${THREADS:-1}"
      MKL_NUM_THREADS: "${THREADS:-1}"
      OPENBLAS_NUM_THREADS: "${THREADS:-1}"
      # Dask's 64 kB makes every large tensor fetch fresh pages from the system.
      MALLOC_TRIM_THRESHOLD_: "1073741824"
      MALLOC_MMAP_THRESHOLD_: "33554432"
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: ${WORKERS:-2}

  study:
    <<: *common
    profiles: [study]
    entrypoint: [/opt/entrypoint.sh, python, /opt/scripts/scaling_study.py, --scheduler, "tcp://scheduler:8786"]
    depends_on: [scheduler, worker]

  # The command line on one GPU. It needs no scheduler, and a study runs in it by itself.
  gpu:
    <<: *common
    image: torchinvset:cuda
    profiles: [gpu]
    build:
      context: ..
      dockerfile: docker/Dockerfile.cuda
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              device_ids: ["${GPU:-0}"]
              capabilities: [gpu]
    command: [doctor]

volumes:
  cache:
