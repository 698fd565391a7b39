"""What a policy is."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array


class Policy:
    """Chooses a node for each task. A user's policy needs `choose` and `learn`; deriving from this is optional.

    Also optional: `weights(node)` and `scores` for the dashboard, and `state()` with `restore(state)` for a quick
    restart. Without those two, a restarted task node teaches the policy every bit of the run again.
    """

    scores: tuple[Array, Array] | None = None
    """Each row's estimate and exploration bonus in the last choice."""

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        if not 0 < radius < np.inf:
            raise InputError(f"radius: expected a number above 0, got {radius!r}")
        self.seed = seed
        self.radius = radius

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        """The index of a row of `features`, which has a row for each of `nodes`."""
        raise NotImplementedError

    def learn(self, node: str, features: Array, happy: bool) -> None:
        """Takes the bit that `node` gave for a task with these features."""


class Memoryless(Policy):
    """A policy whose choice depends on nothing that came before, so it has nothing to carry over a restart."""

    def state(self) -> Any:
        return None

    def restore(self, state: Any) -> None:
        pass


def as_table(nodes: Sequence[str], features: Any) -> Array:
    table = np.asarray(features, dtype=np.float64)
    if table.ndim != 2 or len(table) != len(nodes) or not table.size:
        raise InputError(f"features: expected a row for each of {len(nodes)} nodes, got the shape {table.shape}")
    return table
