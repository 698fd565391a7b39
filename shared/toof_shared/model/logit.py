"""The features and the logit, in plain Python, so that a helper need not load NumPy."""

import math
from collections.abc import Sequence

from toof_shared.model.scenario import Features

NAMES = ("size_kb", "complexity", "queue_length", "cpu_ghz", "cqi")


class Ranges:
    """Maps each feature from its range to [0, 1] or [−1, 1], clips it, and divides by √5 so that ‖x‖ ≤ 1."""

    def __init__(self, spec: Features) -> None:
        self.top = 1 / math.sqrt(len(NAMES))
        self.bottom = -self.top if spec.centred else 0.0
        self.terms = []  # Each feature's gain and offset.
        for name in NAMES:
            low, high = getattr(spec, name)
            gain = (self.top - self.bottom) / (high - low)
            self.terms.append((gain, self.bottom - low * gain))

    def score(self, weights: Sequence[float], raw: Sequence[float]) -> float:
        """w·x for one task."""
        total, bottom, top = 0.0, self.bottom, self.top
        for weight, value, (gain, offset) in zip(weights, raw, self.terms, strict=True):
            x = value * gain + offset
            total += weight * (bottom if x < bottom else top if x > top else x)
        return total


def sigmoid(z: float) -> float:
    return 0.5 + 0.5 * math.tanh(z / 2)  # This form cannot overflow.
