# An Envoy for the client us-east of the service shop. vsps needs the three parts that are marked.
node: {id: edge-1, cluster: edge}

layered_runtime:
  layers:
    # 1. The layer. Without a first answer in 15 s, Envoy starts on the static weights below.
    - name: vsps
      rtds_layer:
        name: vsps
        rtds_config:
          resource_api_version: V3
          initial_fetch_timeout: 15s
          api_config_source:
            api_type: REST
            transport_api_version: V3
            cluster_names: [vsps]
            refresh_delay: 0.25s
            request_timeout: 5s

static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: 8080}}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: shop
                http_filters:
                  - name: router
                    typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}
                route_config:
                  virtual_hosts:
                    - name: shop
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route:
                            # 2. In your own route: the prefix, and a cluster for each datacenter that the client may use.
                            weighted_clusters:
                              runtime_key_prefix: vsps.shop.us-east
                              clusters:
                                - {name: virginia, weight: 1}
                                - {name: oregon, weight: 0}
  clusters:
    # 3. Every replica of vsps. A standby answers 503, and Envoy keeps what it has.
    - name: vsps
      type: STRICT_DNS
      load_assignment:
        cluster_name: vsps
        endpoints: [lb_endpoints: [endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9715}}}]]
    - name: virginia
      load_assignment:
        cluster_name: virginia
        endpoints: [lb_endpoints: [endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8081}}}]]
    - name: oregon
      load_assignment:
        cluster_name: oregon
        endpoints: [lb_endpoints: [endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8082}}}]]
