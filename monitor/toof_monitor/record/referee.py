"""The referee scores decisions. It is the only code that sees both the decisions and the true weights."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from toof_shared.limits import MAX_MODELS
from toof_shared.model.arrays import FLOAT, Array
from toof_shared.model.features import sigmoid
from toof_shared.protocol.entries import Decision

# The true weights of (node, model), or None if they are not known.
Truth = Callable[[str, str], list[float] | None]
# The regret; the chance of a happy bit from the best node and from one at random; every node's w·x, as float32.
Verdict = tuple[float, float, float, bytes]

_MAX_ROWS = 2 * MAX_MODELS


class Scores(NamedTuple):
    """The first three have a value for each decision, as in a `Verdict`."""

    regret: list[float]
    p_best: list[float]
    p_random: list[float]
    each: Array  # w·x of all the decisions' candidates.
    starts: list[int]  # Where each decision begins in `each`, and where the last ends.


def score(features: Sequence[bytes], weights: Sequence[bytes], chosen: Sequence[int], width: int) -> Scores:
    """For each decision: the candidates' features and true weights, `width` in a row, and the row that was chosen."""
    each = np.vecdot(_rows(weights, width), _rows(features, width))
    edges = np.array([0, *accumulate(map(len, features))]) // (FLOAT.itemsize * width)
    starts = edges[:-1]
    best = np.maximum.reduceat(each, starts)
    by_chance = np.add.reduceat(sigmoid(each, np.tanh), starts) / np.diff(edges)
    regret = best - each[starts + np.array(chosen)]
    return Scores(regret.tolist(), sigmoid(best, np.tanh).tolist(), by_chance.tolist(), each, edges.tolist())


class Referee:
    """Scores decisions against the best that could have been chosen."""

    def __init__(self, truth: Truth) -> None:
        self._truth = truth
        self._rows: dict[tuple[str, str], bytes] = {}  # By node and model.
        self._last: tuple[list[str], list[str], bytes] = [], [], b""

    def judge(self, decisions: Sequence[Decision]) -> list[Verdict | None]:
        """Uses the features that the task node saw. None where a node's weights are unknown. Batches are cheaper."""
        tables = [self.weights(decision) for decision in decisions]
        known = [decision for decision, table in zip(decisions, tables, strict=True) if table]
        if not known:
            return [None] * len(decisions)
        chosen = [decision.nodes.index(decision.node) for decision in known]
        scores = score([decision.features for decision in known], [*filter(None, tables)], chosen, _width(known[0]))
        packed = scores.each.astype("<f4").tobytes()
        truths = [packed[4 * start : 4 * end] for start, end in pairwise(scores.starts)]
        verdicts = zip(scores.regret, scores.p_best, scores.p_random, truths, strict=True)
        return [next(verdicts) if table else None for table in tables]

    def weights(self, decision: Decision) -> bytes:
        """The true weights of every candidate node, a row each. Empty if any is unknown."""
        nodes, models, table = self._last
        if decision.models == models and decision.nodes == nodes:
            return table
        rows = [self._rows.get(key) or self._look_up(key) for key in zip(decision.nodes, decision.models, strict=True)]
        if set(map(len, rows)) != {len(decision.features) // len(rows)}:
            return b""
        self._last = decision.nodes, decision.models, b"".join(rows)
        return self._last[2]

    def _look_up(self, key: tuple[str, str]) -> bytes:
        weights = self._truth(*key)
        if weights is None:
            return b""
        if len(self._rows) >= _MAX_ROWS:
            self._rows.clear()
        self._rows[key] = np.array(weights, FLOAT).tobytes()
        return self._rows[key]


def _width(decision: Decision) -> int:
    return len(decision.features) // (FLOAT.itemsize * len(decision.nodes))


def _rows(tables: Sequence[bytes], width: int) -> Array:
    return np.frombuffer(b"".join(tables), FLOAT).reshape(-1, width)
