"""Predicts w·x, using ‖w‖ ≈ radius as far as the bits support that assumption.

The logit is nearly flat for the best nodes, so the length of their weights is the slowest thing to learn.
"""

import numpy as np

from toof_shared.model.arrays import Array
from toof_shared.model.features import sigmoid
from toof_task.policies.adaptive.beliefs import Moments

_SLACK = 0.1  # How far ‖w‖² may be from radius² under the assumption, as a share of radius².
_TEMPER = 0.4  # Discounts the evidence, which overlaps because nodes share part of their weights.


def predict(weights: Moments, x: Array, radius: float, prior_variance: float) -> tuple[Array, Array]:
    """For each node, the mean of w·x and the variance that only the node's own bits can reduce."""
    mean, own_cov, cov = weights
    own_pull, pull = np.vecdot(own_cov, x[:, None]), np.vecdot(cov, mean[:, None])
    # ‖w‖² = radius² is taken as one more measurement, in a Kalman step on the first two moments of ‖w‖².
    width, noise = x.shape[1], (_SLACK * radius**2) ** 2
    gap = radius**2 - np.vecdot(mean, mean) - cov.trace(axis1=1, axis2=2)
    spread = 4 * np.vecdot(mean, pull) + 2 * np.einsum("nkl,nkl->n", cov, cov) + noise
    shift, cut = 2 * np.vecdot(pull, x) * gap / spread, 4 * np.vecdot(own_pull, mean) ** 2 / spread
    # The Savage–Dickey ratio: how much likelier the bits have made that length than the prior did.
    before = _log_density(radius**2 - width * prior_variance, 2 * width * prior_variance**2 + noise)
    trust = sigmoid(_TEMPER * float((_log_density(gap, spread) - before).sum()))
    variance = np.vecdot(own_pull, x) - trust * cut + trust * (1 - trust) * shift * shift
    return np.vecdot(mean, x) + trust * shift, np.maximum(variance, 0)


def _log_density(gap: Array | float, variance: Array | float) -> Array:
    return np.asarray(-0.5 * (np.log(variance) + gap * gap / variance))
