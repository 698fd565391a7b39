"""Thompson sampling for a logistic model (Chapelle and Li, 2011), on the belief of `LogisticUcb`."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from toof_shared.model.arrays import Array
from toof_shared.model.draws import Draws
from toof_task.policies.base import as_table
from toof_task.policies.logistic_ucb import LogisticUcb

_NORMAL = NormalDist()


class Thompson(LogisticUcb):
    """Chooses the highest w·x under one draw of all the weights. `alpha` scales the draw's standard deviations."""

    def __init__(
        self,
        *,
        seed: int = 0,
        radius: float = 1.0,
        alpha: float = 0.5,
        shared_l2: float = 0.3,
        own_l2: float = 1.0,
        forget: float = 0.0,
    ) -> None:
        super().__init__(seed=seed, radius=radius, alpha=alpha, shared_l2=shared_l2, own_l2=own_l2, forget=forget)
        self._draws = Draws(seed, "task-node", "thompson policy")

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        x = as_table(nodes, features)
        predicted = self._predict(nodes, x)
        # All nodes have the same draw of the shared part. Given that part, they are independent.
        shared = _square_root(predicted.shared_cov) @ self._normal_draws(x.shape[1])
        own = np.sqrt(np.maximum(predicted.own_variance, 0)) * self._normal_draws(len(nodes))
        deviation = self._alpha * (predicted.lever @ shared + own)
        self.scores = predicted.mean, deviation
        return int((predicted.mean + deviation).argmax())

    def state(self) -> Any:
        return {"belief": super().state(), "draws": self._draws.taken}

    def restore(self, state: Any) -> None:
        super().restore(state["belief"])
        self._draws.taken = state["draws"]

    def _normal_draws(self, count: int) -> Array:
        return np.array([_NORMAL.inv_cdf(self._draws.next() or 0.5) for _ in range(count)])  # 0 has no quantile.


def _square_root(cov: Array) -> Array:
    """The symmetric one. Unlike Cholesky's factor, it exists even where rounding has made the matrix singular."""
    values, vectors = np.linalg.eigh(cov)
    root: Array = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return root
