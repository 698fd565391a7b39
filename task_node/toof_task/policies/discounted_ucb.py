"""Discounted UCB on the time that a cycle takes, of the family in arXiv:1804.08416."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, require_context
from toof_task.policies.parts.failure_cost import FailureCost


class DiscountedUcb(Policy):
    """Chooses the lowest mean response time per cycle, minus `c` × the best mean × √(log(all counts) ÷ its count).

    Each outcome multiplies the weight of all earlier outcomes by `gamma`. The policy reads no status.
    """

    def __init__(self, *, seed: int = 0, radius: float = 1.0, gamma: float = 0.99, c: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._gamma, self._c = number_option("gamma", gamma, 0.5, 1), number_option("c", c, 0, 1e6)
        self._sums: dict[str, list[float]] = {}  # Count, seconds and cycles.
        self._failure_cost = FailureCost()

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        in_flight = require_context(context).in_flight
        counts, seconds, cycles = np.array([self._sums.get(node, (0.0, 0.0, 0.0)) for node in nodes]).T
        has_samples = counts > 1e-9
        if not has_samples.any():
            return int(in_flight.argmin())
        untried = ~has_samples & (in_flight == 0)
        if untried.any():
            return int(untried.argmax())
        means = np.where(has_samples, seconds / np.maximum(cycles, 1e-300), np.inf)
        # Tasks in flight count as tries. Otherwise every task would go to the same node until an outcome arrived.
        bonus = self._c * means.min() * np.sqrt(math.log(1 + counts.sum()) / (counts + in_flight))
        return int((means - bonus).argmin())

    def observe(self, outcome: Outcome) -> None:
        self._sums = {node: [self._gamma * each for each in sums] for node, sums in self._sums.items()}
        count, seconds, cycles = self._sums.get(outcome.node, (0.0, 0.0, 0.0))
        # A failed or withdrawn offer took time but did no work.
        done = outcome.cycles if outcome.outcome == "done" else outcome.cycles / 100
        self._sums[outcome.node] = [count + 1, seconds + self._failure_cost.cost_s(outcome), cycles + done]

    def state(self) -> Any:
        return [self._sums, self._failure_cost.usual_s]

    def restore(self, state: Any) -> None:
        sums, usual_s = state if isinstance(state, list) else (state, None)  # Version 0.2.0 saved only the sums.
        self._sums, self._failure_cost = dict(sums), FailureCost(usual_s)
