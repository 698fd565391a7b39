"""The paper's round-robin baseline."""

from collections.abc import Sequence

from toof_shared.model.arrays import Array
from toof_task.policies.base import Stateless, as_table


class RoundRobin(Stateless):
    """The node that has waited longest, which stays a fair cycle while nodes come and go."""

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._turn = 0
        self._last: dict[str, int] = {}

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        as_table(nodes, features)
        turns = [self._last.get(node, 0) for node in nodes]
        row = turns.index(min(turns))
        self._turn += 1
        self._last[nodes[row]] = self._turn
        return row
