"""A node's background load: a Poisson stream of tasks like the scenario's."""

import math

from toof_shared.model.draws import Draws
from toof_shared.model.signals import Series, mean_product
from toof_shared.scenario.fields import BITS_PER_KB
from toof_shared.scenario.scenario import Scenario


class BackgroundTasks:
    """Gives the arrival time and the size of each background task."""

    def __init__(self, scenario: Scenario, name: str) -> None:
        workload, seed = scenario.workload.of_all_devices(), scenario.seed
        size_kb = workload.background_size_kb or workload.size_kb
        complexity = workload.background_complexity or workload.complexity
        self.next_s = math.inf
        self._size = Series(size_kb, seed, name, "size_kb").at
        self._complexity = Series(complexity, seed, name, "complexity").at
        self._mean_cycles = BITS_PER_KB * mean_product(size_kb, complexity)
        self._gaps = Draws(seed, name, "own arrivals")
        self._count = 0
        self._rate = 0.0
        self._gap: float | None = None  # The remaining wait, scaled to a rate of 1. Kept while the rate is 0.

    def set_load(self, ghz: float, now: float) -> None:
        """Sets the arrival rate to the one that would keep a processor of this speed busy."""
        rate = ghz * 1e9 / self._mean_cycles
        if rate != self._rate:
            # Rescaling the wait keeps the stream Poisson without a new draw.
            if self._rate:
                self._gap = (self.next_s - now) * self._rate
            elif self._gap is None:
                self._gap = self._gaps.exponential()
            self._rate = rate
            self.next_s = now + self._gap / rate if rate else math.inf

    def pop_time_s(self) -> float:
        """Returns the next arrival time, and draws the following one."""
        time_s = self.next_s
        self.next_s += self._gaps.exponential() / self._rate
        return time_s

    def pop_cycles(self) -> float:
        """Returns the size of the next background task."""
        index = self._count
        self._count += 1
        return BITS_PER_KB * self._size(index) * self._complexity(index)
