"""The features' scaling and the logit, in plain Python, so that a helper need not load NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from toof_shared.scenario.features import Features

Z = TypeVar("Z")


class Scaler:
    """Maps each of d features from its range to [0, 1] or [−1, 1], clips it, and divides by √d so that ‖x‖ ≤ 1."""

    def __init__(self, spec: Features, given: Sequence[str] | None = None) -> None:
        """`scale` will receive the values of the `given` features, by default those in use. It skips any others."""
        given = spec.use if given is None else given
        self._top = 1 / math.sqrt(len(spec.use))
        self._bottom = -self._top if spec.centred else 0.0
        self._terms = []  # For each feature, in the order of use: its place among the given, its gain and its offset.
        for name in filter(given.__contains__, spec.use):
            low, high = spec.range_of(name)
            gain = (self._top - self._bottom) / (high - low)
            self._terms.append((given.index(name), gain, self._bottom - low * gain))

    def scale(self, raw: Sequence[float]) -> list[float]:
        """From the features' own units to what a policy sees."""
        bottom, top, scaled = self._bottom, self._top, []
        for at, gain, offset in self._terms:
            x = raw[at] * gain + offset
            scaled.append(bottom if x < bottom else top if x > top else x)
        return scaled

    def unscale(self, scaled: Sequence[float]) -> list[float]:
        """The inverse of `scale`. A value that was clipped comes back as the end of its range."""
        return [(x - offset) / gain for x, (_, gain, offset) in zip(scaled, self._terms, strict=True)]


def sigmoid(z: Z, tanh: Callable[[Any], Any] = math.tanh) -> Z:
    """σ(z), in a form that cannot overflow. For an array, give NumPy's `tanh`."""
    chance: Z = 0.5 + 0.5 * tanh(z / 2)  # type: ignore[operator]
    return chance
