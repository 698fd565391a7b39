"""Each node's latencies over a whole run, in the fixed buckets of a Prometheus histogram."""

from bisect import bisect_left
from dataclasses import dataclass, field

from toof_shared.model.task_row import TaskRow

BOUNDS_S = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 0.75, 1, 1.5, 2.5, 5, 10, 30, 60)


@dataclass
class Histograms:
    """By node. Each list of counts ends with that of the latencies above every bound."""

    counts: dict[str, list[int]] = field(default_factory=dict)
    totals_s: dict[str, float] = field(default_factory=dict)

    def add(self, row: TaskRow) -> None:
        if row.node is None or row.latency_s is None:
            return
        if row.node not in self.counts:
            self.counts[row.node], self.totals_s[row.node] = [0] * (len(BOUNDS_S) + 1), 0.0
        self.counts[row.node][bisect_left(BOUNDS_S, row.latency_s)] += 1
        self.totals_s[row.node] += row.latency_s
