"""The tasks that the scenario generates, and when."""

import hashlib
import math
from array import array
from collections import deque
from typing import NamedTuple

from toof_shared.limits import MAX_PAYLOAD_BYTES
from toof_shared.model.draws import Draws
from toof_shared.model.injection import RateEvent
from toof_shared.model.scenario import Scenario
from toof_shared.model.signals import Series
from toof_shared.model.trace_specs import TraceFile


class Task(NamedTuple):
    size_kb: float
    complexity: float
    deadline_s: float | None


class TaskSource:
    """Task `index` always has the same size and complexity. Its time, `next_s`, moves only as the methods say."""

    def __init__(self, scenario: Scenario) -> None:
        self.next_s = 0.0
        self._size = Series(scenario.workload.size_kb, scenario.seed, "task-node", "size_kb").at
        self._complexity = Series(scenario.workload.complexity, scenario.seed, "task-node", "complexity").at
        arrivals = scenario.workload.arrivals
        self.has_rate = scenario.has_rate
        deadline = scenario.workload.deadline_s
        self._deadline = None if deadline is None else Series(deadline, scenario.seed, "task-node", "deadline_s").at
        self._gaps = Draws(scenario.seed, "task-node", "arrivals") if arrivals == "poisson" else None
        self._times_s, self._loop_s = array("d"), 0.0
        if isinstance(arrivals, TraceFile):
            reading = arrivals.read()
            self._times_s.extend(at / arrivals.speedup for at in reading.times_s)
            # Counts fill whole intervals. Other traces loop after one mean gap, which keeps their rate.
            rows = len(reading.times_s)
            self._loop_s = (reading.counted_s or reading.times_s[-1] * rows / (rows - 1)) / arrivals.speedup
        self._limit = scenario.tasks or math.inf
        self._index, self._rate = 0, scenario.rate
        self._anchor_at(self._times_s[0] if self._times_s else 0.0)

    @property
    def is_spent(self) -> bool:
        return self._index >= self._limit

    def pop(self) -> Task:
        """The task due at `next_s`."""
        index = self._index
        task = Task(self._size(index), self._complexity(index), self._deadline(index) if self._deadline else None)
        self._index += 1
        self._schedule()
        return task

    def resume(self, *, generated: int, last_s: float, rate: float) -> None:
        """Carries on after so many tasks, the last of which came at `last_s`."""
        self._index, self._rate = max(0, generated - 1), rate
        self._anchor_at(last_s if generated else self.next_s)
        self._index = generated
        self._schedule()

    def drop_debt(self, now: float) -> None:
        """If tasks are overdue, one comes now and the rest keep their gaps. A task still to come keeps its time."""
        if self.next_s < now:
            self._anchor_at(now)

    def set_rate(self, rate: float, now: float) -> None:
        """What is left of the wait for the next task shrinks or grows with the rate."""
        left_s = max(0.0, self.next_s - now) * self._rate / rate
        self._rate = rate
        self._anchor_at(now + left_s)

    def _anchor_at(self, time_s: float) -> None:
        self._anchor, self._anchor_s = self._index, time_s
        self._schedule()

    def _schedule(self) -> None:
        # From an anchor, since adding gap to gap would drift off the signals' periods.
        if self.is_spent or not (self.has_rate or self._times_s):
            self.next_s = math.inf
        elif self._gaps and self._index > self._anchor:
            self.next_s = self._anchor_s - math.log(1 - self._gaps.at(self._index)) / self._rate
            self._anchor, self._anchor_s = self._index, self.next_s
        elif self.has_rate:
            self.next_s = self._anchor_s + (self._index - self._anchor) / self._rate
        else:
            self.next_s = self._anchor_s + (self._traced_s(self._index) - self._traced_s(self._anchor))

    def _traced_s(self, index: int) -> float:
        loops, row = divmod(index, len(self._times_s))
        return loops * self._loop_s + self._times_s[row]


def rate_changes(scenario: Scenario) -> deque[tuple[float, float]]:
    """When the scenario's events change the rate, and to what. As with injections, the newest active one rules."""
    events = sorted((event for event in scenario.events if isinstance(event, RateEvent)), key=lambda event: event.at)
    spans = [(event.at, event.at + (event.duration_s or math.inf), event.rate) for event in reversed(events)]
    times_s = sorted({time_s for start_s, end_s, _ in spans for time_s in (start_s, end_s)} - {math.inf})
    return deque((at, next((rate for start, end, rate in spans if start <= at < end), scenario.rate)) for at in times_s)


def filler(task: int, size_kb: float) -> bytes:
    """A generated task's bytes. They follow from its number, so the journal need not hold them."""
    return hashlib.shake_128(str(task).encode()).digest(min(round(1000 * size_kb), MAX_PAYLOAD_BYTES))
