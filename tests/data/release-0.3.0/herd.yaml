name: herd
seed: 0
tasks: 400
rate: 11.5
clock: lockstep
policy: {name: shortest-queue}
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
  link_mbps: 1000.0
  refresh_s: 0.2
workload:
  arrivals: poisson
  size_kb: {once: false, period_s: null, exponential: 8.0}
  complexity: 1000.0
work: model
features:
  centred: true
  size_kb: [0.0, 40.0]
  complexity: [200.0, 2000.0]
  queue_length: [0.0, 50.0]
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
  local: {capacity: 0}
devices: 20
events: []
