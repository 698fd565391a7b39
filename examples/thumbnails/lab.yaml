# Three helpers that make thumbnails, each in a container with its own limit. docs/guides/services.md goes through it.
rate: 3
duration_s: 2m
policy: round-robin
feedback: none
uplink: queued
workload: {arrivals: poisson, payloads: photos/, complexity: 1000}
defaults:                      # All state the same speed, so a policy must learn which is quick.
  service: {build: service/, port: 8000, content_type: image/jpeg, memory: 256m}
  cpu_ghz: 2
  link_mbps: 100
  load: 0
nodes:
  small: {service: {cpus: 0.15}}
  medium: {service: {cpus: 0.3}}
  large: {service: {cpus: 1}}
  local: null
