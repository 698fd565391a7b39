name: scenario
seed: 0
tasks: null
rate: 50.0
clock: real
policy:
  name: round-robin
helpers: 1
defaults:
  cpu_ghz:
    once: true
    period_s: null
    uniform:
    - 1.0
    - 3.0
  cqi:
    walk:
    - 1.0
    - 15.0
    step: 1.0
    period_s: null
  load: 0.0
  queue_length: null
  capacity: 8
  weights: null
  signs: paper
  feedback: logit
  deadline_s:
    once: true
    period_s: null
    uniform:
    - 0.04
    - 0.16
  handler: null
  handler_timeout_s: 30.0
workload:
  arrivals: none
  size_kb:
    once: false
    period_s: null
    uniform:
    - 1.0
    - 15.0
  complexity:
    once: false
    period_s: null
    uniform:
    - 200.0
    - 2000.0
work: model
features:
  centred: true
  size_kb:
  - 1.0
  - 15.0
  complexity:
  - 200.0
  - 2000.0
  queue_length:
  - 0.0
  - 8.0
  cpu_ghz:
  - 1.0
  - 3.0
  cqi:
  - 1.0
  - 15.0
weight_norm: 4.0
bandwidth_mhz: 10.0
status_hz: 4.0
backlog: 1000
max_offers: 8
timeout_s: 120.0
nodes:
  local:
    capacity: 0
events: []
