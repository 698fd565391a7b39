"""A comparison's table, as both the terminal and the report show it."""

from typing import Any

HEADER = ("policy", "regret", "Δ regret", "happy %", "Δ happy", "p95 ms", "lost %", "scored")
LEGEND = (
    "Means over seeds ± 95% intervals. Δ is paired by seed, against the first policy. Latency leaves out lost tasks, "
    "which were rejected or failed. Scored: the tasks of a run that regret is over."
)


def rows(policies: dict[str, dict[str, Any]]) -> list[list[str]]:
    table = []
    for label, summary in policies.items():
        cells = [label]
        for key, scale, digits in (("mean_regret", 1, 3), ("happy_rate", 100, 1)):
            difference = summary["difference"][key]
            cells.append(_spread(summary[key], summary["ci95"][key], scale, digits))
            cells.append(
                ""
                if summary["baseline"] == label
                else _spread(difference["mean"], difference["ci95"], scale, digits, "+")
            )
        cells.append(_spread(summary["latency_p95_s"], summary["ci95"]["latency_p95_s"], 1000, 0))
        table.append([*cells, f"{100 * summary['lost_rate']:.1f}", f"{summary['scored']:.0f}"])
    return table


def _spread(mean: float | None, half: float | None, scale: float, digits: int, sign: str = "") -> str:
    if mean is None:
        return "unknown"
    return f"{scale * mean:{sign}.{digits}f}" + ("" if half is None else f"±{scale * half:.{digits}f}")
