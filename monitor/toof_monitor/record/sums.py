"""Sums over finished tasks. Sums can be added together, so one class serves for a second, an hour and a whole run."""

import math
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

from toof_monitor.record.task_facts import Parts, TaskFacts
from toof_shared.model.latency import PARTS
from toof_shared.protocol.entries import LateEnergy, TaskEnd
from toof_shared.scenario.fields import node_order

QUANTILE_ERROR = 0.02  # Latency is counted in bins twice as wide.

_BIN = math.log(1 + 2 * QUANTILE_ERROR)
_NO_CAUSE = "not recorded"  # Before format 3.


@dataclass(slots=True)
class Sums:
    """Over the tasks that ended in one span of time."""

    start_s: float = 0.0
    span_s: float = 0.0
    bits: int = 0
    happy: int = 0
    scored: int = 0
    regret: float = 0.0
    p_best: float = 0.0
    p_random: float = 0.0
    queue_length: int = 0
    stale_s: float = 0.0
    latency_s: float = 0.0
    deadlines: int = 0
    on_time: int = 0
    metered: int = 0  # Tasks whose energy is known.
    energy_j: float = 0.0
    device_metered: int = 0
    device_energy_j: float = 0.0
    split: int = 0  # Tasks whose latency is known part by part.
    backlog_s: float = 0.0
    radio_wait_s: float = 0.0
    transfer_s: float = 0.0
    wait_s: float = 0.0
    service_s: float = 0.0
    other_s: float = 0.0
    spared_s: float = 0.0  # The waits for the radio that a free uplink left out of those latencies.
    outcomes: Counter[str] = field(default_factory=Counter)
    causes: Counter[str] = field(default_factory=Counter)
    nodes: Counter[str] = field(default_factory=Counter)
    latencies: Counter[int] = field(default_factory=Counter)

    def add(self, facts: TaskFacts, outcome: TaskEnd, parts: Parts) -> None:
        """Counts one task."""
        latency_s = outcome.latency_s
        self.outcomes[outcome.outcome] += 1
        if outcome.outcome != "done":
            self.causes[outcome.cause or _NO_CAUSE] += 1
        if facts.deadline_s is not None:
            self.deadlines += 1
            self.on_time += bool(facts.is_on_time(latency_s))
        self.add_energy(outcome)
        if facts.node:
            self.nodes[facts.node] += 1
            self.queue_length += facts.queue_length
            self.stale_s += facts.stale_s
        if facts.happy is not None:
            self.bits += 1
            self.happy += facts.happy
        if facts.regret is not None:
            self.scored += 1
            self.regret += facts.regret
            self.p_best += facts.p_best
            self.p_random += facts.p_random
        if latency_s is not None:
            self.latency_s += latency_s
            self.latencies[round(math.log(latency_s + 1e-9) / _BIN)] += 1
            self._add_parts(parts, facts.spared_s)

    def add_energy(self, spent: TaskEnd | LateEnergy) -> None:
        """Counts the energies that the entry has. For one task, each energy comes at most once."""
        if spent.energy_j is not None:
            self.metered += 1
            self.energy_j += spent.energy_j
        if spent.device_energy_j is not None:
            self.device_metered += 1
            self.device_energy_j += spent.device_energy_j

    def _add_parts(self, parts: Parts, spared_s: float) -> None:
        if parts.other_s is not None:
            self.split += 1
            self.backlog_s += parts.backlog_s or 0.0
            self.radio_wait_s += parts.radio_wait_s or 0.0
            self.transfer_s += parts.transfer_s or 0.0
            self.wait_s += parts.wait_s or 0.0
            self.service_s += parts.service_s or 0.0
            self.other_s += parts.other_s
            self.spared_s += spared_s

    def merge(self, *others: "Sums") -> "Sums":
        """Adds the others to this one."""
        for other in others:
            for name in _SUMS:
                setattr(self, name, getattr(self, name) + getattr(other, name))
            for name in _COUNTS:
                getattr(self, name).update(getattr(other, name))
        return self

    def quantile_s(self, q: float) -> float | None:
        wanted = q * self.latencies.total()
        for index in sorted(self.latencies):
            wanted -= self.latencies[index]
            if wanted <= 0:
                return math.exp(index * _BIN)
        return None

    def summary(self) -> dict[str, Any]:
        """None stands for what is unknown, such as regret where there are no true weights."""
        offered = self.nodes.total()
        return {
            "tasks": self.outcomes.total(),
            "lost_rate": _mean(self.outcomes.total() - self.outcomes["done"], self.outcomes.total()),
            "bits": self.bits,
            "happy_rate": _mean(self.happy, self.bits),
            "mean_regret": _mean(self.regret, self.scored),
            "scored": self.scored,
            "optimal_happy_rate": _mean(self.p_best, self.scored),
            "random_happy_rate": _mean(self.p_random, self.scored),
            "mean_latency_s": _mean(self.latency_s, self.latencies.total()),
            "latency_p50_s": self.quantile_s(0.5),
            "latency_p95_s": self.quantile_s(0.95),
            **{f"mean_{part}": _mean(getattr(self, part), self.split) for part in PARTS},
            "mean_spared_s": _mean(self.spared_s, self.split),
            "on_time_rate": _mean(self.on_time, self.deadlines),
            "mean_energy_j": _mean(self.energy_j, self.metered),
            "mean_device_energy_j": _mean(self.device_energy_j, self.device_metered),
            "metered": self.metered,
            "mean_queue_length": _mean(self.queue_length, offered),
            "mean_staleness_s": _mean(self.stale_s, offered),
            "share": {node: self.nodes[node] / offered for node in sorted(self.nodes, key=node_order)},
            "outcomes": dict(sorted(self.outcomes.items())),
            "lost_by_cause": dict(sorted(self.causes.items())),
        }

    def dump(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("start_s", *_SUMS, *_COUNTS)}

    @classmethod
    def load(cls, data: dict[str, Any]) -> "Sums":
        counts = {name: Counter(data.get(name, ())) for name in _COUNTS}
        counts["latencies"] = Counter({int(index): count for index, count in data["latencies"].items()})
        if unexplained := counts["outcomes"].total() - counts["outcomes"]["done"] - counts["causes"].total():
            counts["causes"][_NO_CAUSE] += unexplained
        return cls(**{**data, **counts})


_COUNTS = ("outcomes", "causes", "nodes", "latencies")
_SUMS = tuple(each.name for each in fields(Sums) if each.name not in ("start_s", *_COUNTS))


def _mean(total: float, count: int) -> float | None:
    return total / count if count else None
