# docker compose -f docker/compose.yaml up --build --exit-code-from job
# The services talk over a private network. The only published port is on the host's loopback.
x-image: &image
  image: bigglmm
  build: { context: .., dockerfile: docker/Dockerfile }
  volumes: ["data:/data"]

services:
  scheduler:
    <<: *image
    command: dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
    ports: ["127.0.0.1:8786:8786"]
  worker:
    <<: *image
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 3GB --no-dashboard --dashboard-address 127.0.0.1:0
    deploy: { replicas: 2 }
    depends_on: [scheduler]
  job:
    <<: *image
    command:
      - sh
      - -c
      - bigglmm simulate nsw studies/nsw --days 1826 && bigglmm run cluster.toml --scheduler tcp://scheduler:8786
    depends_on: [worker]

volumes:
  data:
