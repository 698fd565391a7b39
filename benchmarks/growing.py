"""How often an M/M/1 queue gets the warning that it was still growing, by load and by the run's length."""

import warnings

import toof

LOADS, SEEDS = (0.7, 0.9, 0.95, 1.05, 1.3), 20
WORLD = {
    "policy": "round-robin",
    "uplink": "free",
    "workload": {"arrivals": "poisson", "size_kb": {"exponential": 1.25}, "complexity": 1000},  # 10 ms at 1 GHz.
    "nodes": {"e": {"cpu_ghz": 1, "load": 0}, "local": {"capacity": 0}},
}


def warned(load, tasks):
    runs = [toof.simulate(WORLD | {"rate": 100 * load}, tasks=tasks, seed=seed) for seed in range(SEEDS)]
    return sum("rate" in run["warnings"] for run in runs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", toof.ToofWarning)
    print("| load |", " | ".join(map(str, LOADS)), "|")
    for tasks in (200, 2000):
        print(f"| {tasks:,} tasks |", " | ".join(str(warned(load, tasks)) for load in LOADS), "|")
