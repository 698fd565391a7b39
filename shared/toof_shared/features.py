"""The feature vector x: what the task node decides on, and what a helper judges by."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from toof_shared.scenario import Features

Array = NDArray[np.float64]
NAMES = ("size_kb", "complexity", "queue_length", "cpu_ghz", "cqi")


class Scaler:
    """Maps each feature from its range to [0, 1] or [−1, 1], clips it, and divides by √5 so that ‖x‖ ≤ 1."""

    def __init__(self, spec: Features) -> None:
        low, high = np.array([getattr(spec, name) for name in NAMES], dtype=np.float64).T
        self._top = 1 / math.sqrt(len(NAMES))
        self._bottom = -self._top if spec.centred else 0.0
        self._gain = (self._top - self._bottom) / (high - low)
        self._offset = self._bottom - low * self._gain

    def __call__(self, raw: Array | Sequence[float]) -> Array:
        x: Array = np.multiply(raw, self._gain)
        x += self._offset
        np.minimum(x, self._top, out=x)
        np.maximum(x, self._bottom, out=x)
        return x

    def unscale(self, x: Array) -> Array:
        """The features in their own units, as far as clipping has left them."""
        raw: Array = (x - self._offset) / self._gain
        return raw


def sigmoid(z: float) -> float:
    return 0.5 + 0.5 * math.tanh(z / 2)  # This form cannot overflow.
