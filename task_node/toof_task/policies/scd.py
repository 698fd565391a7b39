"""Stochastically Coordinated Dispatching, simplified: Goren, Vargaftik and Moses, arXiv:2105.09389."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from toof_shared.model.arrays import Array
from toof_shared.model.draws import Draws
from toof_shared.scenario.fields import LOCAL
from toof_task.policies.context import Context, require_context
from toof_task.policies.expected_delay import ExpectedDelay
from toof_task.policies.parts.crowd import ArrivalRate, water_level, weighted_choice


class Scd(ExpectedDelay):
    """Draws a helper with probabilities that level the queues if all devices use them. Stays local if that is faster.

    It spreads the tasks that all devices generate, at this device's rate, before a status can show them.
    """

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._arrival_rate = ArrivalRate()
        self._draws = Draws(seed, "task-node", "scd")

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        context = require_context(context)
        self._arrival_rate.note_task(context.now_s)
        delay_s = self._expect_s(nodes, context)
        helpers = np.flatnonzero([node != LOCAL for node in nodes])
        if not helpers.size:
            return 0
        unseen_s = context.refresh_s + context.radio_waits_s + context.transfer_s + self._links_s(nodes)
        arrivals = context.devices * self._arrival_rate.rate * float(unseen_s[helpers].mean())
        rates = (context.cores * (1e9 * context.cpu_ghz + 1) / (self._mean_cycles + 1))[helpers]
        floors = (context.queue_length[helpers] + 0.5) / rates
        if arrivals <= 1 + 1e-9:
            row = helpers[floors.argmin()]
        else:
            depths = np.maximum(0, water_level(floors.tolist(), rates.tolist(), arrivals - 1) - floors)
            row = helpers[weighted_choice((rates * depths).tolist(), self._draws.next())]
        if LOCAL in nodes and delay_s[nodes.index(LOCAL)] < delay_s[row]:
            return nodes.index(LOCAL)
        return int(row)

    def state(self) -> Any:
        return {"delays": super().state(), "pace": astuple(self._arrival_rate), "draws": self._draws.taken}

    def restore(self, state: Any) -> None:
        super().restore(state["delays"])
        self._arrival_rate, self._draws.taken = ArrivalRate(*state["pace"]), int(state["draws"])
