"""LinUCB with shared plus per-node weights: the hybrid model of Li, Chu, Langford and Schapire, arXiv:1003.0146.

The bit, as ±1, is modelled as x·(shared + own), with a ridge penalty on each part. Given the shared part the nodes are
independent, so the exact joint solution needs only one small matrix for each node.
"""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.base import Policy, as_row, as_sign, as_table, number_option
from toof_task.policies.parts.per_node import PerNode


def _blank(d: int) -> list[Array]:
    """A node's Σxxᵀ and Σyx."""
    return [np.zeros((d, d)), np.zeros(d)]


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
        x = as_table(nodes, features)
        rows = self._nodes.rows(nodes, x.shape[1])
        weights, own_cov, shared_cov = self._solve()
        own_pull = np.vecdot(own_cov[rows], x[:, np.newaxis])
        lever = self._own_l2 * own_pull  # How the node's prediction moves with the shared part.
        variance = np.vecdot(own_pull, x) + np.vecdot(lever @ shared_cov, lever)
        estimate, bonus = np.vecdot(weights[rows], x), self._alpha * np.sqrt(np.maximum(variance, 0))
        self.scores = estimate, bonus
        return int((estimate + bonus).argmax())

    def learn(self, node: str, features: Array, happy: bool) -> None:
        x, y = as_row(features), as_sign(happy)
        row = self._nodes.row(node, len(x))
        squares, products = self._nodes.arrays
        squares *= self._kept
        products *= self._kept
        squares[row] += np.outer(x, x)
        products[row] += y * x
        self._solved = None

    def weights(self, node: str) -> Array:
        """On the logit's scale: near 0, the mean of a ±1 bit is w·x / 2."""
        row = self._nodes.index.get(node)
        return np.zeros(self._nodes.width) if row is None else 2 * self._solve()[0][row]

    def state(self) -> Any:
        return self._nodes.state()

    def restore(self, state: Any) -> None:
        self._nodes.restore(state)
        self._solved = None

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
