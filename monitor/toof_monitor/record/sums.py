"""Sums over finished tasks. Sums can be added together, so one class serves for a second, an hour and a whole run."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

from toof_shared.model.latency import FIRST_PARTS
from toof_shared.model.measures import MEASURES, Fairness, LatencyQuantile, Mean
from toof_shared.model.task_row import TaskRow
from toof_shared.protocol.entries import LateEnergy
from toof_shared.scenario.fields import node_order

QUANTILE_ERROR = 0.02  # Latency is counted in bins twice as wide.
_BIN = math.log(1 + 2 * QUANTILE_ERROR)
_NO_CAUSE = "not recorded"  # Before format 3.
_SUMMED = {key: each.rule for key, each in MEASURES.items() if isinstance(each.rule, Mean)}
_BY_DEVICE = {key: each.rule.of for key, each in MEASURES.items() if isinstance(each.rule, Fairness)}
_COUNTERS = ("outcomes", "causes", "nodes", "latencies")
# The names of a measure's total and count in the timeline's JSON, and in the records of versions before 0.4.0.
RELEASED_NAMES = {
    "happy_rate": ("happy", "bits"),
    "mean_regret": ("regret", "scored"),
    "optimal_happy_rate": ("p_best", "scored"),
    "random_happy_rate": ("p_random", "scored"),
    "mean_latency_s": ("latency_s", "done"),
    "mean_queue_length": ("queue_length", "offered"),
    "mean_staleness_s": ("stale_s", "offered"),
    "lost_rate": ("lost", "tasks"),
    "on_time_rate": ("on_time", "deadlines"),
    "mean_energy_j": ("energy_j", "metered"),
    "mean_device_energy_j": ("device_energy_j", "device_metered"),
    **{f"mean_{part}": (part, "split") for part in (*FIRST_PARTS, "spared_s")},
}


@dataclass(slots=True)
class Sums:
    """Over the tasks that ended in one span of time."""

    start_s: float = 0.0
    span_s: float = 0.0
    # By measure. A total is NaN if an earlier version recorded some of the tasks without it.
    totals: dict[str, float] = field(default_factory=lambda: dict.fromkeys(_SUMMED, 0))
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_SUMMED, 0))
    outcomes: Counter[str] = field(default_factory=Counter)
    causes: Counter[str] = field(default_factory=Counter)
    nodes: Counter[str] = field(default_factory=Counter)
    latencies: Counter[int] = field(default_factory=Counter)  # By `latency_bin`.
    least_s: float = math.inf  # Of the latencies.
    greatest_s: float = 0.0

    @property
    def is_empty(self) -> bool:
        return not (self.outcomes or any(self.counts.values()))

    def add(self, *rows: TaskRow) -> None:
        """Many rows at once are cheaper. Totals grow row by row, unlike `sum`'s, so batches cannot change a digit."""
        for key, mean in _SUMMED.items():
            values = mean.values(rows)
            self.totals[key] = reduce(add, values, self.totals[key])
            self.counts[key] += len(values)
        self.outcomes.update([row.outcome for row in rows])
        self.causes.update([row.cause or _NO_CAUSE for row in rows if row.outcome != "done"])
        self.nodes.update([row.node for row in rows if row.node])
        if latencies_s := [row.latency_s for row in rows if row.latency_s is not None]:
            self.latencies.update(map(latency_bin, latencies_s))
            self.least_s, self.greatest_s = min(self.least_s, *latencies_s), max(self.greatest_s, *latencies_s)

    def add_late_energy(self, late: LateEnergy) -> None:
        """For a dropped task whose row lacked these energies."""
        for key, energy_j in (("mean_energy_j", late.energy_j), ("mean_device_energy_j", late.device_energy_j)):
            if energy_j is not None:
                self.totals[key] += energy_j
                self.counts[key] += 1

    def merge(self, *others: "Sums") -> "Sums":
        """Adds the others to this one."""
        for other in others:
            self.span_s += other.span_s
            self.least_s, self.greatest_s = min(self.least_s, other.least_s), max(self.greatest_s, other.greatest_s)
            for key in _SUMMED:
                self.totals[key] += other.totals[key]
                self.counts[key] += other.counts[key]
            for name in _COUNTERS:
                getattr(self, name).update(getattr(other, name))
        return self

    def quantile_s(self, share: float) -> float | None:
        wanted = share * self.latencies.total()
        for index in sorted(self.latencies):
            wanted -= self.latencies[index]
            if wanted <= 0:
                return min(max(latency_of_bin(index), self.least_s), self.greatest_s)
        return None

    def summary(self) -> dict[str, Any]:
        """None stands for what is unknown."""
        summary: dict[str, Any] = {"tasks": self.outcomes.total()}
        for key, measure in MEASURES.items():
            if isinstance(measure.rule, Mean):
                summary[key] = _ratio(self.totals[key], self.counts[key])
            elif isinstance(measure.rule, LatencyQuantile):
                summary[key] = self.quantile_s(measure.rule.share)
        offered = self.nodes.total()
        return summary | {
            "bits": self.counts["happy_rate"],
            "scored": self.counts["mean_regret"],
            "metered": self.counts["mean_energy_j"],
            "share": {node: self.nodes[node] / offered for node in sorted(self.nodes, key=node_order)},
            "outcomes": dict(sorted(self.outcomes.items())),
            "lost_by_cause": dict(sorted(self.causes.items())),
        }

    def dump(self) -> dict[str, Any]:
        data = {name: getattr(self, name) for name in self.__slots__}
        return data if self.latencies else data | {"least_s": None}  # JSON has no infinity.

    @classmethod
    def load(cls, data: dict[str, Any]) -> "Sums":
        sums = cls(start_s=data.get("start_s", 0.0), span_s=data.get("span_s", 0.0))
        sums.outcomes, sums.causes, sums.nodes = (Counter(data.get(name, ())) for name in _COUNTERS[:3])
        sums.latencies = Counter({int(index): count for index, count in data["latencies"].items()})
        if sums.latencies:
            sums.least_s, sums.greatest_s = data.get("least_s", 0.0), data.get("greatest_s", math.inf)
        tasks, done = sums.outcomes.total(), sums.outcomes["done"]
        if unexplained := tasks - done - sums.causes.total():
            sums.causes[_NO_CAUSE] += unexplained
        totals, counts = data.get("totals"), data.get("counts", {})
        if totals is None:
            old = data | {"tasks": tasks, "done": sums.latencies.total(), "lost": tasks - done}
            old["offered"] = sums.nodes.total()
            totals = {key: old.get(total, 0) for key, (total, _) in RELEASED_NAMES.items()}
            counts = {key: old.get(count, 0) for key, (_, count) in RELEASED_NAMES.items()}
        sums.totals = {key: totals.get(key, math.nan if tasks else 0) for key in _SUMMED}
        sums.counts = {key: counts.get(key, 0) for key in _SUMMED}
        return sums


