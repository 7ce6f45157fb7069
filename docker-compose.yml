# Two simulated rigs, softsense, InfluxDB and Grafana. See docs/stack.md.
#   python -m service.stack_secrets && docker compose up -d

x-softsense: &softsense
  build: .
  init: true
  restart: unless-stopped

x-often: &often
  interval: 5s
  timeout: 3s
  retries: 24

services:
  heater:
    <<: *softsense
    command: sim heater_mixer --listen 0.0.0.0 --set devices.daq.port=socket://heater:5021
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 5021))"]

  tanks:
    <<: *softsense
    command: sim quadruple_tank --listen 0.0.0.0 --set devices.plc.host=tanks --set devices.plc.port=5020
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 5020))"]

  # It depends on nothing: it waits for its devices, and fills InfluxDB in afterwards.
  softsense:
    <<: *softsense
    command: >-
      run heater_mixer quadruple_tank
      --set devices.daq.port=socket://heater:5021
      --set devices.plc.host=tanks --set devices.plc.port=5020
      --host 0.0.0.0 --port 8000 --open-reads --data-dir /data
      --influx-url http://influxdb:8086
    environment:
      SOFTSENSE_TOKEN: ${SOFTSENSE_TOKEN:?run python -m service.stack_secrets}
      SOFTSENSE_INFLUX_TOKEN: ${SOFTSENSE_INFLUX_TOKEN:?run python -m service.stack_secrets}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["journals:/data"]
    stop_grace_period: 40s  # time for safe values and the last points
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/health')"]

  influxdb:
    image: influxdb:2.9.1
    restart: unless-stopped
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_PASSWORD:?run python -m service.stack_secrets}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${SOFTSENSE_INFLUX_TOKEN}
      DOCKER_INFLUXDB_INIT_ORG: softsense
      DOCKER_INFLUXDB_INIT_BUCKET: softsense
      INFLUXD_REPORTING_DISABLED: "true"
    ports: ["127.0.0.1:8086:8086"]
    volumes: ["influxdb:/var/lib/influxdb2", "influxdb-config:/etc/influxdb2"]
    healthcheck:
      <<: *often
      test: [CMD, influx, ping]

  grafana:
    image: grafana/grafana:13.2.3
    restart: unless-stopped
    depends_on:
      influxdb: { condition: service_healthy }
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run python -m service.stack_secrets}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/softsense/dashboards/heater_mixer.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      SOFTSENSE_INFLUX_TOKEN: ${SOFTSENSE_INFLUX_TOKEN}
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ./service/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./service/grafana/dashboards:/etc/softsense/dashboards:ro
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]

volumes:
  journals:
  influxdb:
  influxdb-config:
  grafana:
