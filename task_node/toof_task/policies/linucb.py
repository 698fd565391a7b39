"""LinUCB with shared plus per-node weights: the hybrid model of Li, Chu, Langford and Schapire, arXiv:1003.0146.

The bit, as ±1, is modelled as x·(shared + own), with a ridge penalty on each part. Given the shared part the nodes are
independent, so the exact joint solution needs only one small matrix for each node.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, as_row, as_sign, as_table, number_option
from toof_task.policies.parts.per_node import PerNode


def _blank(d: int) -> list[Array]:
    """A node's Σxxᵀ and Σyx."""
    return [np.zeros((d, d)), np.zeros(d)]


class Prediction(NamedTuple):
    """The Gaussian belief about w·x, with a row for each node."""

    mean: Array
    own_variance: Array  # What would remain if the shared part were known.
    lever: Array  # How the node's w·x moves with the shared part.
    shared_cov: Array

    @property
    def variance(self) -> Array:
        total: Array = np.maximum(self.own_variance + np.vecdot(self.lever @ self.shared_cov, self.lever), 0)
        return total


class LinUcb(Policy):
    """Chooses the highest estimate plus `alpha` standard deviations. Each bit discounts earlier bits by `forget`."""

    def __init__(
        self,
        *,
        seed: int = 0,
        radius: float = 1.0,
        alpha: float = 1.0,
        shared_l2: float = 1.0,
        own_l2: float = 10.0,
        forget: float = 0.0,
    ) -> None:
        super().__init__(seed=seed, radius=radius)
        self._alpha = number_option("alpha", alpha, 0, 1e6)
        self._shared_l2 = number_option("shared_l2", shared_l2, 1e-3, 1e9)
        self._own_l2 = number_option("own_l2", own_l2, 1e-3, 1e6)
        self._kept = 1 - number_option("forget", forget, 0, 1)
        self._nodes = PerNode(_blank)
        self._solved: tuple[Array, Array, Array] | None = None

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        predicted = self._predict(nodes, as_table(nodes, features))
        bonus = self._alpha * np.sqrt(predicted.variance)
        self.scores = predicted.mean, bonus
        return int((predicted.mean + bonus).argmax())

    def learn(self, node: str, features: Array, happy: bool) -> None:
        self._add(node, as_row(features), weight=1.0, weighted_target=as_sign(happy))

    def weights(self, node: str) -> Array:
        """On the logit's scale: near 0, the mean of a ±1 bit is w·x / 2."""
        return 2 * self._mean_weights(node)

    def state(self) -> Any:
        return self._nodes.state()

    def restore(self, state: Any) -> None:
        self._nodes.restore(state)
        self._solved = None

    def _predict(self, nodes: Sequence[str], x: Array) -> Prediction:
        rows = self._nodes.rows(nodes, x.shape[1])
        weights, own_cov, shared_cov = self._solve()
        own_pull = np.vecdot(own_cov[rows], x[:, np.newaxis])
        return Prediction(np.vecdot(weights[rows], x), np.vecdot(own_pull, x), self._own_l2 * own_pull, shared_cov)

    def _add(self, node: str, x: Array, *, weight: float, weighted_target: float) -> None:
        """Adds one sample to the weighted least squares."""
        row = self._nodes.row(node, len(x))
        squares, products = self._nodes.arrays
        squares *= self._kept
        products *= self._kept
        squares[row] += weight * np.outer(x, x)
        products[row] += weighted_target * x
        self._solved = None

    def _mean_weights(self, node: str) -> Array:
        row = self._nodes.index.get(node)
        return np.zeros(self._nodes.width) if row is None else self._solve()[0][row].copy()

    def _solve(self) -> tuple[Array, Array, Array]:
        """Each node's whole weights, their covariance given the shared part, and the shared part's covariance."""
        count = len(self._nodes.index)
        if self._solved is None or len(self._solved[0]) < count:
            squares, products = (array[:count] for array in self._nodes.arrays)
            eye, penalty = np.eye(self._nodes.width), self._own_l2
            own_cov = cast(Array, np.linalg.inv(squares + penalty * eye))
            alone = np.vecdot(own_cov, products[:, np.newaxis])
            shared_cov: Array = np.linalg.inv(self._shared_l2 * eye + penalty * (own_cov @ squares).sum(axis=0))
            shared = shared_cov @ (penalty * alone.sum(axis=0))
            self._solved = alone + penalty * own_cov @ shared, own_cov, shared_cov
        return self._solved