class DeviceSums:
    """Each device's total and count over a whole run, for the measures of fairness."""

    def __init__(self, saved: Mapping[str, Mapping[str, list[float]]] | None = None) -> None:
        """A measure that `saved` lacks stays unknown, since its earlier tasks are missing."""
        saved = {key: {} for key in _BY_DEVICE} if saved is None else saved
        self.by_measure = {key: defaultdict(_zeros, saved[key]) for key in _BY_DEVICE if key in saved}

    def add(self, rows: Sequence[TaskRow]) -> None:
        for key, by_device in self.by_measure.items():
            for row, value in zip(rows, map(_BY_DEVICE[key], rows), strict=True):
                if value is not None:
                    sums = by_device[row.device]
                    sums[0] += value
                    sums[1] += 1

    def summary(self, devices: Iterable[str]) -> dict[str, float | None]:
        """Jain's index over those of the devices that have had a task. It needs at least two."""
        summary: dict[str, float | None] = dict.fromkeys(_BY_DEVICE)
        for key, by_device in self.by_measure.items():
            means = [by_device[device][0] / by_device[device][1] for device in devices if device in by_device]
            if len(means) > 1:
                summary[key] = _ratio(sum(means) ** 2, len(means) * sum(mean * mean for mean in means))
        return summary


def latency_bin(latency_s: float) -> int:
    return round(math.log(latency_s + 1e-9) / _BIN)


def latency_of_bin(index: float) -> float:
    """The middle of that bin."""
    return math.exp(index * _BIN)


def _zeros() -> list[float]:
    return [0.0, 0]


def _ratio(total: float, count: float) -> float | None:
    return total / count if count > 0 and not math.isnan(total) else None
