# docker compose -f docker/compose.yaml run --rm --user "$(id -u):$(id -g)" torch-tsne embed digits --plot map.png
name: torch-tsne
services:
  torch-tsne:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    image: torch-tsne
    volumes:
      - ${PWD}:/data
      - cache:/cache
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
volumes:
  cache:
