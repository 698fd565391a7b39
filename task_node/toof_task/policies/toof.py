"""TOOF, Algorithm 1 of Zhao, Zhu, Yang and Luo, arXiv:1806.10547."""

import math
from collections.abc import Sequence
from typing import Any, SupportsFloat

import numpy as np

from toof_shared.errors import InputError
from toof_shared.model.arrays import Array
from toof_shared.model.features import sigmoid
from toof_task.policies.base import Policy, as_row, as_sign, as_table
from toof_task.policies.parts.per_node import PerNode

LAMBDA = 1.0
BETA = 1 / (2 * (1 + math.e))


def _blank(d: int) -> list[Array]:
    """w, Z⁻¹ and log(det Z / det λI). Z itself is never needed."""
    return [np.zeros(d), np.eye(d) / LAMBDA, np.zeros(())]


class Toof(Policy):
    """`c` scales the bonus. `gamma="theory"` uses Proposition 1's bound, which holds with probability 1 − `delta`."""

    grows_z = True

    def __init__(
        self, *, seed: int = 0, radius: float = 1.0, c: float = 0.01, gamma: str = "tuned", delta: float = 0.05
    ) -> None:
        super().__init__(seed=seed, radius=radius)
        if isinstance(c, bool) or not isinstance(c, SupportsFloat) or not 0 <= float(c) < math.inf:
            raise InputError(f"c: expected a number from 0 up, got {c!r}")
        if gamma not in ("tuned", "theory"):
            raise InputError(f"gamma: expected 'tuned' or 'theory', got {gamma!r}")
        if not isinstance(delta, float) or not 0 < delta < 1:
            raise InputError(f"delta: expected a number between 0 and 1, got {delta!r}")
        self._c, self._theory, self._delta = c, gamma == "theory", delta
        self._nodes = PerNode(_blank)
        self._tried: set[str] = set()
        self._bits = 0

    def choose(self, nodes: Sequence[str], features: Array) -> int:
        x = as_table(nodes, features)
        rows = self._nodes.rows(nodes, x.shape[1])
        w, z_inverse, log_det = self._nodes.arrays
        # The selection rule: w·x + √γ·‖x‖ in the Z⁻¹ norm.
        estimate = np.vecdot(w[rows], x)
        bonus = np.vecdot(np.vecdot(z_inverse[rows], x[:, np.newaxis]), x)
        bonus *= self.gamma(log_det[rows])
        np.sqrt(bonus, out=bonus)
        self.scores = estimate, bonus
        if len(self._tried) < len(self._nodes.index):
            for row, node in enumerate(nodes):
                if node not in self._tried:
                    self._tried.add(node)
                    return row
        return int((estimate + bonus).argmax())

    def learn(self, node: str, features: Array, happy: bool) -> None:
        x, y = as_row(features), as_sign(happy)
        row = self._nodes.row(node, len(x))
        weights, z_inverses, log_det = self._nodes.arrays
        w, z_inverse = weights[row], z_inverses[row]
        self._tried.add(node)
        self._bits += 1
        # The weight update, with Z from before this task. The paper prints its norm without the square.
        direction = z_inverse.dot(x)
        w += direction * (y * sigmoid(-y * float(w.dot(x))))
        if float(w.dot(w)) > self.radius**2:
            w[:] = project(w, z_inverse, self.radius)
        if self.grows_z:
            # Z += (β/2)·xxᵀ, on its inverse by Sherman–Morrison, and on its determinant by the matching lemma.
            growth = BETA / 2 * float(x.dot(direction))
            direction *= math.sqrt(BETA / 2 / (1 + growth))
            z_inverse -= direction[:, np.newaxis].dot(direction[np.newaxis])
            log_det[row] = log_det.item(row) + math.log1p(growth)

    def gamma(self, log_det: Array) -> Array:
        """The confidence region's squared radius: tuned as in the paper's experiments, or Proposition 1's."""
        if not self._theory:
            return self._c * log_det
        t = max(self._bits, 2)
        tau = math.log(2 * math.ceil(2 * math.log2(t)) * t * t / self._delta)
        return 8 + (8 / BETA + 16 / 3) * tau + 2 / BETA * log_det + LAMBDA

    def weights(self, node: str) -> Array:
        row = self._nodes.index.get(node)
        return np.zeros(self._nodes.width) if row is None else self._nodes.arrays[0][row].copy()

    def matrices(self, node: str) -> tuple[Array, Array, float]:
        """Z, the inverse in use, and log(det Z / det λI)."""
        _, z_inverse, log_det = (array[self._nodes.index[node]] for array in self._nodes.arrays)
        return np.linalg.inv(z_inverse), z_inverse, float(log_det)

    def state(self) -> Any:
        return {"nodes": self._nodes.state(), "tried": sorted(self._tried), "bits": self._bits}

    def restore(self, state: Any) -> None:
        self._nodes.restore(state["nodes"])
        self._tried, self._bits = set(state["tried"]), state["bits"]


def project(v: Array, z_inverse: Array, radius: float) -> Array:
    """The point of the ball ‖w‖₂ ≤ radius that is nearest to v in the Z norm, for v outside it.

    It is w(μ) = (I + μZ⁻¹)⁻¹v at the μ > 0 where ‖w‖ = radius. 1/‖w(μ)‖ is concave and nearly straight, so Newton's
    method climbs to that μ from 0 in a few steps (Moré and Sorensen's trust-region iteration).
    """
    values, vectors = np.linalg.eigh(z_inverse)
    terms = list(zip(values.tolist(), v.dot(vectors).tolist(), strict=True))
    mu = 0.0
    for _ in range(50):
        squared = slope = 0.0
        for value, along in terms:
            shrink = 1 / (1 + mu * value)
            part = along * along * shrink * shrink
            squared += part
            slope += part * value * shrink
        excess = math.sqrt(squared) / radius - 1
        mu += excess * squared / slope
        if excess < 1e-7:  # The step just taken squares this error.
            break
    nearest: Array = vectors.dot([along / (1 + mu * value) for value, along in terms])
    return nearest
