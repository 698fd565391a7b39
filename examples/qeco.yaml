# The world of QECO's public environment, in continuous time. docs/model.md compares the two.
devices: 20
rate: 3
helpers: 2
policy: fastest
feedback: none
workload:
  arrivals: poisson
  size_kb: {uniform: [125, 875]}
  complexity: {choice: [197, 297, 397]}
  deadline_s: 1s
  late: drop
defaults: {cpu_ghz: 42, link_mbps: 14, load: 0, capacity: 100000}
uplink: queued  # Each device has an edge server's whole bandwidth.
nodes:
  local: {cpu_ghz: 2.6}
warmup_s: 5s
duration_s: 300s
