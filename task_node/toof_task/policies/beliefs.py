"""Gaussian beliefs over logit weights of the form w_node = shared + own, several side by side.

Each belief j holds shared ~ N(m, S) and, for each node, own | shared ~ N(a + Bᵀ·shared, C). Given the shared part the
nodes are independent, so this is the exact joint Gaussian, yet a bit updates one node's arrays and no other's.
"""

import math
from typing import NamedTuple

import numpy as np

from toof_shared.features import Array


class Own(NamedTuple):
    """Views of a, B and C, whose leading axes are (belief) for one node or (node, belief) for many."""

    a: Array
    b: Array
    c: Array


class Beliefs:
    def __init__(self, alike: Array, drift: Array, variance: float, width: int) -> None:
        """A weight's prior `variance` is shared in the proportion `alike`; `drift` is the fraction that fades a bit."""
        eye = np.eye(width)
        self.m = np.zeros((len(alike), width))
        self._s_prior = (variance * alike)[:, None, None] * eye
        self.s = self._s_prior.copy()
        self._own_variance = variance * (1 - alike)
        self._c_prior = self._own_variance[:, None, None] * eye
        self._drift = drift

    def blank(self) -> Own:
        return Own(np.zeros_like(self.m), np.zeros_like(self.s), self._c_prior.copy())

    def predict(self, own: Own, x: Array, age: Array) -> tuple[Array, Array]:
        """For each node and belief, the mean of w·x and the variance of its own part, `age` bits after its last."""
        nodes, beliefs, width = own.a.shape
        kept = np.exp(-age[:, None] * self._drift)
        column = x[:, :, None]
        pull = (own.b.reshape(nodes, -1, width) @ column).reshape(nodes, beliefs, width)
        mean = x @ self.m.T + kept * ((own.a @ column)[..., 0] + np.vecdot(pull, self.m))
        square = (column * x[:, None]).reshape(nodes, -1, 1)
        known = (own.c.reshape(nodes, beliefs, -1) @ square)[..., 0]
        unknown = np.vecdot(x, x)[:, None] * self._own_variance
        return mean, unknown + kept * kept * (known - unknown)

    def fade(self, own: Own, age: float) -> None:
        """Drift, as an Ornstein–Uhlenbeck step back toward the prior: one bit for all, and `age` bits for this node."""
        for means, cov, prior, bits in ((self.m, self.s, self._s_prior, 1.0), (own.a, own.c, self._c_prior, age)):
            kept = np.exp(-bits * self._drift)[:, None, None]
            means *= kept[..., 0]
            cov += (1 - kept * kept) * (prior - cov)
        own.b[:] *= kept

    def observe(self, own: Own, x: Array, y: float) -> "Evidence":
        lever = x + own.b @ x  # How w·x moves with the shared part.
        shared_step, own_step = (self.s @ lever[..., None])[..., 0], own.c @ x
        shared_variance, shared_mean = np.vecdot(lever, shared_step), np.vecdot(lever, self.m)
        # MacKay's approximation: uncertainty flattens the logit by this factor.
        flat = (1 + math.pi / 8 * (shared_variance + own_step @ x)) ** -0.5
        chance = np.clip(0.5 + 0.5 * np.tanh(y / 2 * flat * (shared_mean + own.a @ x)), 1e-9, 1)
        slope = flat * (1 - chance)
        return Evidence(
            chance, y * slope, slope * flat * chance, lever, shared_step, own_step, shared_mean, shared_variance
        )

    def update(self, own: Own, e: "Evidence", trust: Array) -> None:
        """A Kalman step with the logit's slope and curvature, each belief taking the share `trust` of the bit."""
        slope, curvature = trust * e.slope, trust * e.curvature
        given_shared = 1 / (1 - curvature * e.shared_variance)
        own.a[:] += e.own_step * ((slope + curvature * e.shared_mean) * given_shared)[:, None]
        own.b[:] -= _outer(e.lever, e.own_step, curvature * given_shared)
        own.c[:] -= _outer(e.own_step, e.own_step, curvature * given_shared)
        self.m += e.shared_step * slope[:, None]
        self.s -= _outer(e.shared_step, e.shared_step, curvature)


class Evidence(NamedTuple):
    """One bit as each belief sees it: its `chance`, and the slope and curvature of its log in w·x."""

    chance: Array
    slope: Array
    curvature: Array
    lever: Array
    shared_step: Array
    own_step: Array
    shared_mean: Array
    shared_variance: Array


def _outer(left: Array, right: Array, scale: Array) -> Array:
    return left[:, :, None] * right[:, None] * scale[:, None, None]
