"""Measures of the user's own: functions from a task's row to a number, of which a summary gives the means."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, SupportsFloat

from toof_shared.errors import InputError, ToofError
from toof_shared.files import plugins
from toof_shared.model.latency import rounding_s
from toof_shared.model.measures import MEASURES, Measure
from toof_shared.model.task_row import COLUMNS, TaskRow, column_of_extra
from toof_shared.scenario.recorded import RecordedScenario

MeasureFunctions = Mapping[str, Callable[[dict[str, Any]], Any]]  # By name.


def measure_of(name: str) -> Measure:
    return Measure(f"mean_{name}", label=name, rule=None, better=None, digits=0)


def load(measures: Mapping[str, Any] | None) -> MeasureFunctions:
    """Checks `measures`, whose values are functions or references such as `mine.py:cost`."""
    if not isinstance(measures or {}, Mapping):
        raise InputError(f"measures: expected a dict such as {{'cost': cost}}, got {measures!r:.60}")
    functions = {}
    for name, given in (measures or {}).items():
        if not (isinstance(name, str) and re.fullmatch(r"\w{1,64}", name)):
            raise InputError(f"measures: a name is 1 to 64 letters, digits and _, got {name!r:.80}")
        if name in MEASURES or measure_of(name).key in MEASURES:
            raise InputError(f"measures: {name!r} is the name of a built-in measure; choose another")
        functions[name] = plugins.load(given, fresh=True) if isinstance(given, str) else given
        if not callable(functions[name]):
            raise InputError(f"measures: expected a function for {name!r}, got {given!r:.60}")
    return functions


def from_flags(references: Iterable[str] | None) -> dict[str, str]:
    """Each measure takes the name of its function."""
    measures = {}
    for reference in references or ():
        name = reference.rpartition(":")[2]
        if name == reference or name in measures:
            raise InputError(f"--measure: expected file.py:function with each name once, got {reference!r}")
        measures[name] = reference
    return measures


class OwnMeasures:
    """Their means over one run and over each of its groups, without the tasks of the warm-up."""

    def __init__(self, functions: MeasureFunctions, scenario: RecordedScenario, extras: Iterable[str] = ()) -> None:
        """`extras` are the names that any node reports."""
        self._functions, self._scenario, self._extras = functions, scenario, sorted(extras)
        self._totals: dict[tuple[str, str | None], float] = {}  # By name and group. The group None is the whole run.
        self._counts: Counter[tuple[str, str | None]] = Counter()

    def add_row(self, row: TaskRow) -> None:
        columns = {name: getattr(row, name) for name in COLUMNS}
        self.add(columns | {column_of_extra(name): (row.extras or {}).get(name) for name in self._extras})

    def add(self, task: dict[str, Any]) -> None:
        """`task` has the export's columns."""
        if task["time_s"] + rounding_s(task["time_s"]) < self._scenario.warmup_s:
            return
        for name in self._functions:
            value = self._value(name, task)
            if value is not None:
                for key in {(name, None), (name, self._scenario.groups.group_of.get(task["device"]))}:
                    self._totals[key] = self._totals.get(key, 0.0) + value
                    self._counts[key] += 1

    def added_to(self, summary: dict[str, Any]) -> dict[str, Any]:
        groups = {group: figures | self._means(group) for group, figures in summary.get("devices", {}).items()}
        return summary | self._means(None) | {"devices": groups}

    def _means(self, group: str | None) -> dict[str, float | None]:
        means: dict[str, float | None] = {}
        for name in self._functions:
            count = self._counts[name, group]
            means[measure_of(name).key] = self._totals[name, group] / count if count else None
        return means

    def _value(self, name: str, task: dict[str, Any]) -> float | None:
        function = self._functions[name]
        try:
            value = function(dict(task))
        except Exception as error:
            cause = plugins.describe_error(error)
            raise ToofError(f"measure {name!r} failed on {_described(task)}: {cause}") from error
        if value is None:
            return None
        if isinstance(value, SupportsFloat) and not getattr(value, "shape", ()) and math.isfinite(value):
            return float(value)
        raise ToofError(
            f"measure {name!r}{plugins.place_of(function)} returned {value!r:.60} for {_described(task)}; expected a "
            "finite number, or None to leave the task out"
        )


def _described(task: Mapping[str, Any]) -> str:
    """A measure most often fails on a lost task, which has no latency."""
    return f"task {task['task']} ({task['cause'] or task['outcome']})"
