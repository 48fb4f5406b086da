service: search
sla: {response_ms: 200, percentile: 99}
datacenters:
  - {name: frankfurt, cost_per_hour: 0.122, capacity: &pod {model: workers, workers: 2, service_ms: 30}}
  - {name: stockholm, cost_per_hour: 0.078, capacity: *pod}
clients:
  - {name: europe, rtt_ms: {frankfurt: 12, stockholm: 30}}
control: {max_cost_per_hour: 20}
mqtt: {url: "mqtts://broker.example.com:8883"}
http: {listen: "0.0.0.0:9714"}
leader: {type: kubernetes, name: vsps}
