"""The cost of a failed or withdrawn offer, for policies that learn response times."""

from dataclasses import dataclass

from toof_shared.model.latency import PAST_DEADLINE
from toof_task.policies.context import Outcome

_FAILURE = 3  # The least cost of a failure, in usual response times.
_UNKNOWN_S = 1.0  # The cost while no offer has succeeded yet.
_RATE = 0.05


@dataclass(slots=True)
class FailureCost:
    """A failure may be immediate, and must not be mistaken for a fast response."""

    usual_s: float | None = None  # A moving average over the offers that were done.

    def cost_s(self, outcome: Outcome) -> float:
        """The response time to learn. Call it once for every outcome."""
        response_s = outcome.response_s
        if outcome.outcome == "done":
            usual_s = response_s if self.usual_s is None else self.usual_s
            self.usual_s = usual_s + _RATE * (response_s - usual_s)
            return response_s
        if outcome.cause == PAST_DEADLINE:  # The node was only slow.
            return max(response_s, self.usual_s or 0.0)
        return max(response_s, _UNKNOWN_S if self.usual_s is None else _FAILURE * self.usual_s)
