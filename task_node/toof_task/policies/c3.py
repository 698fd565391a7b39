"""The replica ranking of C3: Suresh, Canini, Schmid and Feldmann, NSDI 2015. Its rate control is left out."""

from collections.abc import Sequence
from typing import Any

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, require_context
from toof_task.policies.parts.failure_cost import FailureCost


class C3(Policy):
    """Chooses the least R − S + q̂³·S, from moving averages of response time R, service time S and queue length.

    q̂ = 1 + in flight × devices + the mean queue length. Each new time has the share `weight` in its average.
    """

    def __init__(self, *, seed: int = 0, radius: float = 1.0, weight: float = 0.1) -> None:
        super().__init__(seed=seed, radius=radius)
        self._weight = number_option("weight", weight, 1e-6, 1)
        self._times_s: dict[str, list[float]] = {}  # R and S.
        self._queues: dict[str, float] = {}
        self._failure_cost = FailureCost()

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        context = require_context(context)
        ranks = []
        for node, queue_length, in_flight in zip(nodes, context.queue_length, context.in_flight, strict=True):
            queue = self._queues[node] = 0.9 * float(queue_length) + 0.1 * self._queues.get(node, 0.0)
            if node in self._times_s:
                response_s, service_s = self._times_s[node]
                ranks.append((1, response_s - service_s + (1 + in_flight * context.devices + queue) ** 3 * service_s))
            else:  # An unknown node is tried first, but with only one task.
                ranks.append((2 if in_flight else 0, in_flight))
        return ranks.index(min(ranks))

    def observe(self, outcome: Outcome) -> None:
        old = self._times_s.get(outcome.node)
        response_s, service_s = self._failure_cost.cost_s(outcome), outcome.service_s
        if outcome.outcome != "done" or service_s is None:  # Only the response time is known.
            service_s = old[1] if old else response_s
        new = [response_s, service_s]
        self._times_s[outcome.node] = [a + self._weight * (b - a) for a, b in zip(old or new, new, strict=True)]

    def state(self) -> Any:
        return {"times_s": self._times_s, "queues": self._queues, "usual_s": self._failure_cost.usual_s}

    def restore(self, state: Any) -> None:
        self._times_s, self._queues = dict(state["times_s"]), dict(state["queues"])
        self._failure_cost = FailureCost(state.get("usual_s"))
