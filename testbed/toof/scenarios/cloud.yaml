# A weak device, three edge nodes and a distant cloud with many cores. Each task has a deadline.
rate: 60
uplink: queued  # The device has one radio, and a task must be sent before it can run.
workload: {arrivals: poisson, deadline_s: {uniform: [50ms, 300ms]}}
send_w: 0.5  # What the device's radio draws while it sends.
features: {cpu_ghz: [0.5, 4], queue_length: [0, 16]}
nodes:
  edge-1: {}
  edge-2: {cores: 2}
  edge-3: {slowdown: {choice: [1, 4], period_s: 10s}}  # At times it is slower than it says.
  cloud: {cores: 16, cpu_ghz: 4, capacity: 200, delay_s: 30ms, link_mbps: 20}
  local: {cpu_ghz: 0.5, load: 0}
