"""The features and the logit, in plain Python, so that a helper need not load NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from toof_shared.model.scenario import Features

TASK_NAMES = ("size_kb", "complexity")
NODE_NAMES = ("queue_length", "cpu_ghz", "cqi")
NAMES = TASK_NAMES + NODE_NAMES

Z = TypeVar("Z")


class Scaler:
    """Maps each feature from its range to [0, 1] or [−1, 1], clips it, and divides by √5 so that ‖x‖ ≤ 1."""

    def __init__(self, spec: Features, names: Sequence[str] = NAMES) -> None:
        """`names` are the features that it will be given: all, or a part of them."""
        self._top = 1 / math.sqrt(len(NAMES))
        self._bottom = -self._top if spec.centred else 0.0
        self._terms = []  # Each feature's gain and offset.
        for name in names:
            low, high = getattr(spec, name)
            gain = (self._top - self._bottom) / (high - low)
            self._terms.append((gain, self._bottom - low * gain))

    def scale(self, raw: Sequence[float]) -> list[float]:
        """From the features' own units to what a policy sees."""
        bottom, top, scaled = self._bottom, self._top, []
        for at, (gain, offset) in enumerate(self._terms):
            x = raw[at] * gain + offset
            scaled.append(bottom if x < bottom else top if x > top else x)
        return scaled

    def unscale(self, scaled: Sequence[float]) -> list[float]:
        """Back to their own units, as far as clipping has left them."""
        return [(x - offset) / gain for x, (gain, offset) in zip(scaled, self._terms, strict=True)]


def sigmoid(z: Z, tanh: Callable[[Any], Any] = math.tanh) -> Z:
    """σ(z), in a form that cannot overflow. For an array, give NumPy's `tanh`."""
    chance: Z = 0.5 + 0.5 * tanh(z / 2)  # type: ignore[operator]
    return chance
