"""The paper's round-robin baseline."""

from collections.abc import Sequence
from itertools import repeat
from typing import Any

from toof_task.policies.base import FeatureBlind


class RoundRobin(FeatureBlind):
    """Chooses the node that was chosen longest ago. The cycle stays fair when nodes join and leave."""

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._turn = 0
        self._last_turn: dict[str, int] = {}

    def choose_among(self, nodes: Sequence[str]) -> int:
        turns = list(map(self._last_turn.get, nodes, repeat(0)))
        row = turns.index(min(turns))
        self._turn += 1
        self._last_turn[nodes[row]] = self._turn
        return row

    def state(self) -> Any:
        return dict(self._last_turn)

    def restore(self, state: Any) -> None:
        self._last_turn = dict(state or {})  # The first release saved None.
        self._turn = max(self._last_turn.values(), default=0)
