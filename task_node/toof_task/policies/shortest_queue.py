"""The classic load balancer, as a baseline."""

from collections.abc import Sequence

import numpy as np

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array
from toof_shared.model.features import NAMES
from toof_task.policies.base import Memoryless, as_table

_QUEUE, _CPU = NAMES.index("queue_length"), NAMES.index("cpu_ghz")


class ShortestQueue(Memoryless):
    """The node with the shortest queue. Most queues are empty, so ties matter: they go to the fastest CPU."""

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        table = as_table(nodes, features)
        if table.shape[1] <= _QUEUE:
            raise InputError(f"shortest-queue reads feature {_QUEUE + 1}, but there are only {table.shape[1]}")
        speed = table[:, _CPU] if table.shape[1] > _CPU else np.zeros(len(table))
        return int(np.lexsort((-speed, table[:, _QUEUE]))[0])
