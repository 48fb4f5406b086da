# The large set-up of Xu et al.: 12 US datacenters, 60 clients at random places, and an SLA of 110 ms.
# RTT is 62 ms + 0.02 ms/km; pairs beyond the SLA are left out. Demand is drawn around 5,000 req/s.
# The paper names no sites or service rate; docs/benchmarks.md says what stands in for them.

sla: {response_ms: 110}

datacenters:
  - {name: ashburn, cost_per_hour: 0.0663, capacity: &server {model: pooled, service_rate: 500}}
  - {name: dallas, cost_per_hour: 0.0581, capacity: *server}
  - {name: jacksonville, cost_per_hour: 0.0761, capacity: *server}
  - {name: los-angeles, cost_per_hour: 0.1144, capacity: *server}
  - {name: miami, cost_per_hour: 0.0761, capacity: *server}
  - {name: new-york, cost_per_hour: 0.0658, capacity: *server}
  - {name: newark, cost_per_hour: 0.108, capacity: *server}
  - {name: palo-alto, cost_per_hour: 0.1144, capacity: *server}
  - {name: san-jose, cost_per_hour: 0.1144, capacity: *server}
  - {name: seattle, cost_per_hour: 0.0423, capacity: *server}
  - {name: south-bend, cost_per_hour: 0.067, capacity: *server}
  - {name: st-louis, cost_per_hour: 0.0629, capacity: *server}

