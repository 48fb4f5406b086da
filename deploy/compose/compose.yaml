# A playground with a simulated fleet: docker compose -f deploy/compose/compose.yaml up --build
# The broker has no authentication and is not published; the three web ports are on loopback only.
name: vsps

x-vsps: &vsps
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  depends_on: [mosquitto]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  init: true
  restart: unless-stopped

services:
  mosquitto:
    image: eclipse-mosquitto:2.0
    volumes: ["./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"]
  vsps:
    <<: *vsps
    ports: ["127.0.0.1:9714:9714"]
    volumes: ["./vsps.yaml:/etc/vsps/config.yaml:ro", "state:/var/lib/vsps"]
  fleet:
    <<: *vsps
    command: [simulate, /etc/vsps/config.yaml, --day-seconds, "3600"]
    volumes: ["./vsps.yaml:/etc/vsps/config.yaml:ro"]
  prometheus:
    image: prom/prometheus:v2.53.3
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]
  grafana:
    image: grafana/grafana:11.4.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/vsps-dashboards/vsps.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboard.json:/etc/vsps-dashboards/vsps.json:ro

volumes:
  state:
