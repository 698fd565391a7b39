# Helpers that really compute. It asks for about half a core in all, so a laptop keeps up.
work: cpu
helpers: 3
rate: 10
policy: adaptive
defaults: {load: 0.05, cpu_ghz: 2.5, cqi: 12}
nodes:
  local: {capacity: 0}
