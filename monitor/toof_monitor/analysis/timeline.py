"""The history as the charts need it. Its size is bounded, however long the run and however many the nodes."""

import json
import sqlite3
from typing import Any

from toof_monitor.record.recorder import Recorder
from toof_monitor.record.sums import RELEASED_NAMES, Sums
from toof_shared.scenario.fields import node_order
from toof_shared.scenario.injection import describe_changes

_NAMED_NODES = 10
_MARKS = 60
_ALWAYS_CHARTED = ("happy_rate", "mean_regret", "optimal_happy_rate", "random_happy_rate")


def timeline(recorder: Recorder | None, *, whole: bool) -> dict[str, Any]:
    """Sums for each span of time, so that the page can average them as it likes."""
    if recorder is None or recorder.record is None:
        return {"points": None, "marks": []}
    spans = list(recorder.history.whole if whole else recorder.history.recent)
    if not spans:
        return {"points": None, "marks": []}
    shown, total = Sums().merge(*spans), recorder.history.closed
    named = sorted((node for node, _ in shown.nodes.most_common(_NAMED_NODES)), key=node_order)
    charted = [*_ALWAYS_CHARTED]
    if total.counts["on_time_rate"]:
        charted.append("on_time_rate")
    if recorder.scenario and recorder.scenario.sets_energy:
        charted += ["mean_energy_j", "mean_device_energy_j"]
    points: dict[str, Any] = {"start_s": [sums.start_s for sums in spans], "span_s": [sums.span_s for sums in spans]}
    for key in charted:
        total_name, count_name = RELEASED_NAMES[key]
        points[total_name] = [_rounded(sums.totals[key]) for sums in spans]
        points[count_name] = [sums.counts[key] for sums in spans]
    points["offered"] = [sums.nodes.total() for sums in spans]
    points["nodes"] = {node: [sums.nodes[node] for sums in spans] for node in named}
    for key, q in (("latency_p50_s", 0.5), ("latency_p95_s", 0.95)):
        quantiles_s = [sums.quantile_s(q) for sums in spans]
        points[key] = [None if seconds is None else float(f"{seconds:.3g}") for seconds in quantiles_s]
    return {
        "points": points,
        "before": {
            "scored": total.counts["mean_regret"] - shown.counts["mean_regret"],
            "regret": total.totals["mean_regret"] - shown.totals["mean_regret"],
        },
        "marks": marks(recorder.record.db, spans[0].start_s),
    }


def _rounded(total: float) -> float:
    """To keep the JSON short. A count stays exact."""
    return total if isinstance(total, int) else float(f"{total:.4g}")


def marks(db: sqlite3.Connection, since_s: float = 0.0) -> list[dict[str, Any]]:
    """The latest injections and changes to the run. An injection on many nodes is one mark."""
    injections = db.execute(
        "SELECT min(start_s), max(end_s), min(node), count(*), changes FROM injections GROUP BY id"
        " HAVING coalesce(max(end_s), :since) >= :since ORDER BY 1 DESC LIMIT :most",
        {"since": since_s, "most": _MARKS},
    )
    found = [
        {
            "start_s": start_s,
            "end_s": end_s,
            "text": f"{node if count == 1 else f'{count} nodes'}: {describe_changes(json.loads(changes))}",
        }
        for start_s, end_s, node, count, changes in injections
    ]
    notes = db.execute(
        "SELECT time_s, what, value, device FROM notes WHERE time_s >= ?"
        " AND what NOT IN ('started', 'ended', 'failing', 'tally') ORDER BY seq DESC LIMIT ?",
        (since_s, _MARKS),
    )
    for at_s, what, value, device in notes:
        whose = f"{device}: " if device else ""
        found.append({"start_s": at_s, "end_s": at_s, "text": f"{whose}{what} {value}".strip()})
    return sorted(found, key=lambda mark: mark["start_s"])[-_MARKS:]
