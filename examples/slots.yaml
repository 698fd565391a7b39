# The fifty phones of `phones`, with their tasks in slots. In each slot a phone gets a task with the chance 3 × 0.1.
extends: phones
workload:
  arrivals: {slot_s: 100ms}
