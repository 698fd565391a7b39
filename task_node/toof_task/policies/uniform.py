"""The `random` baseline."""

from collections.abc import Sequence
from typing import Any

from toof_shared.model.draws import Draws
from toof_task.policies.base import FeatureBlind


class Uniform(FeatureBlind):
    """Chooses a node uniformly at random."""

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._draws = Draws(seed, "task-node", "random policy")

    def choose_among(self, nodes: Sequence[str]) -> int:
        return int(self._draws.next() * len(nodes))

    def state(self) -> Any:
        return self._draws.taken

    def restore(self, state: Any) -> None:
        self._draws.taken = int(state or 0)  # The first release saved None.
