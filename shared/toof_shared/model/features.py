"""The features' scaling and the logit, in plain Python, so that a helper need not load NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from toof_shared.scenario.features import Features

Z = TypeVar("Z")


class Scaler:
    """Maps each of d features from its range to [0, 1] or [−1, 1], clips it, and divides by √d so that ‖x‖ ≤ 1."""

    def __init__(self, spec: Features, names: Sequence[str] | None = None) -> None:
        """Give `names` if `scale` will receive only some of the features in use."""
        self._top = 1 / math.sqrt(len(spec.use))
        self._bottom = -self._top if spec.centred else 0.0
        self._terms = []  # Each feature's gain and offset.
        for low, high in map(spec.range_of, spec.use if names is None else names):
            gain = (self._top - self._bottom) / (high - low)
            self._terms.append((gain, self._bottom - low * gain))

    def scale(self, raw: Sequence[float]) -> list[float]:
        """From the features' own units to what a policy sees."""
        bottom, top, scaled = self._bottom, self._top, []
        for at, (gain, offset) in enumerate(self._terms):
            x = raw[at] * gain + offset
            if x < bottom:
                x = bottom
            elif x > top:
                x = top
            scaled.append(x)
        return scaled

    def unscale(self, scaled: Sequence[float]) -> list[float]:
        """The inverse of `scale`. A value that was clipped comes back as the end of its range."""
        return [(x - offset) / gain for x, (gain, offset) in zip(scaled, self._terms, strict=True)]


def sigmoid(z: Z, tanh: Callable[[Any], Any] = math.tanh) -> Z:
    """σ(z), in a form that cannot overflow. For an array, give NumPy's `tanh`."""
    chance: Z = 0.5 + 0.5 * tanh(z / 2)  # type: ignore[operator]
    return chance
