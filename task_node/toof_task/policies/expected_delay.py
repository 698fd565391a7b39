"""Shortest expected delay, the classic rule for servers of unequal speed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy
from toof_task.policies.context import Context, Outcome, receiving_s, require_context, round_trip_s, tasks_ahead


class ExpectedDelay(Policy):
    """Chooses the least total time at the radio, on the link, in the queue, running and at the receiver.

    It trusts every status, and assumes that queued tasks have the mean size and that a link's delay has not changed.
    """

    scores_in_ms = True

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._tasks, self._mean_cycles = 0, 0.0
        self._round_trips_s: dict[str, float] = {}

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        return int(self._expect_s(nodes, require_context(context)).argmin())

    def observe(self, outcome: Outcome) -> None:
        if (seconds := round_trip_s(outcome)) is not None:
            self._round_trips_s[outcome.node] = seconds

    def state(self) -> Any:
        return [self._tasks, self._mean_cycles, self._round_trips_s]

    def restore(self, state: Any) -> None:
        self._tasks, self._mean_cycles = state[:2]
        self._round_trips_s = dict(state[2]) if len(state) > 2 else {}  # Version 0.2.0 kept none.

    def _expect_s(self, nodes: Sequence[str], context: Context) -> Array:
        """This task's delay at each node. Call it once for each decision."""
        self._tasks += 1
        self._mean_cycles += (context.cycles - self._mean_cycles) / self._tasks
        there_s = (tasks_ahead(context) * self._mean_cycles + context.cycles) / (1e9 * context.cpu_ghz + 1)
        delay_s: Array = context.radio_waits_s + context.transfer_s + there_s + self._links_s(nodes)
        if context.download_s.any():
            delay_s += receiving_s(context, ready_s=delay_s)
        self.scores = 1000 * delay_s, np.zeros(len(nodes))
        return delay_s

    def _links_s(self, nodes: Sequence[str]) -> Array:
        return np.array([self._round_trips_s.get(node, 0.0) for node in nodes])
