"""Shortest expected delay, the classic rule for servers of unequal speed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy
from toof_task.policies.context import Context, needed


class ExpectedDelay(Policy):
    """The least time at the radio, in the queue and running, believing every status. A queued task is a mean one."""

    scores_in_ms = True

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._tasks, self._mean_cycles = 0, 0.0

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        known = needed(context)
        self._tasks += 1
        self._mean_cycles += (known.cycles - self._mean_cycles) / self._tasks
        ahead = np.maximum(0, known.queue_length - known.cores + 1) / known.cores
        there_s = (ahead * self._mean_cycles + known.cycles) / (1e9 * known.cpu_ghz + 1)
        delay_s = known.radio_waits_s + known.transfer_s + there_s
        self.scores = 1000 * delay_s, np.zeros(len(nodes))
        return int(delay_s.argmin())

    def state(self) -> Any:
        return [self._tasks, self._mean_cycles]

    def restore(self, state: Any) -> None:
        self._tasks, self._mean_cycles = state
