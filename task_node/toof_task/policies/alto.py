"""ALTO, of Sun et al., arXiv:1901.05205: UCB on the delay per bit, which explores with small tasks and on new nodes."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, as_list, require_context
from toof_task.policies.parts.failure_cost import FailureCost

_RECENT_TASKS = 200  # The thresholds are quantiles of their sizes.


@dataclass(slots=True)
class _Arm:
    appeared: int  # tₙ: the first decision at which the node was a candidate.
    samples: int = 0  # k
    mean_delay: float = 0.0  # ū, in seconds per KB.


class Alto(Policy):
    """Chooses the least ū − √(β·(1 − x̃)·ln(t − tₙ) ÷ k), where β is `beta` × the square of the largest ū.

    x̃ is 0 up to the quantile `low` of the tasks' sizes, and rises to 1 at the quantile `high`. It reads no status.
    """

    def __init__(
        self, *, seed: int = 0, radius: float = 1.0, beta: float = 0.5, low: float = 0.05, high: float = 0.05
    ) -> None:
        super().__init__(seed=seed, radius=radius)
        self._beta = number_option("beta", beta, 0, 1e6)
        self._low, self._high = number_option("low", low, 0, 1), number_option("high", high, 0, 1)
        if self._high < self._low:
            raise InputError(f"high: expected at least `low`, which is {self._low:g}; got {self._high:g}")
        self._decisions = 0  # t
        self._arms: dict[str, _Arm] = {}
        self._recent_kb: list[float] = []
        self._failure_cost = FailureCost()

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        context = require_context(context)
        self._decisions += 1
        self._recent_kb = [*self._recent_kb, context.size_kb][-_RECENT_TASKS:]
        arms = [self._arms.setdefault(node, _Arm(self._decisions)) for node in nodes]
        in_flight = as_list(context, "in_flight")
        untried = [row for row, arm in enumerate(arms) if not arm.samples]
        if untried:
            # A node is tried once. While that task is under way, it gets more only if no other node is known.
            row = min(untried, key=in_flight.__getitem__)
            if not in_flight[row] or len(untried) == len(arms):
                return row
        largest = max(arm.mean_delay for arm in arms)
        weight = self._beta * largest**2 * (1 - self._scaled_size(context.size_kb))
        return min(range(len(arms)), key=lambda row: self._utility(arms[row], weight))

    def observe(self, outcome: Outcome) -> None:
        arm = self._arms.setdefault(outcome.node, _Arm(self._decisions))
        delay = self._failure_cost.cost_s(outcome) / (outcome.size_kb or 1.0)
        arm.samples += 1
        arm.mean_delay += (delay - arm.mean_delay) / arm.samples

    def state(self) -> Any:
        arms = {node: astuple(arm) for node, arm in self._arms.items()}
        return [self._decisions, arms, self._recent_kb, self._failure_cost.usual_s]

    def restore(self, state: Any) -> None:
        self._decisions, arms, self._recent_kb, usual_s = state
        self._arms = {node: _Arm(*values) for node, values in arms.items()}
        self._failure_cost = FailureCost(usual_s)

    def _utility(self, arm: _Arm, weight: float) -> float:
        if not arm.samples:
            return math.inf
        return arm.mean_delay - math.sqrt(weight * math.log(self._decisions - arm.appeared) / arm.samples)

    def _scaled_size(self, size_kb: float) -> float:
        ordered = sorted(self._recent_kb)
        low_kb, high_kb = (ordered[round(share * (len(ordered) - 1))] for share in (self._low, self._high))
        if size_kb <= low_kb:
            return 0.0
        return 1.0 if size_kb >= high_kb else (size_kb - low_kb) / (high_kb - low_kb)
