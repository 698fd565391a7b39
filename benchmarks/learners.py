"""Mean regret of `adaptive` and TOOF beside the rival bandits, with the settings that tune_peers.py found."""

import json
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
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
TUNED = Path(__file__).with_name("tuned_peers.json")
OUTSIDERS = {"Vowpal Wabbit": f"{Path(__file__).with_name('peers.py')}:VowpalWabbit"}
SEEDS = range(30)


def regret(scenario, policy, seed):
    warnings.simplefilter("ignore", toof.ToofWarning)  # These worlds warn about latency and load, not about regret.
    return toof.simulate(scenario, policy=policy, seed=seed)["mean_regret"]


def regrets(pool, scenario, name, seeds, settings):
    return list(pool.map(partial(regret, scenario, {"name": OUTSIDERS.get(name, name), **settings}), seeds))


def main():
    tuned, to_peer, to_toof = json.loads(TUNED.read_text()), [], []
    print(f"| scenario | adaptive | toof | {' | '.join(tuned['demo'])} | ÷ best peer | ÷ toof |")
    with ProcessPoolExecutor() as pool:
        for name, scenario in SCENARIOS.items():
            policies = {"adaptive": {}, "toof": {}} | tuned[name]
            figures = [interval(regrets(pool, scenario, each, SEEDS, policies[each])) for each in policies]
            ours, papers, *peers = (mean for mean, _ in figures)
            to_peer.append(ours / min(peers))
            to_toof.append(ours / papers)
            cells = " | ".join(f"{mean:.3f} ± {half:.3f}" for mean, half in figures)
            print(f"| {name} | {cells} | {to_peer[-1]:.2f} | {to_toof[-1]:.2f} |", flush=True)
    print(f"geometric means: {statistics.geometric_mean(to_peer):.2f} and {statistics.geometric_mean(to_toof):.2f}")


if __name__ == "__main__":
    main()
