"""Logistic regression with shared plus per-node weights, under an online Laplace approximation.

The belief about the weights is Gaussian. With each bit it moves to the mode of the posterior, and takes the curvature
there (Chapelle and Li, 2011, but with the full covariance). That turns the bit into one weighted sample of a linear
model, so `LinUcb` can keep the belief.
"""

from toof_shared.model.arrays import Array
from toof_shared.model.features import sigmoid
from toof_task.policies.base import as_row, as_sign
from toof_task.policies.linucb import LinUcb

_TOLERANCE = 1e-9


class LogisticUcb(LinUcb):
    """Chooses the highest mean of w·x plus `alpha` standard deviations. The penalties are the prior's precisions."""

    def __init__(
        self,
        *,
        seed: int = 0,
        radius: float = 1.0,
        alpha: float = 0.7,
        shared_l2: float = 0.1,
        own_l2: float = 1.7,
        forget: float = 0.0,
    ) -> None:
        super().__init__(seed=seed, radius=radius, alpha=alpha, shared_l2=shared_l2, own_l2=own_l2, forget=forget)

    def learn(self, node: str, features: Array, happy: bool) -> None:
        x, y = as_row(features), as_sign(happy)
        prior = self._predict([node], x[None])
        logit = _posterior_mode(prior.mean.item(), prior.variance.item(), y)
        miss = sigmoid(-y * logit)  # The chance of the other bit.
        slope, curvature = y * miss, miss * (1 - miss)
        self._add(node, x, weight=curvature, weighted_target=curvature * logit + slope)

    def weights(self, node: str) -> Array:
        return self._mean_weights(node)


def _posterior_mode(mean: float, variance: float, y: float) -> float:
    """The z for which z = mean + variance × y × σ(−yz), by bisection. Newton's method can diverge here."""
    low, high = 0.0, variance  # Bounds on how far z moves toward the bit.
    while high - low > _TOLERANCE * (1 + high):
        moved = (low + high) / 2
        if moved < variance * sigmoid(-y * mean - moved):
            low = moved
        else:
            high = moved
    return mean + y * (low + high) / 2
