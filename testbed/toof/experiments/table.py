"""A comparison's table, as both the terminal and the report show it."""

import re
from typing import Any

LEGEND = (
    "Means over seeds ± 95% intervals. Δ is paired by seed, against the first policy. Latency and energy leave out "
    "lost tasks, which were rejected or failed. Scored: the tasks of a run that regret is over."
)


def cells(policies: dict[str, dict[str, Any]], *, with_energy: bool) -> list[list[str]]:
    """The header, then a row for each case. A column with nothing in it is left out."""
    rows = [_row(label, summary, with_energy) for label, summary in policies.items()]
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    return [names, *([row[name] for name in names] for row in rows)]


def short(label: str) -> str:
    """Without the folders of any file that it names."""
    return re.sub(r"[^\s=(]*/", "", label)


def _row(label: str, summary: dict[str, Any], with_energy: bool) -> dict[str, str]:
    def mean(key: str, scale: float, digits: int) -> str:
        return _spread(summary[key], summary["ci95"][key], scale, digits)

    def change(key: str, scale: float, digits: int) -> str:
        difference = summary["difference"][key]
        if summary["baseline"] == label or difference["mean"] is None:
            return ""
        return _spread(difference["mean"], difference["ci95"], scale, digits, "+")

    return {
        "policy": label,
        "regret": mean("mean_regret", 1, 3),
        "Δ regret": change("mean_regret", 1, 3),
        "happy %": mean("happy_rate", 100, 1),
        "Δ happy": change("happy_rate", 100, 1),
        "mean ms": mean("mean_latency_s", 1000, 0),
        "p95 ms": mean("latency_p95_s", 1000, 0),
        "on time %": "" if summary["on_time_rate"] is None else mean("on_time_rate", 100, 1),
        "mJ": mean("mean_energy_j", 1000, 1) if with_energy else "",
        "device mJ": mean("mean_device_energy_j", 1000, 2) if with_energy else "",
        "lost %": f"{100 * summary['lost_rate']:.1f}",
        "scored": f"{summary['scored']:.0f}",
    }


def _spread(mean: float | None, half: float | None, scale: float, digits: int, sign: str = "") -> str:
    if mean is None:
        return "unknown"
    return f"{scale * mean:{sign}.{digits}f}" + ("" if half is None else f"±{scale * half:.{digits}f}")
