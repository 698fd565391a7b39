"""The policy for getting tasks done soon. It predicts each node's latency from its status and from outcomes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, number_option
from toof_task.policies.context import Context, Outcome, needed
from toof_task.policies.node_model import NodeModel, Seen, Sent, Sizes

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
        self._as_data = TypeAdapter(dict[str, NodeModel])

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        known = needed(context)
        self._decisions += 1
        rate = 1 / min(self._decisions, _MEMORY)
        self._cycles += rate * (known.cycles - self._cycles)
        self._square_cycles += rate * (known.cycles**2 - self._square_cycles)
        sizes = Sizes(mean=self._cycles, left=self._square_cycles / (2 * self._cycles + 1))
        rows = np.column_stack([known.queue_length, known.cpu_ghz, known.cores, known.in_flight]).tolist()
        seen = [Seen(known.now_s, int(q), 1e9 * ghz + 1, int(cores), int(ours)) for q, ghz, cores, ours in rows]
        models, transfers_s = [self._model(node) for node in nodes], known.transfer_s.tolist()
        each_node = zip(models, seen, transfers_s, strict=True)
        expected_s, hoped_s = np.array([self._costs_s(*each, known.cycles, sizes) for each in each_node]).T
        self.scores = 1000 * expected_s, 1000 * (expected_s - hoped_s)
        row = int(hoped_s.argmin())
        self._usual_s += rate * (float(hoped_s[row]) - self._usual_s)
        job = Sent(known.task, known.now_s, known.cycles, transfers_s[row], ahead=models[row].others(seen[row]))
        models[row].send(job, seen[row])
        return row

    def observe(self, outcome: Outcome) -> None:
        self._model(outcome.node).learn(outcome, self._decisions, failure_s=_FAILURE * self._usual_s)

    def state(self) -> Any:
        means = [self._decisions, self._cycles, self._square_cycles, self._usual_s]
        return {"nodes": self._as_data.dump_python(self._nodes), "means": means}

    def restore(self, state: Any) -> None:
        self._nodes = self._as_data.validate_python(state["nodes"])
        self._decisions, self._cycles, self._square_cycles, self._usual_s = state["means"]

    def _model(self, node: str) -> NodeModel:
        return self._nodes.get(node) or self._nodes.setdefault(node, NodeModel())

    def _costs_s(
        self, model: NodeModel, seen: Seen, transfer_s: float, cycles: float, sizes: Sizes
    ) -> tuple[float, float]:
        """What the task is expected to cost there, and what it would if the node had recovered since we last heard."""
        wait_s, now = model.wait_s(seen, sizes), self._decisions

        def cost_s(slowness: float, sending: float, delay_s: float, wasted_s: float) -> float:
            running_s, sending_s = slowness * cycles / seen.hz, sending * transfer_s
            device_j = model.device_w * (sending_s if transfer_s else running_s)
            return sending_s + delay_s + wait_s + running_s + wasted_s + self._joule_s * device_j

        estimates = model.slowness, model.sending, model.delay_s, model.wasted_s
        expected_s = cost_s(*[estimate.value for estimate in estimates])
        if seen.in_flight:  # News is on its way already.
            return expected_s, expected_s
        return expected_s, cost_s(
            *[each.hopeful(best, now) for each, best in zip(estimates, (1, 1, 0, 0), strict=True)]
        )
