"""The policy for getting tasks done soon. It predicts each node's latency from its status and from outcomes."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, needed
from toof_task.policies.node_model import NodeModel, Seen, Sent, Sizes
from toof_task.policies.setbacks import Setbacks

_MEMORY = 1000  # Tasks, for the means of their size and time.
_FAILURE = 3  # An offer that comes to nothing costs at least so many usual latencies.


class Fastest(Policy):
    """The least expected latency, plus `joule_s` seconds for each joule of the device's energy."""

    scores_in_ms = True

    def __init__(self, *, seed: int = 0, radius: float = 1.0, joule_s: float = 0.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._joule_s = number_option("joule_s", joule_s, 0, 1e9)
        self._nodes: dict[str, NodeModel] = {}
        self._decisions = 0
        self._cycles = self._square_cycles = self._usual_s = 0.0
        self._setbacks = Setbacks()

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        known = needed(context)
        self._decisions += 1
        rate = 1 / min(self._decisions, _MEMORY)
        self._cycles += rate * (known.cycles - self._cycles)
        self._square_cycles += rate * (known.cycles**2 - self._square_cycles)
        sizes = Sizes(mean=self._cycles, left=self._square_cycles / (2 * self._cycles + 1))
        models, seen = [self._model(node) for node in nodes], _seen(known)
        each_node = zip(models, seen, strict=True)
        expected_s, hoped_s = np.array([self._costs_s(*each, known, sizes) for each in each_node]).T
        self.scores = 1000 * expected_s, 1000 * (expected_s - hoped_s)
        row = int(hoped_s.argmin())
        self._usual_s += rate * (float(hoped_s[row]) - self._usual_s)
        model, chosen = models[row], seen[row]
        job = Sent(known.task, model.leaves_s(chosen), known.cycles, chosen.transfer_s, ahead=model.others(chosen))
        job.foreseen_s = float(expected_s[row]) - model.wasted_s.value
        model.send(job, chosen)
        return row

    def observe(self, outcome: Outcome) -> None:
        failure_s, measured_s = _FAILURE * self._usual_s, self._setbacks.cost_s(outcome)
        if outcome.outcome == "failed":  # Real work may take far longer than it was expected to.
            failure_s = max(failure_s, measured_s)
        self._model(outcome.node).learn(outcome, self._decisions, failure_s=failure_s)

    def state(self) -> Any:
        means = [self._decisions, self._cycles, self._square_cycles, self._usual_s]
        return {"nodes": _as_data().dump_python(self._nodes), "means": means, "usual_s": self._setbacks.usual_s}

    def restore(self, state: Any) -> None:
        self._nodes = _as_data().validate_python(state["nodes"])
        self._decisions, self._cycles, self._square_cycles, self._usual_s = state["means"]
        self._setbacks = Setbacks(state.get("usual_s"))

    def _model(self, node: str) -> NodeModel:
        return self._nodes.get(node) or self._nodes.setdefault(node, NodeModel())

    def _costs_s(self, model: NodeModel, seen: Seen, known: Context, sizes: Sizes) -> tuple[float, float]:
        """What the task is expected to cost there, and what it would if the node had recovered since we last heard."""
        wait_s, now, cycles = model.wait_s(seen, sizes), self._decisions, known.cycles

        def cost_s(slowness: float, sending: float, delay_s: float, wasted_s: float) -> float:
            running_s, sending_s = slowness * cycles / seen.hz, sending * seen.transfer_s
            device_j = model.device_w * (sending_s if seen.transfer_s else running_s)
            return seen.radio_wait_s + sending_s + delay_s + wait_s + running_s + wasted_s + self._joule_s * device_j

        estimates = model.slowness, model.sending, model.delay_s, model.wasted_s
        expected_s = cost_s(*[estimate.value for estimate in estimates])
        if seen.in_flight:  # News is on its way already.
            return expected_s, expected_s
        # A modelled node is at best as fast as it says. Real work may be far quicker than its cycles suggest.
        bests = 0 if known.real_work else 1, 1, 0, 0
        return expected_s, cost_s(*[each.hopeful(best, now) for each, best in zip(estimates, bests, strict=True)])


@cache
def _as_data() -> TypeAdapter[dict[str, NodeModel]]:
    return TypeAdapter(dict[str, NodeModel])


def _seen(known: Context) -> list[Seen]:
    columns = known.queue_length, known.cpu_ghz, known.cores, known.in_flight, known.radio_waits_s, known.transfer_s
    by_radio = known.uplink != "free"
    return [
        Seen(known.now_s, int(length), 1e9 * ghz + 1, int(cores), int(ours), wait_s, transfer_s, by_radio)
        for length, ghz, cores, ours, wait_s, transfer_s in np.column_stack(columns).tolist()
    ]
