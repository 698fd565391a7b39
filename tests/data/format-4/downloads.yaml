name: s
seed: 4
tasks: 8
rate: 40.0
clock: lockstep
policy: {name: fastest}
helpers: 2
defaults:
  cpu_ghz:
    once: true
    period_s: null
    uniform: [1.0, 3.0]
  cqi:
    walk: [1.0, 15.0]
    step: 1.0
    period_s: null
  load: 0.0
  queue_length: null
  capacity: 1
  weights: null
  signs: paper
  feedback: logit
  deadline_s:
    once: true
    period_s: null
    uniform: [0.04, 0.16]
  handler: null
  handler_timeout_s: 30.0
  link_mbps: 8.0
workload:
  arrivals: even
  size_kb:
    once: false
    period_s: null
    uniform: [1.0, 15.0]
  complexity:
    once: false
    period_s: null
    uniform: [200.0, 2000.0]
  deadline_s: 0.15
  late: drop
  result_kb:
    once: false
    period_s: null
    uniform: [5.0, 40.0]
work: model
features:
  centred: true
  size_kb: [1.0, 15.0]
  complexity: [200.0, 2000.0]
  queue_length: [0.0, 8.0]
  cpu_ghz: [1.0, 3.0]
  cqi: [1.0, 15.0]
weight_norm: 4.0
bandwidth_mhz: 10.0
uplink: queued
status_hz: 25.0
backlog: 1000
max_offers: 8
timeout_s: 120.0
nodes:
  local: {capacity: 0}
events:
- {offline: true, for: 0.05, at: 0.06, node: helper-1}
