"""The paper's claims, measured on the `paper` scenario."""

import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from toof import scenarios
from toof.experiments.intervals import interval, t_quantile
from toof.simulator import Simulation
from toof_task.policies.toof import BETA

SEEDS, LONG_SEEDS, LONG = range(100), range(6), 100_000


def play(policy, seed, tasks=2000):
    """Each task's regret and bit; whether the true weights stayed in the confidence region; Proposition 2's bound."""
    simulation = Simulation(scenarios.load({"extends": "paper", "policy": policy, "seed": seed, "tasks": tasks}))
    learner, table, fills = simulation.policies.own["device-1"].inner, np.zeros((tasks, 2)), []
    if theory := policy.get("gamma") == "theory":
        learn = learner.learn

        def learn_and_look(node, features, happy):
            learn(node, features, happy)
            z, _, log_det = learner.matrices(node)
            error = learner.weights(node) - simulation.engine.server_of("device-1", node).preferences.weights
            fills.append(error @ z @ error / learner.gamma(log_det))

        learner.learn = learn_and_look

    def on_row(row):
        table[row.task - 1] = row.regret, row.happy

    simulation.run(on_row=on_row)
    if not theory:
        return table, None, None
    log_dets = [learner.matrices(node)[2] for node in simulation.scenario.node_names()]
    return table, max(fills), 4 * math.sqrt(learner.gamma(max(log_dets)) / (BETA * tasks) * sum(log_dets))


def spread(values):
    return "{:.3f} ± {:.3f}".format(*interval(list(values)))


def main():
    with ProcessPoolExecutor() as pool:

        def runs(seeds, tasks=2000, **policy):
            return list(pool.map(play, [policy] * len(seeds), seeds, [tasks] * len(seeds)))

        tables = {name: np.array([r[0] for r in runs(SEEDS, name=name)]) for name in ("toof", "greedy", "round-robin")}
        for name, table in tables.items():
            print(f"{name}: regret {spread(table[..., 0].mean(axis=1))}, happy {spread(table[..., 1].mean(axis=1))}")
        lead = (tables["toof"] - tables["greedy"]).cumsum(axis=1) * [-1, 1]
        print(f"TOOF beats greedy's regret on {(lead[:, -1, 0] > 0).sum()} of {len(SEEDS)} seeds")
        clear = lead.mean(axis=0) > t_quantile(len(SEEDS)) * lead.std(axis=0, ddof=1) / math.sqrt(len(SEEDS))
        for column, what in enumerate(("regret", "reward")):
            print(f"its lead in average {what} is clear from task {np.flatnonzero(~clear[:, column])[-1] + 2} on")

        for name in ("toof", "adaptive"):
            long = np.array([r[0][:, 0] for r in runs(LONG_SEEDS, LONG, name=name)])
            for end in (2000, 10_000, 30_000, LONG):
                print(f"{name} R({end}) {spread(long[:, :end].mean(axis=1))};", end=" ")
                print(f"over its last tenth {spread(long[:, end - end // 10 : end].mean(axis=1))}")

        for seeds, tasks in ((SEEDS, 2000), (LONG_SEEDS[:2], LONG)):
            table, fills, bounds = zip(*runs(seeds, tasks, name="toof", gamma="theory"), strict=True)
            print(
                f"gamma: theory, {tasks} tasks: the region always held in {sum(f <= 1 for f in fills)} of {len(seeds)}"
            )
            print(f"  the error used at most {max(fills):.2%} of γ; the bound is {np.mean(bounds):.1f}", end=", ")
            print(f"the real regret {spread(t[:, 0].mean() for t in table)}")


if __name__ == "__main__":
    main()
