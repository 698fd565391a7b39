"""Tunes the rivals for each scenario of learners.py, and writes the winners to tuned_peers.json.

Name some rivals to tune only those.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache

from learners import OUTSIDERS, SCENARIOS, TUNED, regrets

INF = 1e9
# The values that each setting can take.
LOGISTIC = {
    "alpha": [0, 0.125, 0.25, 0.5, 0.7, 1, 1.4, 2, 3, 4, 8],
    "own_l2": [0.03, 0.1, 0.3, 0.55, 1, 1.7, 3, 10, 30, 100, 1e6],
    "shared_l2": [0.001, 0.03, 0.1, 0.3, 1, 3, 10, 100, INF],
    "forget": [0, 0.0003, 0.001, 0.003, 0.01, 0.03],
}
LADDERS = {
    "logistic-ucb": LOGISTIC,
    "thompson": LOGISTIC,
    "linucb": {
        "alpha": [0, 0.125, 0.25, 0.5, 1, 2, 4, 8, 16],
        "own_l2": [0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 1e6],
        "shared_l2": [0.001, 0.1, 1, 10, 100, INF],
        "forget": [0, 0.001, 0.003, 0.01, 0.03],
    },
    "Vowpal Wabbit": {
        "explore": [
            *(f"--epsilon {epsilon}" for epsilon in (0, 0.02, 0.1)),
            *(f"--squarecb --gamma_scale {scale}" for scale in (1, 3, 10, 30, 100, 1000)),
            *(f"--bag {size}" for size in (2, 5, 10, 20)),
        ],
        "rate": [0.008, 0.03, 0.12, 0.5, 2, 8, 32, 128],
        "weights": ["shared", "both", "per-node"],
        "weighted": [False, True],
    },
}
# One of each family, as steps along a ladder would not find the way from one to another.
STARTS = {
    "linucb": [
        {"alpha": 1, "own_l2": 10, "shared_l2": 1, "forget": 0},
        {"alpha": 1, "own_l2": 10, "shared_l2": INF, "forget": 0},  # A model for each node, as MABWiser's.
    ],
    **{
        peer: [
            {"alpha": alpha, "own_l2": 1, "shared_l2": 0.3, "forget": 0},
            {"alpha": alpha, "own_l2": 0.3, "shared_l2": INF, "forget": 0},
        ]
        for peer, alpha in (("logistic-ucb", 1), ("thompson", 0.5))
    },
    "Vowpal Wabbit": [
        {"explore": explore, "rate": 0.5, "weights": "both", "weighted": False}
        for explore in ("--squarecb --gamma_scale 30", "--bag 5", "--epsilon 0.02")
    ],
}
# A challenger goes on to the next seeds only while its regret is under so many times the holder's.
HEATS = [(range(1000, 1004), 1.05), (range(1004, 1008), 1.0), (range(1008, 1014), 1.0)]
# Seeds differ so much that those can mislead. So the built-in rivals are tuned again, on the reported ones.
REPORTED_HEATS = [(range(6), 1.4), (range(6, 14), 1.15), (range(14, 30), 1.0)]
PER_NODE = [
    {"alpha": alpha, "own_l2": own_l2, "shared_l2": INF, "forget": 0}
    for alpha, own_l2 in ((2, 0.3), (1, 10), (0.5, 30), (0.25, 100))
]


def tune(pool, scenario, peer, starts, heats=HEATS):
    """From the best start, moves one setting at a time while that lowers the regret."""

    @cache
    def cost(seeds, **settings):
        return sum(regrets(pool, scenario, peer, seeds, settings))

    def winner(holder, challenger):
        held = challenged = 0
        for seeds, margin in heats:
            held, challenged = held + cost(seeds, **holder), challenged + cost(seeds, **challenger)
            if challenged >= margin * held:
                return holder
        return challenger

    best = starts[0]
    for start in starts[1:]:
        best = winner(best, start)
    held_before = []
    while best not in held_before:
        held_before.append(best)
        for key, rungs in LADDERS[peer].items():
            at = rungs.index(best[key])
            for challenger in [best | {key: rung} for rung in rungs[max(0, at - 1) : at + 2]]:
                best = winner(best, challenger)
    return best


def retune(pool, scenario, peer, first_winner, stored):
    """The stored winner is a start too, as a search can miss what an earlier one found."""
    starts = [stored, first_winner, first_winner | {"alpha": 2}, first_winner | {"forget": 0.001}, *PER_NODE]
    return tune(pool, scenario, peer, starts, REPORTED_HEATS)


def main(peers):
    winners = json.loads(TUNED.read_text())
    with ProcessPoolExecutor() as pool:
        for peer in peers:
            from_demo = []
            for name, scenario in SCENARIOS.items():
                winner = tune(pool, scenario, peer, from_demo + STARTS[peer])
                if name == "demo":
                    from_demo = [winner]
                if peer not in OUTSIDERS:
                    winner = retune(pool, scenario, peer, winner, winners[name].get(peer, winner))
                winners[name][peer] = winner
                print(f"{name}, {peer}: {winners[name][peer]}", flush=True)
    TUNED.write_text(json.dumps(winners, indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1:] or STARTS)
