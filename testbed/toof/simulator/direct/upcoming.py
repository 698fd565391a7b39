"""The tasks that are yet to arrive."""

from collections import deque
from collections.abc import Mapping, Sequence

from toof.simulator.direct.node import Device
from toof.simulator.direct.task import Task
from toof_shared.model.devices import DevicePlan
from toof_shared.model.task_row import TaskRow
from toof_shared.scenario.scenario import Scenario
from toof_task.model.arrivals import MergedArrivals, RateEvents
from toof_task.model.question import FeatureTables

_BATCH = 64


class Upcoming:
    """Makes the tasks a batch at a time, which is faster. A batch stops short of the next change of a rate."""

    def __init__(
        self, scenario: Scenario, plans: Sequence[DevicePlan], devices: Mapping[str, Device], features: FeatureTables
    ) -> None:
        self._arrivals, self._rate_events = MergedArrivals(scenario, plans), RateEvents(scenario, plans, 0.0)
        self._devices, self._features = devices, features
        self._made: deque[Task] = deque()
        self._count = 0
        self.next_s = self._arrivals.next_s  # When the next task is due.
        self.is_exhausted = False

    @property
    def next_change_s(self) -> float:
        """When a rate next changes, or the arrivals end."""
        return min(self._rate_events.next_s, self._arrivals.end_s)

    def change(self, now: float) -> None:
        """Call it at `next_change_s`."""
        while self._rate_events.next_s <= now:
            for name, rate in self._rate_events.pop().items():
                self._arrivals.set_rate(name, rate, now)
        self._arrivals.end_if_over(now)
        self._look_ahead()

    def pop(self) -> Task:
        if not self._made:
            self._make_batch()
        task = self._made.popleft()
        self._look_ahead()
        return task

    def _look_ahead(self) -> None:
        if self._made:
            self.next_s = self._made[0].arrived_s
        else:
            self.next_s, self.is_exhausted = self._arrivals.next_s, self._arrivals.is_exhausted

    def _make_batch(self) -> None:
        arrivals = self._arrivals
        for _ in range(_BATCH):
            due_s = arrivals.next_s
            if self._made and due_s >= self._rate_events.next_s:
                break
            name, drawn = arrivals.pop()
            self._count += 1
            device = self._devices[name]
            row = TaskRow(task=self._count, time_s=due_s, device=name, timeout_s=device.rules.timeout_s)
            row.size_kb, row.complexity, row.deadline_s = drawn.size_kb, drawn.complexity, drawn.deadline_s
            features = self._features.of_task(drawn.size_kb, drawn.complexity)
            self._made.append(Task(row, device, drawn.result_kb, features, due_s))
