"""Mean and p95 latency and the share on time, with one device and with many; and latency against device energy."""

import sys
import warnings
from pathlib import Path

from matplotlib.figure import Figure

import toof
from toof_task.policies.loading.building import BUILT_IN, LEARN_FROM_BITS

WORKLOAD = {"arrivals": "poisson", "deadline_s": "100ms"}
SLOWED = {f"helper-{n}": {"slowdown": {"choice": [1, 4], "period_s": "10s"}} for n in range(1, 6)}
CLOUD = {"cloud": {"cores": 16, "cpu_ghz": 4, "capacity": 200, "delay_s": "30ms", "link_mbps": 20}}
HEAVY = {"size_kb": {"lognormal": [4, 1.1]}}
BASE = {"extends": "demo", "workload": WORKLOAD, "rate": 100}
WORLDS = {
    "demo": BASE,
    "slowed": BASE | {"nodes": SLOWED},
    "cloud": BASE | {"nodes": CLOUD, "rate": 200},
    "both, heavy tails": BASE | {"nodes": SLOWED | CLOUD, "rate": 150, "workload": WORKLOAD | HEAVY},
    "stale": BASE | {"defaults": {"delay_s": "25ms"}},
    "vehicles": {"extends": "vehicles"},
    "long links": BASE | {"defaults": {"delay_s": "60ms"}},
}
PHONES, HERD = {"extends": "phones", "warmup_s": 3}, {"extends": "herd", "warmup_s": 3}
BY_TURNS = {f"helper-{n}": {"slowdown": {"choice": [1, 4], "period_s": "10s"}} for n in (2, 4, 6, 8, 10)}
CROWDS = {
    "phones": PHONES,
    "shared cell": PHONES | {"uplink": "shared", "defaults": {"link_mbps": 100}},
    **{f"herd, {every}": HERD | {"defaults": {"refresh_s": every}} for every in ("0ms", "50ms", "200ms", "1s")},
    "herd, slowed": HERD | {"rate": 7.5, "nodes": BY_TURNS},
}
# The bandits are far behind with one device, and have less to learn from among many.
IN_CROWDS = [name for name in BUILT_IN if name not in (*LEARN_FROM_BITS, "discounted-ucb", "alto")]
SEEDS, TASKS = 4, 3000


def table(worlds, policies, cell, tasks):
    """Keeping every task at home is no rival in these worlds."""
    policies = [name for name in policies if name != "all-local"]
    results = [
        toof.compare(world, policies=policies, seeds=SEEDS, tasks=tasks)["policies"] for world in worlds.values()
    ]
    print("| policy | " + " | ".join(worlds) + " |")
    for name in policies:
        print(f"| `{name}` | {' | '.join(cell(result[name]) for result in results)} |")
    means = [{name: summary["mean_latency_s"] for name, summary in result.items()} for result in results]
    print("| `fastest` ÷ best other | " + " | ".join(f"{m.pop('fastest') / min(m.values()):.2f}" for m in means) + " |")


def lost(summary):
    return f" ({summary['lost_rate']:.2%} lost)" if summary["lost_rate"] else ""


def worlds():
    def cell(summary):
        figures = 1000 * summary["mean_latency_s"], 1000 * summary["latency_p95_s"], 100 * summary["on_time_rate"]
        return " / ".join(f"{figure:.0f}" for figure in figures) + lost(summary)

    table(WORLDS, BUILT_IN, cell, TASKS)


def crowds():
    table(CROWDS, IN_CROWDS, lambda summary: f"{1000 * summary['mean_latency_s']:,.0f}{lost(summary)}", tasks=5000)


def energy(prices=(0, 2, 5, 10, 20, 50, 200)):
    """Writes docs/images/latency-energy.png."""
    sweep = {"policy.joule_s": prices}
    cases = toof.compare(WORLDS["demo"], policies=["fastest"], seeds=SEEDS, tasks=TASKS, sweep=sweep)["policies"]
    points = [(1000 * case["mean_device_energy_j"], 1000 * case["mean_latency_s"]) for case in cases.values()]
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="Device energy a task, mJ", ylabel="Mean latency, ms", title="fastest, by joule_s")
    axes.plot(*zip(*points, strict=True), marker="o")
    for price, point in zip(prices, points, strict=True):
        axes.annotate(f"{price}", point, xytext=(5, 5), textcoords="offset points")
        print(f"joule_s {price}: {point[0]:.2f} mJ, {point[1]:.1f} ms")
    axes.grid(alpha=0.25)
    axes.margins(0.08)
    figure.savefig(Path(__file__).parents[1] / "docs/images/latency-energy.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", toof.ToofWarning)  # The learners of bits see the cloud's speed clipped.
    for part in (worlds, crowds, energy):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
