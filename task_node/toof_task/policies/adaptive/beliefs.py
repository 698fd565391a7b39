"""Several Gaussian beliefs over logit weights of the form w_node = shared + own.

Each belief j holds shared ~ N(m, S) and, for each node, own | shared ~ N(a + Bᵀ·shared, C). Given the shared part the
nodes are independent, so this is the exact joint Gaussian, although a bit updates no other node's arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from toof_shared.model.arrays import Array
from toof_shared.model.features import sigmoid


class Own(NamedTuple):
    """A node's own part. The leading axes are (belief) for one node, or (node, belief) for many."""

    offset: Array  # a: its mean where the shared part is 0.
    coupling: Array  # B: how that mean moves with the shared part.
    cov: Array  # C


class Moments(NamedTuple):
    """A row for each node: its mean weights, the covariance that only its own bits can reduce, and the total."""

    mean: Array
    own_cov: Array
    cov: Array


class Beliefs:
    """Holds the shared parts (m and S), and computes with a node's own part."""

    def __init__(self, alike: Array, drift: Array, variance: float, width: int) -> None:
        """`alike` is the shared fraction of a weight's prior `variance`. `drift` is the fraction forgotten per bit."""
        self.variance = variance
        self._eye = eye = np.eye(width)
        self.shared_mean = np.zeros((len(alike), width))
        self._shared_prior = (variance * alike)[:, None, None] * eye
        self.shared_cov = self._shared_prior.copy()
        self._own_variance = variance * (1 - alike)
        self._own_prior = self._own_variance[:, None, None] * eye
        self._drift = drift

    def blank(self) -> Own:
        """The own part of a node that has given no bit."""
        return Own(np.zeros_like(self.shared_mean), np.zeros_like(self.shared_cov), self._own_prior.copy())

    def blend(self, own: Own, age: Array, share: Array) -> Moments:
        """Each node's weights, `age` bits after its last bit, under the beliefs mixed by `share`.

        If the shares sum to less than 1, the prior gets the remainder.
        """
        kept = np.exp(-age[:, None] * self._drift)
        own_mean = own.offset + np.einsum("jk,njkl->njl", self.shared_mean, own.coupling)
        means = self.shared_mean + kept[..., None] * own_mean
        weighted = means * share[..., None]
        mean, lasting = weighted.sum(axis=1), share * kept * kept
        unknown = (share - lasting) @ self._own_variance + (1 - share.sum(axis=1)) * self.variance
        own_cov = _mix(lasting, own.cov) + unknown[:, None, None] * self._eye
        own_cov += weighted.mT @ means - mean[:, :, None] * mean[:, None]
        lever = self._eye + _mix(share * kept, own.coupling)
        return Moments(mean, own_cov, own_cov + lever.mT @ _mix(share, self.shared_cov[None]) @ lever)

    def fade(self, own: Own, age: float) -> None:
        """Applies drift, an Ornstein–Uhlenbeck step toward the prior: 1 bit on the shared part, `age` bits on `own`."""
        shared = self.shared_mean, self.shared_cov, self._shared_prior, 1.0
        for means, cov, prior, bits in (shared, (own.offset, own.cov, self._own_prior, age)):
            kept = np.exp(-bits * self._drift)[:, None, None]
            means *= kept[..., 0]
            cov += (1 - kept * kept) * (prior - cov)
        own.coupling[:] *= kept

    def observe(self, own: Own, x: Array, y: float) -> "Evidence":
        """The evidence that the bit y = ±1 at the features x gives to each belief."""
        lever = x + own.coupling @ x  # How w·x moves with the shared part.
        shared_step, own_step = (self.shared_cov @ lever[..., None])[..., 0], own.cov @ x
        shared_variance, shared_mean = np.vecdot(lever, shared_step), np.vecdot(lever, self.shared_mean)
        # MacKay's approximation: uncertainty flattens the logit by this factor.
        flat = (1 + math.pi / 8 * (shared_variance + own_step @ x)) ** -0.5
        chance = np.maximum(sigmoid(y * flat * (shared_mean + own.offset @ x), np.tanh), 1e-9)
        slope = flat * (1 - chance)
        return Evidence(
            chance, y * slope, slope * flat * chance, lever, shared_step, own_step, shared_mean, shared_variance
        )

    def update(self, own: Own, bit: "Evidence", trust: Array) -> None:
        """A Kalman step with the logit's slope and curvature. `trust` is the weight of the bit for each belief."""
        slope, curvature = trust * bit.slope, trust * bit.curvature
        given_shared = 1 / (1 - curvature * bit.shared_variance)
        own.offset[:] += bit.own_step * ((slope + curvature * bit.shared_mean) * given_shared)[:, None]
        own.coupling[:] -= _outer(bit.lever, bit.own_step, curvature * given_shared)
        own.cov[:] -= _outer(bit.own_step, bit.own_step, curvature * given_shared)
        self.shared_mean += bit.shared_step * slope[:, None]
        self.shared_cov -= _outer(bit.shared_step, bit.shared_step, curvature)


class Evidence(NamedTuple):
    """For each belief: the `chance` of one bit, and the slope and curvature of log(chance) in w·x."""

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


def _mix(share: Array, matrices: Array) -> Array:
    """For each node, the sum over beliefs of share times matrix."""
    width = matrices.shape[-1]
    return (share[:, None] @ matrices.reshape(*matrices.shape[:2], -1)).reshape(-1, width, width)
