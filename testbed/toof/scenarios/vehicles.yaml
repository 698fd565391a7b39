# Nine helpers drive past a roadside task node. Distance sets their channel, and past about 610 m they are out of range.
rate: 30
uplink: queued
workload: {arrivals: poisson, deadline_s: 200ms}
defaults:
  position: {waypoint: {area_m: 1500, speed_mps: 15}}
