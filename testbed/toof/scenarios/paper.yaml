# The experiment of arXiv:1806.10547, section 5. The paper gives the number of nodes and tasks, the size range and
# the weights' signs. Every other value is ours.
helpers: 9
tasks: 2000
rate: 20
weight_norm: 1
features: {centred: false, queue_length: [0, 10]}
defaults:
  cpu_ghz: {uniform: [1, 3]}
  cqi: {uniform: [1, 15]}
  # The paper's choices do not feed back into its queues, so the feature is drawn and the real queue never fills.
  queue_length: {uniform: [0, 10]}
  load: 0
  capacity: 10000
