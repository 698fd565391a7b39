name: phones
seed: 0
tasks: 400
rate: 3.0
clock: lockstep
policy: {name: toof}
helpers: 5
defaults:
  cpu_ghz: 41.8
  cqi:
    walk: [1.0, 15.0]
    step: 1.0
    period_s: null
  load: 0.0
  queue_length: null
  capacity: 100000
  weights: null
  signs: paper
  feedback: logit
  deadline_s:
    once: true
    period_s: null
    uniform: [0.04, 0.16]
  handler: null
  handler_timeout_s: 30.0
  link_mbps: 14.0
workload:
  arrivals: poisson
  size_kb:
    once: false
    period_s: null
    uniform: [250.0, 625.0]
  complexity: 297.0
  deadline_s: 1.0
  late: drop
work: model
features:
  centred: true
  size_kb: [250.0, 625.0]
  complexity: [0.0, 600.0]
  queue_length: [0.0, 16.0]
  cpu_ghz: [2.5, 41.8]
  cqi: [1.0, 15.0]
weight_norm: 4.0
bandwidth_mhz: 10.0
uplink: queued
status_hz: 25.0
backlog: 1000
max_offers: 8
timeout_s: 120.0
nodes:
  local: {cpu_ghz: 2.5}
devices: 50
events: []
