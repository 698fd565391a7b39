# Made-up measurements drive two helpers and the workload.
extends: demo
nodes:
  helper-1: {cqi: {trace: drive.csv, column: CQI, time_column: time, speedup: 2}}
  helper-2: {load: {trace: drive.csv, column: cpu %, scale: 0.01, step_s: 1}}
workload:
  arrivals: {trace: requests.jsonl, time_column: at, speedup: 5}
  size_kb: {trace: requests.jsonl, column: bytes, scale: 0.001}