clients:
  - name: c00
    demand: 4968.1
    rtt_ms: {ashburn: 86.09, dallas: 92.8, jacksonville: 65.67, miami: 68.94, new-york: 91.9, newark: 91.83, south-bend: 92.19, st-louis: 89.44}
  - name: c01
    demand: 5959.6
    rtt_ms: {dallas: 93.61, los-angeles: 85.55, palo-alto: 85.47, san-jose: 85.21, seattle: 84.48, south-bend: 101.13, st-louis: 96.44}
  - name: c02
    demand: 4903.2
    rtt_ms: {ashburn: 102.87, dallas: 72.96, jacksonville: 99.73, los-angeles: 94.44, miami: 107.56, new-york: 108.91, newark: 108.65, palo-alto: 100.2, san-jose: 99.77, seattle: 105.19, south-bend: 89.2, st-louis: 80.88}
  - name: c03
    demand: 4815.4
    rtt_ms: {ashburn: 73.74, dallas: 89.61, jacksonville: 83.99, miami: 94.53, new-york: 79.36, newark: 79.1, south-bend: 67.07, st-louis: 72.73}
  - name: c04
    demand: 5085.2
    rtt_ms: {dallas: 109.58, los-angeles: 76.81, palo-alto: 83.53, san-jose: 83.26, seattle: 106.1}
  - name: c05
    demand: 5009.0
    rtt_ms: {ashburn: 103.18, dallas: 88.25, jacksonville: 108.18, los-angeles: 98.43, new-york: 107.42, newark: 107.14, palo-alto: 99.73, san-jose: 99.46, seattle: 95.27, south-bend: 87.23, st-louis: 84.21}
  - name: c06
    demand: 5013.3
    rtt_ms: {los-angeles: 81.86, palo-alto: 73.07, san-jose: 73.3, seattle: 73.55}
  - name: c07
    demand: 4621.4
    rtt_ms: {ashburn: 81.32, dallas: 80.2, jacksonville: 77.78, miami: 87.71, new-york: 88.21, newark: 87.99, south-bend: 75.92, st-louis: 70.5}
  - name: c08
    demand: 5540.9
    rtt_ms: {ashburn: 80.48, dallas: 100.29, jacksonville: 71.63, miami: 75.09, new-york: 84.64, newark: 84.64, south-bend: 91.73, st-louis: 92.28}
  - name: c09
    demand: 5444.5
    rtt_ms: {los-angeles: 87.75, palo-alto: 79.96, san-jose: 80.13, seattle: 67.3}
  - name: c10
    demand: 4893.9
    rtt_ms: {ashburn: 106.82, dallas: 76.43, jacksonville: 91.75, los-angeles: 107.66, miami: 93.93, south-bend: 100.69, st-louis: 91.57}
  - name: c11
    demand: 5157.4
    rtt_ms: {ashburn: 107.85, dallas: 94.37, los-angeles: 98.39, palo-alto: 97.9, san-jose: 97.7, seattle: 90.05, south-bend: 91.98, st-louis: 90.14}
  - name: c12
    demand: 5329.2
    rtt_ms: {dallas: 72.97, jacksonville: 100.83, los-angeles: 93.63, miami: 105.85, palo-alto: 102.24, san-jose: 101.75, south-bend: 99.49, st-louis: 90.05}
  - name: c13
    demand: 5516.1
    rtt_ms: {dallas: 93.94, los-angeles: 83.24, palo-alto: 93.54, san-jose: 93.08}
  - name: c14
    demand: 5196.4
    rtt_ms: {ashburn: 99.82, dallas: 68.36, jacksonville: 95.1, los-angeles: 98.38, miami: 102.71, new-york: 106.17, newark: 105.91, palo-alto: 104.7, san-jose: 104.26, south-bend: 87.35, st-louis: 78.26}
  - name: c15
    demand: 5347.6
    rtt_ms: {dallas: 89.48, los-angeles: 77.04, palo-alto: 86.91, san-jose: 86.42, seattle: 103.83, st-louis: 103.92}
  - name: c16
    demand: 4868.4
    rtt_ms: {ashburn: 107.29, dallas: 70.02, jacksonville: 97.36, los-angeles: 96.89, miami: 102.44, palo-alto: 105.27, san-jose: 104.79, south-bend: 97.05, st-louis: 87.54}
  - name: c17
    demand: 4465.3
    rtt_ms: {dallas: 107.89, los-angeles: 69.16, palo-alto: 73.99, san-jose: 73.72, seattle: 96.56}
  - name: c18
    demand: 4752.3
    rtt_ms: {ashburn: 93.82, dallas: 87.2, jacksonville: 100.98, los-angeles: 107.01, new-york: 97.88, newark: 97.6, palo-alto: 109.08, san-jose: 108.79, seattle: 104.18, south-bend: 77.88, st-louis: 76.91}
  - name: c19
    demand: 5509.6
    rtt_ms: {dallas: 95.44, los-angeles: 77.45, palo-alto: 78.14, san-jose: 77.82, seattle: 84.57, south-bend: 107.66, st-louis: 101.86}
  - name: c20
    demand: 5488.9
    rtt_ms: {ashburn: 81.44, dallas: 104.33, jacksonville: 100.1, new-york: 80.46, newark: 80.26, south-bend: 77.47, st-louis: 86.84}
  - name: c21
    demand: 5073.1
    rtt_ms: {dallas: 82.54, jacksonville: 109.77, los-angeles: 88.0, palo-alto: 97.74, san-jose: 97.25, south-bend: 108.68, st-louis: 99.37}
  - name: c22
    demand: 4716.3
    rtt_ms: {ashburn: 80.6, dallas: 86.94, jacksonville: 89.34, miami: 99.86, new-york: 85.43, newark: 85.15, south-bend: 64.87, st-louis: 69.48}
  - name: c23
    demand: 5153.8
    rtt_ms: {ashburn: 104.85, dallas: 93.15, los-angeles: 100.6, new-york: 108.44, newark: 108.17, palo-alto: 100.6, san-jose: 100.38, seattle: 93.05, south-bend: 89.01, st-louis: 87.56}
  - name: c24
    demand: 5831.7
    rtt_ms: {ashburn: 85.36, dallas: 89.44, jacksonville: 95.51, miami: 106.01, new-york: 89.1, newark: 88.82, south-bend: 69.78, st-louis: 73.72}
  - name: c25
    demand: 5677.2
    rtt_ms: {ashburn: 95.11, dallas: 67.43, jacksonville: 85.75, los-angeles: 107.26, miami: 92.48, new-york: 101.99, newark: 101.77, south-bend: 86.74, st-louis: 77.44}
  - name: c26
    demand: 4658.2
    rtt_ms: {ashburn: 76.85, dallas: 99.95, jacksonville: 94.72, miami: 104.94, new-york: 77.47, newark: 77.22, south-bend: 72.78, st-louis: 82.32}
  - name: c27
    demand: 4978.2
    rtt_ms: {ashburn: 91.12, dallas: 72.42, jacksonville: 88.78, los-angeles: 106.46, miami: 97.69, new-york: 97.44, newark: 97.18, south-bend: 79.02, st-louis: 69.63}
  - name: c28
    demand: 4274.1
    rtt_ms: {dallas: 92.06, los-angeles: 84.26, palo-alto: 94.57, san-jose: 94.1, st-louis: 108.59}
  - name: c29
    demand: 4432.2
    rtt_ms: {ashburn: 104.43, dallas: 87.06, jacksonville: 108.37, los-angeles: 96.24, new-york: 108.91, newark: 108.63, palo-alto: 97.86, san-jose: 97.57, seattle: 94.67, south-bend: 88.53, st-louis: 84.7}
  - name: c30
    demand: 5094.1
    rtt_ms: {ashburn: 101.63, dallas: 69.45, jacksonville: 89.31, los-angeles: 105.47, miami: 93.87, new-york: 108.59, newark: 108.38, south-bend: 94.01, st-louis: 84.69}
  - name: c31
    demand: 5012.4
    rtt_ms: {ashburn: 83.33, dallas: 84.38, jacksonville: 90.05, miami: 100.43, new-york: 88.41, newark: 88.14, south-bend: 67.95, st-louis: 67.6}
  - name: c32
    demand: 5482.4
    rtt_ms: {ashburn: 105.6, dallas: 70.43, jacksonville: 99.45, los-angeles: 93.53, miami: 106.17, palo-alto: 100.67, san-jose: 100.21, seattle: 108.62, south-bend: 93.21, st-louis: 84.15}
  - name: c33
    demand: 5633.8
    rtt_ms: {ashburn: 75.55, dallas: 85.84, jacksonville: 77.6, miami: 88.15, new-york: 82.41, newark: 82.18, south-bend: 73.02, st-louis: 72.41}
  - name: c34
    demand: 5417.5
    rtt_ms: {ashburn: 107.27, dallas: 77.34, jacksonville: 104.72, los-angeles: 89.8, palo-alto: 95.23, san-jose: 94.81, seattle: 100.77, south-bend: 92.97, st-louis: 85.26}
  - name: c35
    demand: 5659.9
    rtt_ms: {dallas: 106.74, los-angeles: 69.22, palo-alto: 65.1, san-jose: 64.63, seattle: 86.91}
  - name: c36
    demand: 4726.5
    rtt_ms: {ashburn: 96.04, dallas: 83.17, jacksonville: 77.34, miami: 78.4, new-york: 102.78, newark: 102.64, south-bend: 95.51, st-louis: 88.73}
  - name: c37
    demand: 4435.6
    rtt_ms: {ashburn: 93.87, dallas: 94.6, jacksonville: 104.87, new-york: 96.52, newark: 96.26, seattle: 104.89, south-bend: 79.06, st-louis: 81.96}
  - name: c38
    demand: 5250.3
    rtt_ms: {dallas: 94.21, los-angeles: 69.65, palo-alto: 78.02, san-jose: 77.52, seattle: 94.5, st-louis: 105.64}
  - name: c39
    demand: 6339.3
    rtt_ms: {ashburn: 68.88, dallas: 102.91, jacksonville: 80.99, miami: 88.4, new-york: 70.97, newark: 70.99, south-bend: 84.45, st-louis: 89.27}
  - name: c40
    demand: 5178.4
    rtt_ms: {ashburn: 94.48, dallas: 83.85, jacksonville: 99.65, los-angeles: 104.63, miami: 109.53, new-york: 99.09, newark: 98.82, palo-alto: 107.36, san-jose: 107.03, seattle: 104.2, south-bend: 78.62, st-louis: 75.5}
  - name: c41
    demand: 4424.1
    rtt_ms: {dallas: 98.0, los-angeles: 88.37, palo-alto: 86.32, san-jose: 86.16, seattle: 80.57, south-bend: 102.7, st-louis: 99.06}
  - name: c42
    demand: 5121.2
    rtt_ms: {ashburn: 67.02, dallas: 100.45, jacksonville: 79.8, miami: 88.02, new-york: 71.19, newark: 71.13, south-bend: 82.02, st-louis: 86.66}
  - name: c43
    demand: 5712.8
    rtt_ms: {ashburn: 101.24, dallas: 75.85, jacksonville: 100.27, los-angeles: 95.8, miami: 108.75, new-york: 106.95, newark: 106.68, palo-alto: 100.56, san-jose: 100.16, seattle: 103.29, south-bend: 86.74, st-louis: 79.31}
  - name: c44
    demand: 4482.8
    rtt_ms: {ashburn: 99.05, dallas: 65.09, jacksonville: 89.19, los-angeles: 104.09, miami: 95.19, new-york: 105.92, newark: 105.69, south-bend: 90.09, st-louis: 80.62}
  - name: c45
    demand: 5401.7
    rtt_ms: {los-angeles: 90.8, palo-alto: 82.53, san-jose: 82.76, seattle: 64.13}
  - name: c46
    demand: 4694.4
    rtt_ms: {ashburn: 74.21, dallas: 95.38, jacksonville: 89.98, miami: 100.35, new-york: 77.16, newark: 76.89, south-bend: 68.45, st-louis: 77.79}
  - name: c47
    demand: 5636.4
    rtt_ms: {ashburn: 82.14, dallas: 94.62, jacksonville: 95.99, miami: 106.54, new-york: 84.62, newark: 84.36, south-bend: 69.67, st-louis: 77.65}
  - name: c48
    demand: 5392.7
    rtt_ms: {ashburn: 96.4, dallas: 85.72, jacksonville: 102.12, los-angeles: 103.77, new-york: 100.74, newark: 100.46, palo-alto: 105.97, san-jose: 105.67, seattle: 101.95, south-bend: 80.45, st-louis: 77.96}
  - name: c49
    demand: 5152.0
    rtt_ms: {ashburn: 104.12, dallas: 76.7, jacksonville: 102.6, los-angeles: 92.91, new-york: 109.85, newark: 109.58, palo-alto: 97.83, san-jose: 97.43, seattle: 101.59, south-bend: 89.62, st-louis: 82.17}
  - name: c50
    demand: 6000.0
    rtt_ms: {ashburn: 89.31, dallas: 96.29, jacksonville: 69.9, miami: 64.73, new-york: 94.63, newark: 94.59, south-bend: 96.44, st-louis: 93.79}
  - name: c51
    demand: 4795.5
    rtt_ms: {dallas: 93.12, los-angeles: 75.62, palo-alto: 78.71, san-jose: 78.31, seattle: 88.11, south-bend: 107.52, st-louis: 101.07}
  - name: c52
    demand: 4657.0
    rtt_ms: {ashburn: 99.8, dallas: 71.7, jacksonville: 96.96, los-angeles: 97.51, miami: 105.07, new-york: 105.88, newark: 105.62, palo-alto: 103.14, san-jose: 102.72, seattle: 107.22, south-bend: 86.32, st-louis: 77.84}
  - name: c53
    demand: 5927.4
    rtt_ms: {dallas: 78.48, jacksonville: 107.65, los-angeles: 85.36, palo-alto: 93.11, san-jose: 92.63, seattle: 103.94, south-bend: 100.47, st-louis: 91.85}
  - name: c54
    demand: 4561.8
    rtt_ms: {ashburn: 87.87, dallas: 75.46, jacksonville: 87.16, los-angeles: 109.45, miami: 96.61, new-york: 94.12, newark: 93.86, south-bend: 75.76, st-louis: 66.28}
  - name: c55
    demand: 6099.4
    rtt_ms: {ashburn: 101.08, dallas: 77.41, jacksonville: 101.02, los-angeles: 96.08, miami: 109.71, new-york: 106.62, newark: 106.35, palo-alto: 100.4, san-jose: 100.02, seattle: 102.24, south-bend: 86.24, st-louis: 79.33}
  - name: c56
    demand: 4979.9
    rtt_ms: {dallas: 93.31, los-angeles: 83.73, palo-alto: 94.04, san-jose: 93.58, st-louis: 109.77}
  - name: c57
    demand: 4481.7
    rtt_ms: {ashburn: 98.88, dallas: 70.69, jacksonville: 85.98, los-angeles: 108.56, miami: 90.67, new-york: 105.87, newark: 105.66, south-bend: 92.27, st-louis: 83.25}
  - name: c58
    demand: 4999.0
    rtt_ms: {ashburn: 78.09, dallas: 96.57, jacksonville: 93.89, miami: 104.32, new-york: 80.08, newark: 79.82, south-bend: 69.61, st-louis: 79.01}
  - name: c59
    demand: 5065.2
    rtt_ms: {ashburn: 74.89, dallas: 95.53, jacksonville: 90.65, miami: 101.04, new-york: 77.65, newark: 77.38, south-bend: 68.46, st-louis: 77.91}
