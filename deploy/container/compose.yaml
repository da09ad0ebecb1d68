# Put the variables that config/sluicegate.toml names, and GRAFANA_PASSWORD, in a file called .env here.
# Put each value in single quotes, as in FW_PASSWORD='pa$word#1'. Without them, Compose expands $word.
# Then: docker compose up --build
name: sluicegate
services:
  sluicegate:
    build:
      context: ../..
      dockerfile: deploy/container/Dockerfile
    image: sluicegate:0.1.0
    env_file: .env
    environment:
      # It is in .env for Grafana alone.
      GRAFANA_PASSWORD: ""
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9180:9180"]
    volumes:
      # The folder and not the file, so that an editor's save is seen.
      - ./config:/etc/sluicegate:ro
      # Allow it 2 GiB: server.lists_on_disk, and a list that is being replaced.
      - state:/var/lib/sluicegate
    # For `sluicegate check --connect`.
    tmpfs: ["/tmp:size=16m"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 45s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set GRAFANA_PASSWORD in .env}
    volumes:
      - ../grafana/datasource.yaml:/etc/grafana/provisioning/datasources/sluicegate.yaml:ro
      - ../grafana/provider.yaml:/etc/grafana/provisioning/dashboards/sluicegate.yaml:ro
      - ../grafana/dashboard.json:/etc/grafana/dashboards/sluicegate.json:ro

volumes:
  state:
  prometheus:
