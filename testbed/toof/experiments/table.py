"""A comparison's table, as both the terminal and the report show it."""

import re
from typing import Any

from toof_shared.model.latency import MEAN_PARTS

LEGEND = (
    "Means over seeds ± 95% intervals. Δ is paired by seed, against the first policy. Latency leaves out lost "
    "tasks, which were rejected or failed. Scored: the tasks of a run that regret is over."
)


def cells(comparison: dict[str, Any]) -> list[list[str]]:
    """The header, then a row for each case. What the policies aim at comes first, and an empty column is left out."""
    aim, with_energy = comparison["aim"], comparison["shows_energy"]
    rows = [_row(label, summary, aim, with_energy) for label, summary in comparison["policies"].items()]
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    return [names, *([row[name] for name in names] for row in rows)]


def latency_cells(policies: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Likewise, for where the mean latency went. It has no rows if no case knows that."""
    cases = {label: case for label, case in policies.items() if case["mean_service_s"] is not None}
    keys = [key for key in MEAN_PARTS if any(case[key] for case in cases.values())]
    rows = [[label, *(_spread(case[key], None, 1000, 1) for key in keys)] for label, case in cases.items()]
    return [["mean ms", *(MEAN_PARTS[key] for key in keys)], *rows] if rows else []


def loss_cells(policies: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Likewise, for the tasks that a run lost to each cause."""
    causes = sorted({cause for case in policies.values() for cause in case["lost_by_cause"]})
    rows = [
        [label, *(f"{case['lost_by_cause'].get(cause, 0) / case['seeds']:.1f}" for cause in causes)]
        for label, case in policies.items()
    ]
    return [["lost a run", *causes], *rows] if causes else []


def group_cells(policies: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Likewise, for each group of devices. It has no rows where there is just one."""
    if all(len(case["devices"]) < 2 for case in policies.values()):
        return []
    rows = [_group_row(label, *group) for label, case in policies.items() for group in case["devices"].items()]
    names = [name for name in rows[0] if any(row[name] for row in rows)]
    return [names, *([row[name] for name in names] for row in rows)]


def _group_row(label: str, group: str, own: dict[str, Any]) -> dict[str, str]:
    def mean(key: str, scale: float, digits: int) -> str:
        return "" if own[key] is None else _spread(own[key], own["ci95"][key], scale, digits)

    return {
        "by group": label,
        "group": group,
        "devices": f"{own['count']:,}",
        "own policy": short(own["policy"] or ""),
        "mean ms": mean("mean_latency_s", 1000, 0),
        "p95 ms": mean("latency_p95_s", 1000, 0),
        "on time %": mean("on_time_rate", 100, 1),
        "lost %": mean("lost_rate", 100, 1),
        "radio %": mean("radio_busy", 100, 0),
        "happy %": mean("happy_rate", 100, 1),
    }


def short(label: str) -> str:
    """Without the folders of any file that it names."""
    return re.sub(r"[^\s=(]*/", "", label)


def _row(label: str, summary: dict[str, Any], aim: str, with_energy: bool) -> dict[str, str]:
    def mean(key: str, scale: float, digits: int) -> str:
        return _spread(summary[key], summary["ci95"][key], scale, digits)

    def change(key: str, scale: float, digits: int) -> str:
        difference = summary["difference"][key]
        if summary["baseline"] == label or difference["mean"] is None:
            return ""
        return _spread(difference["mean"], difference["ci95"], scale, digits, "+")

    has_deadlines = summary["on_time_rate"] is not None
    of_bits = {
        "regret": mean("mean_regret", 1, 3),
        "Δ regret": change("mean_regret", 1, 3),
        "happy %": mean("happy_rate", 100, 1),
        "Δ happy": change("happy_rate", 100, 1),
    }
    of_latency = {
        "mean ms": mean("mean_latency_s", 1000, 0),
        "Δ ms": change("mean_latency_s", 1000, 1),
        "p95 ms": mean("latency_p95_s", 1000, 0),
        "on time %": mean("on_time_rate", 100, 1) if has_deadlines else "",
        "Δ on time": change("on_time_rate", 100, 1),
        "mJ": mean("mean_energy_j", 1000, 1) if with_energy else "",
        "device mJ": mean("mean_device_energy_j", 1000, 2) if with_energy else "",
        "radio %": "" if summary["radio_busy"] is None else mean("radio_busy", 100, 0),
        "lost %": _spread(summary["lost_rate"], None, 100, 1),
    }
    measures = of_latency | of_bits if aim == "latency" else of_bits | of_latency
    return {"policy": label, **measures, "scored": f"{summary['scored']:.0f}"}


def _spread(mean: float | None, half: float | None, scale: float, digits: int, sign: str = "") -> str:
    if mean is None:
        return "unknown"
    return f"{scale * mean:{sign}.{digits}f}" + ("" if half is None else f"±{scale * half:.{digits}f}")
