# Helpers that pass each submitted task to a service of their own. They join by name; see forward.py.
# A node's `service` key does the same with no code: docs/guides/services.md.
helpers: 0
rate: 0
policy: fastest
handler: forward.py:run
defaults: {load: 0, cpu_ghz: 2, cqi: 15}  # All say the same, so the policy must learn which is quick.
features: {size_kb: [0, 1000]}
nodes:
  local: {capacity: 0}
