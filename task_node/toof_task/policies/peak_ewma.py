"""Peak EWMA, as in Finagle's `PeakEwma` load balancer."""

import math
from collections.abc import Sequence
from typing import Any

from toof_shared.model.arrays import Array
from toof_task.policies.base import number_option
from toof_task.policies.context import Context, Outcome, require_context
from toof_task.policies.parts.failure_cost import FailureCost
from toof_task.policies.two_choices import TwoChoices


class PeakEwma(TwoChoices):
    """Chooses, of two random nodes, the one with the lower cost × (in flight + 1).

    The cost jumps up to a higher response time. It decays over `tau_s` toward a lower one, and toward 0 when read.
    """

    def __init__(self, *, seed: int = 0, radius: float = 1.0, tau_s: float = 10.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._tau_s = number_option("tau_s", tau_s, 1e-6, 1e9)
        self._costs: dict[str, list[float]] = {}  # By node: the cost, and when it was last updated.
        self._failure_cost = FailureCost()

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        context = require_context(context)

        def load(row: int) -> tuple[bool, float]:
            cost, in_flight = self._update(nodes[row], 0.0, context.now_s), context.in_flight[row]
            # A node that has work and has never answered comes last.
            return (True, in_flight) if in_flight and not cost else (False, cost * (in_flight + 1))

        return min(self._two_of(len(nodes)), key=load)

    def observe(self, outcome: Outcome) -> None:
        self._update(outcome.node, self._failure_cost.cost_s(outcome), outcome.now_s)

    def state(self) -> Any:
        return {"draws": super().state(), "costs": self._costs, "usual_s": self._failure_cost.usual_s}

    def restore(self, state: Any) -> None:
        super().restore(state["draws"])
        self._costs = dict(state["costs"])
        self._failure_cost = FailureCost(state.get("usual_s"))

    def _update(self, node: str, response_s: float, now_s: float) -> float:
        cost, updated_s = self._costs.get(node, (0.0, now_s))
        kept = math.exp(-max(0.0, now_s - updated_s) / self._tau_s)
        cost = max(response_s, kept * cost + (1 - kept) * response_s)
        self._costs[node] = [cost, now_s]
        return cost
