"""The only place where true weights meet decisions."""

import math
from collections.abc import Callable

import numpy as np

from toof_shared.entries import Decision
from toof_shared.features import Array
from toof_shared.logit import NAMES, sigmoid

# The true weights of (node, model), or None if they are not known.
Truth = Callable[[str, str], list[float] | None]

_LINEUPS = 512


class Referee:
    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._tables: dict[tuple[str, ...], Array] = {}

    def knows_lineup(self, decision: Decision) -> bool:
        return (*decision.nodes, *decision.models) in self._tables

    def true_scores(self, decision: Decision) -> Array | None:
        """w·x for each node on offer, on the features that the task node saw. None if any w is unknown."""
        key = (*decision.nodes, *decision.models)
        weights = self._tables.get(key)
        if weights is None:
            rows = [self._truth(node, model) for node, model in zip(decision.nodes, decision.models, strict=True)]
            if None in rows:
                return None
            if len(self._tables) >= _LINEUPS:
                self._tables.clear()
            weights = self._tables[key] = np.array(rows)
        scores: Array = np.vecdot(weights, np.frombuffer(decision.features, "<f8").reshape(-1, len(NAMES)))
        return scores


def verdict(scores: Array, chosen: int) -> tuple[float, float, float]:
    """The regret, and the chance of a happy bit from the best node and from one taken at random."""
    values = scores.tolist()
    best = max(values)
    return best - values[chosen], sigmoid(best), 0.5 + sum([math.tanh(value / 2) for value in values]) / 2 / len(values)
