"""The classic load balancer, as a baseline."""

from collections.abc import Sequence

from toof_shared.errors import InputError
from toof_shared.features import NAMES, Array
from toof_task.policies.base import Stateless, as_table

_QUEUE = NAMES.index("queue_length")


class ShortestQueue(Stateless):
    """The first of the nodes with the shortest queue."""

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        table = as_table(nodes, features)
        if table.shape[1] <= _QUEUE:
            raise InputError(f"shortest-queue reads feature {_QUEUE + 1}, but there are only {table.shape[1]}")
        return int(table[:, _QUEUE].argmin())
