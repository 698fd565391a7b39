"""Mean regret of `adaptive` and TOOF beside LinUCB and Vowpal Wabbit, each peer tuned for each scenario."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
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
INF = 1e9

LINUCB = {
    "name": (["linucb"], "linucb"),
    "alpha": ([0, 0.125, 0.25, 0.5, 1, 2, 4, 8, 16], 1),
    "own_l2": ([0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 1e6], 10),
    "shared_l2": ([0.001, 0.1, 1, 10, 100, INF], 1),
    "forget": ([0, 0.0003, 0.001, 0.003, 0.01, 0.03], 0),
}
# Each peer's settings as ladders, with the rung that tuning starts from.
LADDERS = {
    "linucb": LINUCB,
    "linucb, per node": LINUCB | {"shared_l2": ([INF], INF)},  # The kind that libraries such as MABWiser have.
    "Vowpal Wabbit": {
        "name": ([f"{PEERS}:VowpalWabbit"], f"{PEERS}:VowpalWabbit"),
        "rate": ([0.008, 0.03, 0.12, 0.5, 2, 8, 32, 128], 0.5),
        "weights": (["shared", "both", "per-node"], "both"),
        "explore": (
            [
                *(f"--squarecb --gamma_scale {scale}" for scale in (1, 3, 10, 30, 100, 1000)),
                *(f"--epsilon {epsilon}" for epsilon in (0, 0.02, 0.1, 0.3)),
                *(f"--bag {size}" for size in (2, 5, 10)),
            ],
            "--squarecb --gamma_scale 30",
        ),
        "weighted": ([False, True], False),
    },
}
UNORDERED = ("weights", "explore", "weighted")
TUNING, REPORTED = range(1000, 1006), range(30)


def regret(scenario, policy, seed):
    return toof.simulate(scenario, policy=policy, seed=seed)["mean_regret"]


def regrets(pool, scenario, policy, seeds):
    return list(pool.map(partial(regret, scenario, policy), seeds))


def tune(pool, scenario, name):
    """Moves one setting at a time while that lowers the regret. So a winner has beaten the rungs beside it."""

    @cache
    def cost(**settings):
        return sum(regrets(pool, scenario, settings, TUNING))

    best, before = {key: start for key, (_, start) in LADDERS[name].items()}, None
    while best != before:
        is_first, before = before is None, best
        for key, (rungs, _) in LADDERS[name].items():
            at = rungs.index(best[key])
            # An unordered setting is tried in full once, and after that only against its neighbours.
            tried = rungs if key in UNORDERED and is_first else rungs[max(0, at - 1) : at + 2]
            best = min([best, *(best | {key: rung} for rung in tried)], key=lambda settings: cost(**settings))
    return best


def main():
    to_peer, to_toof = [], []
    print(f"| scenario | adaptive | toof | {' | '.join(LADDERS)} | ÷ best peer | ÷ toof | settings |")
    with ProcessPoolExecutor() as pool:
        for name, scenario in SCENARIOS.items():
            tuned = [tune(pool, scenario, peer) for peer in LADDERS]
            figures = [interval(regrets(pool, scenario, each, REPORTED)) for each in ("adaptive", "toof", *tuned)]
            ours, papers, *peers = (mean for mean, _ in figures)
            to_peer.append(ours / min(peers))
            to_toof.append(ours / papers)
            cells = [
                *(f"{mean:.3f} ± {half:.3f}" for mean, half in figures),
                f"{to_peer[-1]:.2f}",
                f"{to_toof[-1]:.2f}",
            ]
            print(f"| {name} | {' | '.join(cells)} | {[list(p.values())[1:] for p in tuned]} |", flush=True)
    print(f"geometric means: {statistics.geometric_mean(to_peer):.2f} and {statistics.geometric_mean(to_toof):.2f}")


if __name__ == "__main__":
    main()
