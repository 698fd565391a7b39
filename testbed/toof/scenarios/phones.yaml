# Fifty phones share five edge servers, and drop what is not done in a second.
# The values are those of Tang and Wong, arXiv:2005.02459; docs/model.md says where the two models differ.
devices: 50
rate: 3  # Each phone's.
helpers: 5
uplink: queued  # As in that paper, each phone has a server's whole bandwidth.
workload: {arrivals: poisson, size_kb: {uniform: [250, 625]}, complexity: 297, deadline_s: 1s, late: drop}
defaults: {cpu_ghz: 41.8, link_mbps: 14, load: 0, capacity: 100000}
nodes:
  local: {cpu_ghz: 2.5}
features: {size_kb: [250, 625], complexity: [0, 600], queue_length: [0, 16], cpu_ghz: [2.5, 41.8]}
