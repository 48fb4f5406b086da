# yaml-language-server: $schema=schema.json
# A model that is served on GPUs in three regions, on demand and on spot.
# Try it:  vsps plan config/gpu-serving.yaml
#          vsps replay config/gpu-serving.yaml config/gpu-serving-evening.csv --losses-per-hour 0.1
# Every key is described in docs/config.md. Prices, quotas, demand and RTTs are only examples: put in your own.

sla:
  response_ms: 1500               # RTT plus time in the datacenter. A slow model can be served from far away
  percentile: 99
  attainment_percent: 99          # the SLO that replay judges by. docs/pools.md says how it limits the use of spot

datacenters:
  - name: virginia
    cost_per_hour: 1.00           # its own servers: one GPU, on demand. They take over when spot is lost
    capacity: &model              # of one such server; `vsps profile` measures it
      model: workers              # at most 8 x 1000 / 200 = 40 req/s
      workers: 8                  # requests in one batch
      service_ms: 200
    max_servers: 120              # a quota
    pools:                        # further servers behind the same local balancer, each with a scaler of its own
      # A zone's spot servers are taken away together, so each zone is a pool.
      - {name: us-east-1a, cost_per_hour: 0.36, spot: true, max_servers: 40}
      - {name: us-east-1c, cost_per_hour: 0.33, spot: true, max_servers: 40}
      - {name: us-east-1d, cost_per_hour: 0.38, spot: true, max_servers: 40}
      - name: large               # a larger type, on demand: cheaper for its work, but scarce
        cost_per_hour: 2.10
        size: 2.5                 # one does the work of 2.5 own servers. The daemon corrects this by its share of load
        max_servers: 4
        boot_seconds: 420
        # scaler: {type: kubernetes, name: model-large}
  - name: ohio
    cost_per_hour: 1.00
    capacity: *model
    max_servers: 80
    pools:
      - {name: us-east-2a, cost_per_hour: 0.31, spot: true, max_servers: 40}
      - {name: us-east-2b, cost_per_hour: 0.34, spot: true, max_servers: 40}
  - name: oregon
    cost_per_hour: 1.05
    capacity: *model
    max_servers: 80
    pools:
      - {name: us-west-2a, cost_per_hour: 0.35, spot: true, max_servers: 40}
      - {name: us-west-2b, cost_per_hour: 0.32, spot: true, max_servers: 40}
      - {name: us-west-2c, cost_per_hour: 0.37, spot: true, max_servers: 40}

clients:
  - name: us-east
    demand: 1100                  # req/s; the daemon uses it only until telemetry arrives
    rtt_ms: {virginia: 8, ohio: 18, oregon: 68}
  - name: us-central
    demand: 500
    rtt_ms: {virginia: 30, ohio: 20, oregon: 45}
  - name: us-west
    demand: 700
    rtt_ms: {virginia: 66, ohio: 52, oregon: 14}

spot_share: 0.25                  # in an offline plan, the most of all demand on one spot pool. The daemon learns the risk

service: gpu-serving
state_dir: ./state                # relative to this file
control:
  boot_seconds: 300               # a machine, the image and the model's weights
  drain_seconds: 30
  max_cost_per_hour: 200
