# Twenty devices share ten helpers whose queue lengths are up to 200 ms old, so all run to the one that looks best.
# Try `toof compare herd --policies shortest-queue,scd,fastest --tasks 10000 --set defaults.refresh_s=0,50ms,200ms,1s`.
devices: 20
rate: 11.5  # Each device's. That keeps the helpers 77% busy.
policy: shortest-queue
workload: {arrivals: poisson, size_kb: {exponential: 8}, complexity: 1000}
defaults: {refresh_s: 200ms, link_mbps: 1000, load: 0, capacity: 100000}
nodes:
  helper-1: {cpu_ghz: 1.0}
  helper-2: {cpu_ghz: 1.2}
  helper-3: {cpu_ghz: 1.4}
  helper-4: {cpu_ghz: 1.6}
  helper-5: {cpu_ghz: 1.8}
  helper-6: {cpu_ghz: 2.0}
  helper-7: {cpu_ghz: 2.2}
  helper-8: {cpu_ghz: 2.4}
  helper-9: {cpu_ghz: 2.6}
  helper-10: {cpu_ghz: 2.8}
  local: {capacity: 0}  # The devices run nothing themselves.
features: {size_kb: [0, 40], queue_length: [0, 50]}
