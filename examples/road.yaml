# Sixty cars pass three roadside units, in four minutes of made-up traffic. `toof trace road.yaml` lists them.
tasks: 100000                        # more than they make: the run ends when the last car leaves
range_m: 250
rate: 2                              # each car's, while it is on the road
policy: fastest
workload: {arrivals: poisson, size_kb: {uniform: [20, 100]}, complexity: 300, deadline_s: 300ms}
features: {size_kb: [20, 100], cpu_ghz: [1, 20]}
nodes:
  unit: {cpu_ghz: 20, capacity: 32, position: {trace: road_units.csv, each: unit, x: x, y: y}}
devices:
  car: {local: {cpu_ghz: 1, load: 0, position: {trace: road_cars.csv, each: plate, time_column: time, x: x, y: y}}}
