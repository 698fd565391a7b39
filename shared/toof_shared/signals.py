"""Signals as they run: a value for each step, and a step for each moment."""

import math
from collections.abc import Callable

from toof_shared.draws import Draws
from toof_shared.fields import WHOLE
from toof_shared.signal_specs import SignalSpec, Uniform, Walk, span_of

Series = Callable[[int], float]

# A slot's time may come out a hair under the boundary of a period that it is meant to equal.
_NUDGE = 1e-6


def make_series(spec: SignalSpec, seed: int, node: str, quantity: str, first: int = 0) -> Series:
    """The value at each step from `first` on. Steps are asked for in rising order."""
    if not isinstance(spec, Uniform | Walk):
        return lambda _: spec
    draw = Draws(seed, node, quantity).at
    low, high = span_of(spec)

    def uniform(index: int) -> float:
        if quantity in WHOLE:
            return low + int(draw(index) * (high - low + 1))
        return low + draw(index) * (high - low)

    if isinstance(spec, Uniform):
        once = uniform(0)
        return (lambda _: once) if spec.once else uniform
    size, at, value = spec.step, first, uniform(first)

    def walk(index: int) -> float:
        nonlocal at, value
        while at < index:
            at += 1
            moved = value + size * (int(draw(at) * 3) - 1)
            value = low if moved < low else high if moved > high else moved
        return value

    return walk


def mean_of(spec: SignalSpec) -> float:
    return sum(span_of(spec)) / 2


class Signal:
    """A series laid along the time of a run. `value` holds until the time `until`."""

    __slots__ = ("_period_s", "_series", "until", "value")

    def __init__(self, spec: SignalSpec, seed: int, node: str, quantity: str, slot_s: float, start_s: float) -> None:
        self._period_s = math.inf
        if isinstance(spec, Walk) or (isinstance(spec, Uniform) and not spec.once):
            self._period_s = spec.period_s or slot_s
        self._series = make_series(spec, seed, node, quantity, int(start_s / self._period_s))
        self.value = self.until = -math.inf
        self.at(start_s)

    def at(self, time_s: float) -> float:
        if time_s >= self.until:
            index = int(time_s / self._period_s + 2 * _NUDGE)
            self.value = self._series(index)
            self.until = (index + 1 - _NUDGE) * self._period_s
        return self.value
