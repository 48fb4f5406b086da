# yaml-language-server: $schema=schema.json
# Try it:  vsps plan config/example.yaml
# Every key is described in docs/config.md. Prices, demand and RTTs here are made up.

sla:
  response_ms: 120                # RTT plus time in the datacenter
  # percentile: 99                # without this, the limit is on the mean

datacenters:
  - name: virginia
    cost_per_hour: 0.096          # for one server on demand
    # reserved: {servers: 40, cost_per_hour: 0.06}   # paid for whether they run or not, so used first
    # cost_per_gb: 0.09           # for all traffic that it serves; needs the clients' kb_per_request
    capacity: &web                # how one kind of server behaves under load
      model: workers              # at most 2 x 1000 / 20 = 100 req/s
      workers: 2                  # requests that one server works on at once
      service_ms: 20              # the mean time of one, without any wait
    min_servers: 2
    servers: 60                   # what runs now; only an offline `vsps plan` reads it
  - name: oregon
    cost_per_hour: 0.080
    capacity: *web
    max_servers: 80               # a quota
    servers: 45
  - name: frankfurt
    cost_per_hour: 0.122
    capacity: *web
    servers: 70
  - name: stockholm
    cost_per_hour: 0.078
    capacity:
      model: profile              # measured: [req/s for one server, ms]
      points: [[10, 11], [50, 14], [80, 25], [92, 55]]
    servers: 0

clients:
  - name: us-east
    demand: 4800                  # req/s; the daemon uses it only until telemetry arrives
    rtt_ms: {virginia: 8, oregon: 66, frankfurt: 92}
    # kb_per_request: 2           # the traffic that one request is billed for
    # cost_per_gb: {oregon: 0.02} # added to that datacenter's, as for a proxy's traffic between regions
  - name: us-west
    demand: 3500
    rtt_ms: {virginia: 64, oregon: 15}
  - name: germany
    demand: 3300
    rtt_ms: {frankfurt: 6, stockholm: 26, virginia: 95}
    only: [frankfurt, stockholm]  # data residency: holds in overload and failover too
  - name: uk
    demand: 2100
    rtt_ms: {frankfurt: 17, stockholm: 30, virginia: 76}

redundancy: 0                     # 1: the SLA survives the loss of any one datacenter

# The rest is for `vsps run`, and optional.
service: example                  # topics stand under vsps/example/
# mqtt:                           # or false, where Prometheus, scalers and routers do all the work
#   url: mqtts://broker.example.com:8883      # without a url, an embedded broker starts on loopback
#   username: vsps
#   password_file: /run/secrets/mqtt-password
# prometheus:
#   url: http://prometheus:9090
#   requests:                     # load, errors and latency of each datacenter, from one histogram
#     histogram: http_request_duration_seconds
#     datacenter_label: region
#     failed: 'code=~"5..|429"'
http:
  listen: 127.0.0.1:9714
state_dir: ./state                # relative to this file
schedule:
  fast_seconds: 15
  thorough_seconds: 300
control:
  headroom: auto                  # or a fraction of demand, such as 0.1
  boot_seconds: 120               # from a scale action to ready servers
  drain_seconds: 60               # how long traffic may follow an old route
  max_cost_per_hour: 60           # no growth takes the cost of all servers above this; traffic does not count
