"""Mean and p95 latency and the share on time, for every policy in six worlds; and latency against device energy."""

import sys
import warnings
from pathlib import Path

from matplotlib.figure import Figure

import toof
from toof_task.policies import BUILT_IN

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
}
SEEDS, TASKS = 4, 3000


def worlds():
    results = [toof.compare(world, policies=list(BUILT_IN), seeds=SEEDS, tasks=TASKS) for world in WORLDS.values()]
    print("| policy | " + " | ".join(WORLDS) + " |")
    for name in BUILT_IN:
        cells = [
            f"{1000 * s['mean_latency_s']:.0f} / {1000 * s['latency_p95_s']:.0f} / {100 * s['on_time_rate']:.0f}"
            + (f" ({s['lost_rate']:.1%} lost)" if s["lost_rate"] else "")
            for s in (result["policies"][name] for result in results)
        ]
        print(f"| `{name}` | {' | '.join(cells)} |")
    means = [{name: s["mean_latency_s"] for name, s in result["policies"].items()} for result in results]
    print("| `fastest` ÷ best other | " + " | ".join(f"{m.pop('fastest') / min(m.values()):.2f}" for m in means) + " |")


def energy(prices=(0, 2, 5, 10, 20, 50, 200)):
    """Writes docs/latency-energy.png."""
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
    figure.savefig(Path(__file__).parents[1] / "docs/latency-energy.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", toof.ToofWarning)  # The learners of bits see the cloud's speed clipped.
    for part in (worlds, energy):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
