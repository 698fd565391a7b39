"""The measures of a run. Summaries, groups, intervals, tables, CSV files, figures and /metrics follow this table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Literal, NamedTuple

from toof_shared.model.latency import FIRST_PARTS, PARTS
from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.fields import LOCAL

TaskValue = Callable[[TaskRow], float | None]  # None leaves the task out.


class Mean(NamedTuple):
    """The mean of a value over the tasks."""

    of: TaskValue
    is_part: bool = False  # Only over the tasks that have every part, so that the means add up to the mean latency.

    def values(self, rows: Sequence[TaskRow]) -> list[float]:
        if self.is_part:
            rows = [row for row in rows if row.other_s is not None]
        return [value for value in map(self.of, rows) if value is not None]


class PerSecond(NamedTuple):
    """The sum of a value over the tasks that ended while tasks arrived, divided by that time."""

    of: TaskValue


class Fairness(NamedTuple):
    """Jain's index over the devices' means of a value."""

    of: TaskValue


class LatencyQuantile(NamedTuple):
    """Of the tasks that were done."""

    share: float


@dataclass(frozen=True)
class Measure:
    """One number that describes a run, or a group of its devices."""

    key: str
    label: str
    rule: Mean | PerSecond | Fairness | LatencyQuantile | None  # None: it does not follow from rows.
    unit: str = ""  # As tables and figures show it. A summary holds seconds, joules and shares of 1.
    better: Literal["lower", "higher"] | None = "lower"
    digits: int = 1  # The fewest that a table shows after the decimal point.

    @property
    def scale(self) -> float:
        """From a summary's value to the `unit`."""
        return {"%": 100, "ms": 1000, "mJ": 1000}.get(self.unit, 1)

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


def _mean_of(field: str) -> Mean:
    return Mean(attrgetter(field))


def _part(field: str) -> Measure:
    return Measure(f"mean_{field}", PARTS[field].capitalize(), _mean_part(field), "ms")


def _mean_part(field: str) -> Mean:
    return Mean(attrgetter(field), is_part=True)


def _latency_with_lost_s(row: TaskRow) -> float:
    """A lost task counts as its deadline, or as the timeout if it has none."""
    if row.latency_s is not None:
        return row.latency_s
    return row.timeout_s if row.deadline_s is None else row.deadline_s


def _is_offloaded(row: TaskRow) -> bool | None:
    return None if row.node is None else row.node != LOCAL


_TABLE = [
    Measure("happy_rate", "Happy", _mean_of("happy"), "%", better="higher"),
    Measure("mean_regret", "Regret", _mean_of("regret"), digits=3),
    Measure("optimal_happy_rate", "Happy, best node", _mean_of("p_best"), "%", better=None),
    Measure("random_happy_rate", "Happy, random node", _mean_of("p_random"), "%", better=None),
    Measure("mean_latency_s", "Mean latency", _mean_of("latency_s"), "ms"),
    Measure("latency_p50_s", "Median latency", LatencyQuantile(0.5), "ms"),
    Measure("latency_p95_s", "p95 latency", LatencyQuantile(0.95), "ms"),
    Measure("mean_queue_length", "Queue at the chosen node", _mean_of("queue_length"), digits=2),
    Measure("lost_rate", "Lost", Mean(lambda row: row.outcome != "done"), "%"),
    Measure("on_time_rate", "On time", _mean_of("on_time"), "%", better="higher"),
    Measure("mean_energy_j", "Total energy", _mean_of("energy_j"), "mJ"),
    Measure("mean_device_energy_j", "Device energy", _mean_of("device_energy_j"), "mJ", digits=2),
    *map(_part, FIRST_PARTS),
    Measure("mean_spared_s", "Radio wait left out", _mean_part("spared_s"), "ms", better=None),
    Measure("radio_busy", "Radio busy", None, "%", better=None),
    Measure("own_lost_rate", "Background tasks lost", None, "%"),
    Measure("mean_staleness_s", "Age of the status", _mean_of("stale_s"), "ms"),
    Measure("latency_p99_s", "p99 latency", LatencyQuantile(0.99), "ms"),
    Measure("mean_latency_with_lost_s", "Latency with lost tasks", Mean(_latency_with_lost_s), "ms"),
    Measure("throughput", "Throughput", PerSecond(lambda row: row.outcome == "done"), "tasks/s", better="higher"),
    Measure("offloaded_rate", "Offloaded", Mean(_is_offloaded), "%", better=None),
    Measure("fairness", "Fairness", Fairness(_latency_with_lost_s), better="higher", digits=3),
    _part("download_s"),
]
MEASURES = {measure.key: measure for measure in _TABLE}
