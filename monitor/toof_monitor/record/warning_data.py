"""What the monitor gathers for a run's warnings, beside the sums."""

from dataclasses import dataclass, field

from toof_shared.errors import one_line
from toof_shared.limits import MAX_NODES
from toof_shared.protocol.entries import Cause, Tally, TaskEnd

_SAMPLES = 256


@dataclass
class Signs:
    """Plain data, so that it is saved with the run's progress."""

    tallies: dict[str, dict[str, int]] = field(default_factory=dict)  # By node, over the whole run.
    failing: dict[str, str] = field(default_factory=dict)  # The latest word on each node that keeps failing.
    errors: dict[str, str | None] = field(default_factory=dict)  # Each node's last, or None once it has done a task.
    under_way: list[int] = field(default_factory=list)  # The open tasks, as every `stride`-th arrival found them.
    stride: int = 1
    arrivals: int = 0

    def add(self, tally: Tally) -> None:
        for node, counts in tally.nodes.items():
            if node in self.tallies or len(self.tallies) < MAX_NODES:
                sums = self.tallies.setdefault(node, {})
                sums.update({what: sums.get(what, 0) + count for what, count in counts.items()})

    def note_outcome(self, node: str, outcome: TaskEnd) -> None:
        if node not in self.errors and len(self.errors) >= MAX_NODES:
            return
        if outcome.outcome == "done":
            self.errors[node] = None
        elif outcome.cause == Cause.ERROR and self.errors.get(node, "") is not None:
            self.errors[node] = one_line(outcome.reason)

    def note_arrival(self, under_way: int) -> None:
        if self.arrivals % self.stride == 0:
            if len(self.under_way) == _SAMPLES:
                self.under_way, self.stride = self.under_way[::2], 2 * self.stride
            self.under_way.append(under_way)
        self.arrivals += 1

    def own_lost_rate(self) -> float | None:
        """Of the nodes' own tasks, the share that found their node full."""
        came, lost = (sum(sums.get(what, 0) for sums in self.tallies.values()) for what in ("own_tasks", "own_lost"))
        return lost / came if came else None
