name: cloud
seed: 0
tasks: 1000
rate: 60.0
clock: lockstep
policy: {name: toof}
helpers: 0
defaults:
  cpu_ghz:
    once: true
    period_s: null
    uniform: [1.0, 3.0]
  cqi:
    walk: [1.0, 15.0]
    step: 1.0
    period_s: null
  load: 0.3
  queue_length: null
  capacity: 8
  weights: null
  signs: paper
  feedback: logit
  deadline_s:
    once: true
    period_s: null
    uniform: [0.04, 0.16]
  handler: null
  handler_timeout_s: 30.0
workload:
  arrivals: poisson
  size_kb:
    once: false
    period_s: null
    uniform: [1.0, 15.0]
  complexity:
    once: false
    period_s: null
    uniform: [200.0, 2000.0]
  deadline_s:
    once: false
    period_s: null
    uniform: [0.05, 0.3]
work: model
features:
  centred: true
  size_kb: [1.0, 15.0]
  complexity: [200.0, 2000.0]
  queue_length: [0.0, 16.0]
  cpu_ghz: [0.5, 4.0]
  cqi: [1.0, 15.0]
weight_norm: 4.0
bandwidth_mhz: 10.0
send_w: 0.5
status_hz: 25.0
backlog: 1000
max_offers: 8
timeout_s: 120.0
nodes:
  edge-1: {}
  edge-2: {cores: 2}
  edge-3:
    slowdown:
      period_s: 10.0
      choice: [1.0, 4.0]
  cloud: {cpu_ghz: 4.0, capacity: 200, cores: 16, delay_s: 0.03, link_mbps: 20.0}
  local: {cpu_ghz: 0.5, load: 0.0}
events: []
