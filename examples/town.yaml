# Twenty phones walk among three base stations, beside a camera that sends all it makes. The dashboard shows a map.
helpers: 3
uplink: shared                       # uploads to one helper share its bandwidth
range_m: 400
rate: 2                              # each device's
policy: fastest
workload: {arrivals: poisson, size_kb: {uniform: [20, 100]}, complexity: 300, deadline_s: 300ms}
features: {size_kb: [20, 300], cpu_ghz: [1, 20]}
defaults: {cpu_ghz: 20, capacity: 32}
nodes:
  helper-1: {position: [-200, -100]}
  helper-2: {position: [200, -100]}
  helper-3: {position: [0, 200]}
  local: {cpu_ghz: 1, load: 0}       # every device's own queue
devices:
  phone: {count: 20, local: {position: {waypoint: {area_m: 800, speed_mps: 1.5}}}}
  camera: {rate: 4, policy: all-remote, workload: {size_kb: 300}}
