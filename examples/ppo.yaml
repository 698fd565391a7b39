# The same five nodes in every episode, while the seed varies the tasks, the channels and the load.
helpers: 4
node_seed: 0
rate: 40
workload: {arrivals: poisson}
