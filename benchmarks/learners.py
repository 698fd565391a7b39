"""Mean regret of `adaptive` and TOOF beside other libraries' bandits, each peer tuned for each scenario."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import toof
from toof.experiments.intervals import interval

REVERSED = [{"at": "20s", "node": "helper-[123]", "preferences": "reversed"}]
SCENARIOS = {
    "paper": {"extends": "paper"},
    "demo": {},
    "unrelated": {"defaults": {"signs": "any"}},
    "three reversed": {"events": REVERSED},
    "50 nodes": {"helpers": 49},
}
PEERS = Path(__file__).with_name("peers.py")
EXPLORE = [
    ("--epsilon 0.02", False),
    ("--epsilon 0.1", False),
    ("--bag 5", False),
    ("--bag 5", True),
    ("--squarecb --gamma_scale 30", False),
    ("--squarecb --gamma_scale 30", True),
    ("--squarecb --gamma_scale 3", False),
]
GRIDS = {
    "Vowpal Wabbit": [
        {"name": f"{PEERS}:VowpalWabbit", "weights": weights, "explore": explore, "weighted": weighted, "rate": rate}
        for weights, (explore, weighted), rate in product(("shared", "per-node", "both"), EXPLORE, (0.1, 0.5, 2, 8))
    ],
    "LinUCB": [
        {"name": f"{PEERS}:QuickLinUcb", "alpha": alpha, "l2": l2}
        for alpha, l2 in product((0.25, 0.5, 1, 2), (1, 3, 10, 30, 100))
    ],
}
# Successive halving: these seeds, then so many settings go on.
ROUNDS = [(range(1000, 1002), 10), (range(1002, 1006), 3), (range(1006, 1014), 1)]
REPORTED = range(30)


def regret(scenario, policy, seed):
    return toof.simulate({**scenario, "policy": policy}, seed=seed)["mean_regret"]


def regrets(pool, scenario, policies, seeds):
    jobs = [[pool.submit(regret, scenario, policy, seed) for seed in seeds] for policy in policies]
    return [[job.result() for job in row] for row in jobs]


def tune(pool, scenario, grid):
    field = [(0, policy) for policy in grid]
    for seeds, keep in ROUNDS:
        new = regrets(pool, scenario, [policy for _, policy in field], seeds)
        field = [(total + sum(more), policy) for (total, policy), more in zip(field, new, strict=True)]
        field = sorted(field, key=lambda entry: entry[0])[:keep]
    return field[0][1]


def main():
    to_peer, to_toof = [], []
    print(
        "| scenario | adaptive | toof | " + " | ".join(GRIDS) + " | adaptive ÷ best peer | adaptive ÷ toof | settings |"
    )
    with ProcessPoolExecutor() as pool:
        for name, scenario in SCENARIOS.items():
            tuned = [tune(pool, scenario, grid) for grid in GRIDS.values()]
            figures = [interval(row) for row in regrets(pool, scenario, ["adaptive", "toof", *tuned], REPORTED)]
            ours, papers, *peers = (mean for mean, _ in figures)
            to_peer.append(ours / min(peers))
            to_toof.append(ours / papers)
            cells = [f"{mean:.3f} ± {half:.3f}" for mean, half in figures] + [
                f"{to_peer[-1]:.2f}",
                f"{to_toof[-1]:.2f}",
            ]
            print(f"| {name} | {' | '.join(cells)} | {[list(p.values())[1:] for p in tuned]} |", flush=True)
    print(f"geometric means: {statistics.geometric_mean(to_peer):.2f} and {statistics.geometric_mean(to_toof):.2f}")


if __name__ == "__main__":
    main()
