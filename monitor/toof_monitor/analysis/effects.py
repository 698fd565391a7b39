"""What an event did: the tasks that arrived before, during and after it. See docs/reference/dashboard.md."""

import math
import sqlite3
from collections.abc import Sequence
from itertools import accumulate
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from toof_monitor.analysis.events import Event
from toof_monitor.record.ranges import arrival_of, end_seq, ended_tasks, first_seq, first_task_from
from toof_shared.model.measures import MEASURES, Mean
from toof_shared.model.task_row import TaskRow

_AROUND_S = 30  # The usual length of the phases before and after.
_FEWEST, _MOST = 100, 5000  # Tasks in such a phase.
_SAME_TIME_S = 1  # Another event that is this close does not end a phase.
_LEAST_MOVE, _MOVE_ERRORS = 1 / 3, 3  # Work has moved if a share changes by this part, and by these standard errors.
_COLUMNS = ("task", "time_s", "device", "node", "outcome", "latency_s", "happy", "on_time")
_FIRST_DECISION = ("first_s", "first_node", "first_nodes")
_MEANS = ("mean_latency_s", "lost_rate", "happy_rate", "on_time_rate")


class _Task(NamedTuple):
    """Its first decision counts. A later one would hide that the policy still chose a node that had failed."""

    row: TaskRow
    decided_s: float | None
    went_to_target: bool
    could_go_to_target: bool


def effect_of(db: sqlite3.Connection, event: Event, events: Sequence[Event]) -> dict[str, Any]:
    """`events` are those around it. A phase in which no task has ended is None."""
    ranges = _phases(db, event, events)
    ended = {phase: _read(db, numbers, set(event.nodes)) for phase, numbers in ranges.items()}
    devices = set(event.devices)
    tasks = {phase: [task for task in ended[phase] if not devices or task.row.device in devices] for phase in ranges}
    phases = {phase: _figures(db, ranges[phase], tasks[phase], event) for phase in ranges}
    known = [phase for phase in phases.values() if phase]
    from_s, to_s = (known[0]["from_s"], known[-1]["to_s"]) if known else (0, 0)
    is_instant = event.end_s == event.start_s
    return event.as_json() | {
        "phases": phases,
        "pending": sum(len(ranges[phase]) - len(ended[phase]) for phase in ranges),
        "moved_after_s": _moved_after_s(tasks["before"], tasks["after" if is_instant else "during"], event.start_s),
        "moved_back_after_s": _moved_after_s(_later_half(tasks["during"]), tasks["after"], event.end_s or 0.0),
        "others": [each.id for each in events if each is not event and _overlaps(each, from_s, to_s)],
    }


def _phases(db: sqlite3.Connection, event: Event, events: Sequence[Event]) -> dict[str, range]:
    """Each phase's tasks, by number. The phases around the event stop at the next change that someone made."""
    start_s, end_s = event.start_s, math.inf if event.end_s is None else event.end_s
    changes_s = [time_s for each in events if each.kind != "node" for time_s in _times_s(each)]
    from_s = max([start_s - _AROUND_S, *(time_s for time_s in changes_s if time_s < start_s - _SAME_TIME_S)])
    to_s = min([end_s + _AROUND_S, *(time_s for time_s in changes_s if time_s > end_s + _SAME_TIME_S)])
    first, start, end, last, after_all = (first_task_from(db, t) for t in (from_s, start_s, end_s, to_s, math.inf))
    return {
        "before": range(max(1, start - _limited(start - first)), start),
        "during": range(start, min(end, start + _MOST)),
        "after": range(end, min(after_all, end + _limited(last - end))),
    }


def _limited(tasks: int) -> int:
    return min(max(tasks, _FEWEST), _MOST)


def _times_s(event: Event) -> list[float]:
    return [event.start_s] if event.end_s is None else [event.start_s, event.end_s]


def _overlaps(event: Event, from_s: float, to_s: float) -> bool:
    return any(from_s < time_s < to_s for time_s in _times_s(event))


def _read(db: sqlite3.Connection, numbers: range, targets: set[str]) -> list[_Task]:
    """Those of these tasks that have ended, in the order of arrival."""
    found = []
    first = first_seq(db, "arrivals", "task", numbers.start)
    end = end_seq(db, "outcomes") if numbers else 0
    for *values, decided_s, node, offered in ended_tasks(db, _COLUMNS + _FIRST_DECISION, first, end):
        if values[0] in numbers:
            row = TaskRow(**dict(zip(_COLUMNS, values, strict=True)))
            found.append(_Task(row, decided_s, node in targets, not targets.isdisjoint((offered or "").split())))
            if len(found) == len(numbers):
                break
    return sorted(found, key=lambda task: task.row.task)


def _figures(db: sqlite3.Connection, numbers: range, tasks: list[_Task], event: Event) -> dict[str, Any] | None:
    if not tasks:
        return None
    sent = [task for task in tasks if task.row.node and event.nodes]
    latencies_s = [task.row.latency_s for task in tasks if task.row.latency_s is not None]
    return {
        "from_s": arrival_of(db, numbers[0], "time_s")[0],
        "to_s": arrival_of(db, numbers[-1], "time_s")[0],
        "tasks": len(tasks),
        "share": fmean(task.went_to_target for task in sent) if sent else None,
        "on_offer_rate": fmean(task.could_go_to_target for task in sent) if sent else None,
        "latency_p95_s": float(np.percentile(latencies_s, 95)) if latencies_s else None,
        **{key: _mean(key, tasks) for key in _MEANS},
    }


def _mean(key: str, tasks: list[_Task]) -> float | None:
    rule = MEASURES[key].rule
    assert isinstance(rule, Mean)
    values = rule.values([task.row for task in tasks])
    return fmean(values) if values else None


def _later_half(tasks: list[_Task]) -> list[_Task]:
    return tasks[len(tasks) // 2 :]


def _moved_after_s(before: list[_Task], since: list[_Task], start_s: float) -> float | None:
    """How long the target's share stayed nearer to its old level than to its new one. None if it did not clearly move.

    The new level is that of the later half of the tasks. The change point is where their cumulative sum turns (CUSUM).
    """
    old = [task.went_to_target for task in before if task.row.node]
    since = [task for task in since if task.row.node]
    new = [task.went_to_target for task in _later_half(since)]
    if not (old and new):
        return None
    old_share, new_share, pooled = fmean(old), fmean(new), fmean(old + new)
    error = math.sqrt(pooled * (1 - pooled) * (1 / len(old) + 1 / len(new)))
    change = new_share - old_share
    if abs(change) <= max(_MOVE_ERRORS * error, _LEAST_MOVE * max(old_share, new_share)):
        return None
    halfway = (old_share + new_share) / 2
    sums = list(accumulate((change * (task.went_to_target - halfway) for task in since[:-1]), initial=0.0))
    return max(0.0, (since[sums.index(min(sums))].decided_s or 0.0) - start_s)
