"""The history as the charts need it. Its size is bounded, however long the run and however many the nodes."""

import json
import sqlite3
from typing import Any

from toof_monitor.recorder import Recorder
from toof_monitor.tally import Tally
from toof_shared.fields import node_order
from toof_shared.injection import describe_changes

_NAMED_NODES = 10
_MARKS = 60
_SUMS = ("start_s", "span_s", "bits", "happy", "scored", "regret", "p_best", "p_random")


def timeline(recorder: Recorder | None, *, whole: bool) -> dict[str, Any]:
    """Sums for each span of time, so that the page can average them as it likes."""
    if recorder is None or recorder.record is None:
        return {"points": None, "marks": []}
    tallies = list(recorder.history.whole if whole else recorder.history.recent)
    if not tallies:
        return {"points": None, "marks": []}
    shown, total = Tally().absorb(*tallies), recorder.history.closed
    named = sorted((node for node, _ in shown.nodes.most_common(_NAMED_NODES)), key=node_order)
    points: dict[str, Any] = {key: [round(getattr(tally, key), 2) for tally in tallies] for key in _SUMS}
    points["offered"] = [tally.nodes.total() for tally in tallies]
    points["nodes"] = {node: [tally.nodes[node] for tally in tallies] for node in named}
    for key, q in (("latency_p50_s", 0.5), ("latency_p95_s", 0.95)):
        points[key] = [(seconds := tally.quantile_s(q)) and float(f"{seconds:.3g}") for tally in tallies]
    return {
        "points": points,
        "before": {"scored": total.scored - shown.scored, "regret": total.regret - shown.regret},
        "marks": marks(recorder.record.db, tallies[0].start_s),
    }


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
        "SELECT time_s, what, value FROM notes WHERE time_s >= ? AND what NOT IN ('started', 'ended')"
        " ORDER BY seq DESC LIMIT ?",
        (since_s, _MARKS),
    )
    found += [{"start_s": at, "end_s": at, "text": f"{what} {value}".strip()} for at, what, value in notes]
    return sorted(found, key=lambda mark: mark["start_s"])[-_MARKS:]
