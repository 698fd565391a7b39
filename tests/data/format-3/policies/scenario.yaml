helpers: 1
rate: 5
tasks: 60
devices:
  phone: {count: 2}
  camera: {policy: fastest}
