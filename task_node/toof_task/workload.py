"""The tasks that the scenario generates, and when."""

import math

from toof_shared.scenario import Scenario
from toof_shared.signals import make_series


class Generator:
    def __init__(self, scenario: Scenario) -> None:
        self.next_s = 0.0
        self._scenario = scenario
        self._size = make_series(scenario.workload.size_kb, scenario.seed, "task-node", "size_kb")
        self._complexity = make_series(scenario.workload.complexity, scenario.seed, "task-node", "complexity")
        self._limit = scenario.tasks or math.inf
        self.resume(0, 0.0, scenario.rate)

    def resume(self, index: int, time_s: float, rate: float) -> None:
        """Task `index` of the scenario comes at `time_s`, and the rest follow at `rate`."""
        self._index = self._anchor = index
        self._anchor_s, self._rate = time_s, rate
        self._schedule()

    def pop(self) -> tuple[float, float]:
        """The size and complexity of the task due at `next_s`."""
        task = self._size(self._index), self._complexity(self._index)
        self._index += 1
        self._schedule()
        return task

    @property
    def is_spent(self) -> bool:
        return self._index >= self._limit

    def _schedule(self) -> None:
        # From an anchor, since adding gap to gap would drift off the signals' periods.
        self.next_s = math.inf if self.is_spent else self._anchor_s + (self._index - self._anchor) / self._rate
