"""A finished run at any time of it, in the forms that the dashboard gets from a live monitor."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from toof_monitor.analysis import decisions
from toof_monitor.analysis.events import events_near
from toof_monitor.analysis.recent import MOST_GROUPS, RECENT_S, group_figures
from toof_monitor.analysis.series import Series
from toof_monitor.analysis.timeline import timeline
from toof_monitor.record.by_group import ByGroup
from toof_monitor.record.history import POINTS, History
from toof_monitor.record.ranges import arrival_of, ended_tasks, first_task_from, last_time_s, seq_after
from toof_monitor.record.reading import read_summary
from toof_monitor.record.recorder import Recorder
from toof_monitor.record.sums import Sums
from toof_monitor.record.tables import FORMAT, find_record, read_meta
from toof_shared.files import store
from toof_shared.model.features import sigmoid
from toof_shared.model.latency import MEAN_PARTS
from toof_shared.model.task_row import COLUMNS, TaskRow
from toof_shared.protocol.entries import SAMPLED_FIELDS, Note
from toof_shared.scenario.fields import LOCAL, node_order

_MOST_CHARTED = 20_000  # Tasks. A chart of the last two minutes is cut short beyond that.
_ROW_COLUMNS = (*COLUMNS, "stale_s")
_LAST_STATES = "SELECT node, state, max(seq) FROM node_changes WHERE seq < ? GROUP BY node"


class FinishedRun:
    """It only reads the record. The summary is always that of the whole run, and all else is as it was at `time_s`."""

    def __init__(self, where: Path) -> None:
        read_summary(where)  # It refuses a record that is empty.
        self.path = find_record(where)
        self.db = store.open_to_read(self.path, FORMAT)
        with store.guarded(self.path):
            self.recorder = Recorder(read_meta(self.db, "run"), None, lambda *_: None)
            self.end_s = last_time_s(self.db)
        self.recorder.resume(self.db, self.path)
        assert self.recorder.scenario
        self.scenario = self.recorder.scenario
        self.series = Series()
        self._summary = self.recorder.summary()

    def read(self) -> Iterator[float]:
        """Goes through all the tasks once, for the charts of nodes and groups. Yields the share that is done."""
        while (done := self.series.catch_up(self.db, self.scenario.groups)) < 1:
            yield done

    def state(self, time_s: float) -> dict[str, Any]:
        groups, by_group = self.scenario.groups, self._policies_at(time_s)
        recent, recent_by_group = Sums(), defaultdict[str, Sums](Sums)
        rows = [row for row, _ in self._rows(time_s - RECENT_S, time_s)]
        recent.add(*rows)
        for group, members in by_group.split(rows).items():
            recent_by_group[group].add(*members)
        arrived = first_task_from(self.db, time_s) - first_task_from(self.db, time_s - RECENT_S)
        devices = {
            group: figures
            | {
                "policy": by_group.policy_of([group]),
                "recent": group_figures(recent_by_group[group] if by_group.several else recent),
            }
            for group, figures in islice(self._summary["devices"].items(), MOST_GROUPS)
        }
        end = seq_after(self.db, "offers", time_s)
        events = events_near(self.db, groups, time_s)
        active = [event for event in events if event.kind == "injection" and event.is_active(time_s)]
        return self._summary | {
            "run": self.recorder.run,
            "state": "recorded",
            "time_s": time_s,
            "end_s": self.end_s,
            "policy": by_group.run_policy(),
            "aims": decisions.aims(self.db, of_several_groups=bool(by_group.several), end=end),
            "rate_held": arrived / min(time_s, RECENT_S) if time_s else 0.0,
            "recent": recent.summary(),
            "nodes": self._nodes(time_s),
            "latency_parts": MEAN_PARTS,
            "devices": devices,
            "device_count": len(groups.group_of),
            "has_devices": groups.are_declared,
            "injections": [{"id": event.id, "node": node} for event in active for node in event.nodes],
        }

    def timeline(self, time_s: float, *, whole: bool) -> dict[str, Any]:
        if whole:
            return timeline(self.recorder.history, self.scenario, whole=True)
        oldest = arrival_of(self.db, max(1, first_task_from(self.db, time_s) - _MOST_CHARTED), "time_s")
        history = History()
        history.add(self._rows(int(max(time_s - POINTS, oldest[0] if oldest else 0)), time_s))
        return timeline(history, self.scenario, whole=False) | {"before": None}

    def close(self) -> None:
        self.db.close()

    def _rows(self, from_s: float, to_s: float) -> Iterator[tuple[TaskRow, float]]:
        """The tasks that ended in this time, each with the time of its end."""
        first, end = seq_after(self.db, "outcomes", from_s), seq_after(self.db, "outcomes", to_s)
        for *values, truths, ended_s in ended_tasks(self.db, [*_ROW_COLUMNS, "truths", "ended_s"], first, end):
            row = TaskRow(**dict(zip(_ROW_COLUMNS, values, strict=True)), timeout_s=self.scenario.timeout_s)
            if truths:
                chances = sigmoid(np.frombuffer(truths, "<f4"), np.tanh).tolist()
                row.p_best, row.p_random = max(chances), sum(chances) / len(chances)
            yield row, ended_s

    def _policies_at(self, time_s: float) -> ByGroup:
        by_group = ByGroup(self.scenario)
        query = "SELECT time_s, what, value, device FROM notes WHERE what = 'policy' AND time_s <= ? ORDER BY seq"
        for note in self.db.execute(query, (time_s,)):
            by_group.switch(Note(*note))
        return by_group

    def _nodes(self, time_s: float) -> dict[str, dict[str, Any]]:
        """As of the last sample. What the record lacks is None, and before format 4 it has no samples."""
        offloaded = self.recorder.history.total().nodes
        rows = self.db.execute(_LAST_STATES, (seq_after(self.db, "node_changes", time_s),))
        states = {node: state for node, state, _ in rows}
        sample = _last_sample(self.db, time_s)
        nodes = {}
        for name in sorted({*offloaded, *states}, key=node_order):
            state = states.get(name, "not joined" if states and name != LOCAL else "not recorded")
            values = sample.get(name) if state == "online" else None
            node = dict(zip(SAMPLED_FIELDS, values, strict=True)) if values else dict.fromkeys(SAMPLED_FIELDS)
            nodes[name] = node | {
                "state": "full" if node["room"] == 0 else state,
                "online": state in ("online", "not recorded"),
                "offloaded": offloaded[name],
                "cqi_by_distance": self.scenario.groups.are_declared and self.scenario.has_position(name),
            }
        return nodes


def _last_sample(db: sqlite3.Connection, time_s: float) -> dict[str, list[float]]:
    query = "SELECT nodes FROM node_samples WHERE seq < ? ORDER BY seq DESC LIMIT 1"
    row = db.execute(query, (seq_after(db, "node_samples", time_s),)).fetchone()
    return json.loads(row[0]) if row else {}
