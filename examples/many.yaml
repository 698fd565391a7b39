# Two hundred helpers on one machine. Slow signals and a low status rate keep the traffic down.
helpers: 200
rate: 100
status_hz: 2
uplink: free
defaults:
  cqi: {walk: [1, 15], period_s: 2s}
