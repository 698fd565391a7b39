"""A learner that shares knowledge across nodes and detects change, by Bayesian averaging over a few models.

A model states how similar the nodes are, and whether their weights drift or sometimes jump. Each model is weighted by
how well it has predicted the bits. Jumps are tracked as in Bayesian online change detection, but with only two
"jumped" beliefs for each node, so no history is kept.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from toof_shared.model.arrays import Array
from toof_task.policies.adaptive import norm
from toof_task.policies.adaptive.beliefs import Beliefs, Moments, Own
from toof_task.policies.base import Policy, as_row, as_sign, as_table
from toof_task.policies.parts.per_node import PerNode

# For each model: the similarity of nodes, the drift per bit, a node's chance of a jump per bit, and the prior weight.
_ALIKE, _DRIFT, _HAZARD, _PRIOR = np.array(
    [(alike, 0, hazard, prior) for alike in (0, 0.5, 0.8, 0.95) for hazard, prior in ((1e-5, 1), (1e-3, 0.1))]
    + [(0, 5e-4, 0, 0.03), (0.8, 5e-4, 0, 0.03), (0.8, 4e-3, 0, 0.01)]
).T
_PRIOR = _PRIOR / _PRIOR.sum()
_MODELS = len(_PRIOR)
_JUMPS = 2  # Beliefs that a node has jumped. They have no shared part, and come after the models in every array.
_RECONSIDER = 3e-4  # The share of credit that returns to the prior with each bit, so no model is ever ruled out.
_RETURN = 1e-4  # The least probability of "no jump", so a node that jumped may return to its old weights.
_SPREAD = 0.8  # The prior's expected ‖w‖², as a share of radius².
_OPTIMISM = 3.4  # The bonus is proportional to the variance, as is the information in a bit.


class _Known(NamedTuple):
    """Views of the arrays of one node, or of many nodes."""

    own: Own
    odds: Array  # For each model: the probability of no jump, and of each jump.
    heard_at: Array  # The total number of bits at the time of the node's last bit.


class Adaptive(Policy):
    """Chooses the best mean plus a bonus. The models are mixed by their *credit*, or posterior probability."""

    def __init__(self, *, seed: int = 0, radius: float = 1.0) -> None:
        super().__init__(seed=seed, radius=radius)
        self._nodes = PerNode(self._blank)
        self._credit = _PRIOR.copy()
        self._bits = 0

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        x = as_table(nodes, features)
        estimate, variance = norm.predict(self._blend(nodes, x.shape[1]), x, self.radius, self._beliefs.variance)
        reach = self.radius * math.sqrt(np.vdot(x, x) / len(x))  # The size of w·x, so that units do not matter.
        bonus = variance * (_OPTIMISM / (reach or 1))
        self.scores = estimate, bonus
        return int((estimate + bonus).argmax())

    def learn(self, node: str, features: Array, happy: bool) -> None:
        x, y = as_row(features), as_sign(happy)
        own, odds, heard_at = self._known(self._nodes.row(node, len(x)))
        self._bits += 1
        age = self._bits - heard_at[0]
        heard_at[0] = self._bits
        self._beliefs.fade(own, age)

        # The belief "the node has jumped since its last bit" replaces the less likely jump.
        weaker = int((self._credit @ odds[:, 1:]).argmin())
        own.offset[_MODELS + weaker], own.cov[_MODELS + weaker] = 0, self._beliefs.variance * np.eye(len(x))
        stayed = np.exp(-age * _HAZARD)
        odds *= stayed[:, None]
        odds[:, 1 + weaker] += 1 - stayed

        evidence = self._beliefs.observe(own, x, y)
        odds[:, 0] = np.maximum(odds[:, 0], _RETURN) * evidence.chance[:_MODELS]
        odds[:, 1:] *= evidence.chance[_MODELS:]
        chance = odds.sum(axis=1)
        odds /= chance[:, None]
        # The bits of a node that has jumped do not update the shared part.
        self._beliefs.update(own, evidence, np.concatenate([odds[:, 0], np.ones(_JUMPS)]))
        credit = self._credit * chance
        self._credit = credit * ((1 - _RECONSIDER) / credit.sum()) + _RECONSIDER * _PRIOR

    def weights(self, node: str) -> Array:
        if not (width := self._nodes.width):
            return np.zeros(0)
        if node not in self._nodes.index:
            shared: Array = self._credit @ self._beliefs.shared_mean[:_MODELS]
            return shared
        mean: Array = self._blend([node], width).mean[0]
        return mean

    def state(self) -> Any:
        shared = [self._beliefs.shared_mean.tolist(), self._beliefs.shared_cov.tolist()] if self._nodes.width else None
        return {"nodes": self._nodes.state(), "credit": self._credit.tolist(), "bits": self._bits, "shared": shared}

    def restore(self, state: Any) -> None:
        if state["shared"]:
            self._begin(state["nodes"]["width"])
            self._beliefs.shared_mean[:], self._beliefs.shared_cov[:] = state["shared"]
        self._nodes.restore(state["nodes"])
        self._credit, self._bits = np.array(state["credit"]), state["bits"]

    def _known(self, rows: Any) -> _Known:
        offset, coupling, cov, odds, heard_at = (array[rows] for array in self._nodes.arrays)
        return _Known(Own(offset, coupling, cov), odds, heard_at)

    def _blend(self, nodes: Sequence[str], width: int) -> Moments:
        own, odds, heard_at = self._known(self._nodes.rows(nodes, width))
        age = self._bits - heard_at[:, 0]
        stayed = np.exp(-age[:, None] * _HAZARD) * self._credit  # The remainder: a jump that no bit has shown yet.
        share = np.concatenate([stayed * odds[..., 0], (stayed[:, None] @ odds[..., 1:])[:, 0]], axis=1)
        return self._beliefs.blend(own, age, share)

    def _begin(self, width: int) -> None:
        variance = _SPREAD * self.radius**2 / width
        self._beliefs = Beliefs(np.pad(_ALIKE, (0, _JUMPS)), np.pad(_DRIFT, (0, _JUMPS)), variance, width)

    def _blank(self, width: int) -> list[Array]:
        """A new node's arrays, in the order that `_known` reads them."""
        if not self._nodes.arrays:
            self._begin(width)
        odds = np.zeros((_MODELS, 1 + _JUMPS))
        odds[:, 0] = 1
        return [*self._beliefs.blank(), odds, np.array([float(self._bits)])]
