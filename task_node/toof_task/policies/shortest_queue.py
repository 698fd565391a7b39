"""The classic load balancer, as a baseline."""

import math
from collections.abc import Sequence

import numpy as np

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array
from toof_shared.scenario.features import NAMES
from toof_task.policies.base import Memoryless, as_table
from toof_task.policies.context import Context

_QUEUE, _CPU = NAMES.index("queue_length"), NAMES.index("cpu_ghz")


class ShortestQueue(Memoryless):
    """Chooses the shortest queue. Most queues are empty, so ties matter: they go to the fastest CPU."""

    def choose(self, nodes: Sequence[str], features: Array, context: Context | None = None) -> int:
        if context:  # Features are clipped, so they cannot tell two long queues apart.
            return int(np.lexsort((-context.cpu_ghz, context.queue_length))[0])
        table = as_table(nodes, features, largest=math.inf)
        if table.shape[1] <= _QUEUE:
            raise InputError(f"shortest-queue reads feature {_QUEUE + 1}, but there are only {table.shape[1]}")
        speed = table[:, _CPU] if table.shape[1] > _CPU else np.zeros(len(table))
        return int(np.lexsort((-speed, table[:, _QUEUE]))[0])
