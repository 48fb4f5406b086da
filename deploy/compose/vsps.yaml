# Both the daemon and the simulated fleet read this. A day takes an hour, so the waits are short.
service: playground
sla: {response_ms: 120}
datacenters:
  - {name: virginia, cost_per_hour: 0.096, capacity: &web {model: workers, workers: 2, service_ms: 20}}
  - {name: oregon, cost_per_hour: 0.080, capacity: *web, max_servers: 90}
  - {name: frankfurt, cost_per_hour: 0.122, capacity: *web}
  - {name: stockholm, cost_per_hour: 0.078, capacity: *web, max_servers: 60}
clients:
  - {name: us-east, demand: 4800, rtt_ms: {virginia: 8, oregon: 66}}
  - {name: us-west, demand: 3500, rtt_ms: {virginia: 64, oregon: 15}}
  - {name: germany, demand: 3300, rtt_ms: {frankfurt: 6, stockholm: 26}}
  - {name: uk, demand: 2100, rtt_ms: {frankfurt: 17, stockholm: 30, virginia: 76}}
mqtt: {url: "mqtt://mosquitto:1883"}
http: {listen: "0.0.0.0:9714"}
schedule: {fast_seconds: 2, thorough_seconds: 30}
control: {boot_seconds: 10, drain_seconds: 4, scale_down_after_seconds: 15, stale_seconds: 20, max_cost_per_hour: 60}
