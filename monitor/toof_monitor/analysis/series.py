"""Each node's and each group's figures over time.

They are worked out from the record when they are first asked for, and kept by the second in a temporary file. So they
cost nothing until then, take no memory, and need no place in the record.
"""

import json
import math
import sqlite3
import weakref
from typing import Any, Literal

from toof_monitor.record.history import POINTS
from toof_monitor.record.ranges import CHUNK, end_seq, ended_tasks, first_seq
from toof_shared.scenario.groups import Groups

# Each column of a task, with the names of its total and its count, which are those of the run's own timeline.
_SUMMED = {
    "latency_s": ("latency_s", "done"),
    "queue_length": ("queue_length", "offered"),
    "happy": ("happy", "bits"),
    "regret": ("regret", "scored"),
    "on_time": ("on_time", "deadlines"),
}
_SUMS = [name for pair in _SUMMED.values() for name in pair]
_SCHEMA = f"""
CREATE TABLE seconds (kind, name, second, slowest_s, {", ".join(_SUMS)}, PRIMARY KEY (kind, name, second)) WITHOUT ROWID
"""
_TOTALS_AND_COUNTS = ", ".join(f"coalesce(?{at}, 0), ?{at} IS NOT NULL" for at in range(4, 4 + len(_SUMMED)))
_ADD = f"""
INSERT INTO seconds VALUES (?1, ?2, ?3, coalesce(?4, 0), {_TOTALS_AND_COUNTS})
ON CONFLICT (kind, name, second) DO UPDATE
SET slowest_s = max(slowest_s, excluded.slowest_s), {", ".join(f"{name} = {name} + excluded.{name}" for name in _SUMS)}
"""
_POINTS = f"""
SELECT (second - :start) / :step, max(slowest_s), {", ".join(f"sum({name})" for name in _SUMS)} FROM seconds
WHERE kind = :kind AND name = :name AND second >= :start AND second < :stop GROUP BY 1
"""


class Series:
    """Of one run. A task counts in the second in which it ended."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)
        weakref.finalize(self, self._db.close)
        self._db.execute(_SCHEMA)
        self._next = 0  # The `seq` from which outcomes are still to be added.

    def catch_up(self, db: sqlite3.Connection, groups: Groups) -> float:
        """Adds the record's next tasks, which takes a moment only. Returns the share that is done, which ends at 1."""
        last = end_seq(db, "outcomes")
        end = min(last, self._next + CHUNK)
        group_of = groups.group_of if len(groups.members) > 1 else {}
        rows = []
        for ended_s, node, device, *values in ended_tasks(db, ["ended_s", "node", "device", *_SUMMED], self._next, end):
            if node:
                rows.append(("node", node, int(ended_s), *values))
            if device in group_of:
                rows.append(("group", group_of[device], int(ended_s), *values))
        with self._db:
            self._db.executemany(_ADD, rows)
        self._next = end
        return end / last if last else 1.0

    def points(self, kind: Literal["node", "group"], name: str, starts_s: range) -> dict[str, list[Any]]:
        """Totals and counts for each span, and the longest latency in it."""
        points: dict[str, list[Any]] = {key: [0] * len(starts_s) for key in ("slowest_s", *_SUMS)}
        asked = {"kind": kind, "name": name, "start": starts_s.start, "stop": starts_s.stop, "step": starts_s.step}
        for at, *sums in self._db.execute(_POINTS, asked):
            for values, value in zip(points.values(), sums, strict=True):
                values[at] = value if isinstance(value, int) else float(f"{value:.4g}")
        return {"start_s": list(starts_s), "span_s": [starts_s.step] * len(starts_s), **points}


def spans_up_to(time_s: float, *, whole: bool) -> range:
    """The starts of at most `POINTS` equal spans of whole seconds: of the last two minutes, or of the whole run."""
    stop = int(time_s) + 1
    return range(0, stop, math.ceil(stop / POINTS)) if whole else range(max(0, stop - POINTS), stop)


def sampled_queue(db: sqlite3.Connection, node: str, starts_s: range) -> list[int | None]:
    """The node's queue length in the first sample of each span. None if there is no sample, or the node was away."""
    query = "SELECT time_s, json_extract(nodes, ?) FROM node_samples WHERE seq >= ? ORDER BY seq LIMIT 1"
    lengths = []
    for start_s in starts_s:
        row = db.execute(
            query, (f"$.{json.dumps(node)}[0]", first_seq(db, "node_samples", "time_s", start_s))
        ).fetchone()
        lengths.append(row[1] if row and row[0] < start_s + starts_s.step else None)
    return lengths
