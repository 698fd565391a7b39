"""Signals as they run: a value for each step, and a step for each moment."""

import math
from bisect import bisect_right
from collections.abc import Callable

from toof_shared.draws import Draws
from toof_shared.fields import WHOLE
from toof_shared.signal_specs import SignalSpec, Uniform, Walk, span_of
from toof_shared.trace_specs import Trace

Series = Callable[[int], float]

# A slot's time may come out a hair under the boundary of a period that it is meant to equal.
_NUDGE = 1e-6


def make_series(spec: SignalSpec, seed: int, node: str, quantity: str, first: int = 0) -> Series:
    """The value at each step from `first` on. Steps are asked for in rising order."""
    if isinstance(spec, Trace):
        values = spec.values(quantity)
        return lambda index: values[index % len(values)]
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


def mean_product(size_kb: SignalSpec, complexity: SignalSpec) -> float:
    """The mean of size times complexity. From traces the two may well go together."""
    if isinstance(size_kb, Trace) and isinstance(complexity, Trace):
        sizes, complexities = size_kb.values("size_kb"), complexity.values("complexity")
        if len(sizes) == len(complexities):
            return sum(a * b for a, b in zip(sizes, complexities, strict=True)) / len(sizes)
    return _mean(size_kb, "size_kb") * _mean(complexity, "complexity")


def _mean(spec: SignalSpec, quantity: str) -> float:
    values = spec.values(quantity) if isinstance(spec, Trace) else span_of(spec)
    return sum(values) / len(values)


def make_signal(
    spec: SignalSpec, seed: int, node: str, quantity: str, slot_s: float, start_s: float
) -> "Signal | Replay":
    if isinstance(spec, Trace) and spec.time_column is not None:
        return Replay(spec, quantity, start_s)
    return Signal(spec, seed, node, quantity, slot_s, start_s)


class Signal:
    """A series laid along the time of a run. `value` holds until the time `until`."""

    __slots__ = ("_period_s", "_series", "until", "value")

    def __init__(self, spec: SignalSpec, seed: int, node: str, quantity: str, slot_s: float, start_s: float) -> None:
        self._period_s = math.inf
        if isinstance(spec, Walk) or (isinstance(spec, Uniform) and not spec.once):
            self._period_s = spec.period_s or slot_s
        elif isinstance(spec, Trace):
            self._period_s = spec.step_s or slot_s
        self._series = make_series(spec, seed, node, quantity, int(start_s / self._period_s))
        self.value = self.until = -math.inf
        self.at(start_s)

    def at(self, time_s: float) -> float:
        if time_s >= self.until:
            index = int(time_s / self._period_s + 2 * _NUDGE)
            self.value = self._series(index)
            self.until = (index + 1 - _NUDGE) * self._period_s
        return self.value


class Replay:
    """A signal that follows a trace's own times. Of rows with one time, the last counts."""

    def __init__(self, spec: Trace, quantity: str, start_s: float) -> None:
        reading = spec.read()
        self._values, self._times_s, self._loop_s = spec.values(quantity), reading.times_s, reading.loop_s
        self._speedup = spec.speedup
        self.value = self.until = -math.inf
        self.at(start_s)

    def at(self, time_s: float) -> float:
        if time_s >= self.until:
            loops, within_s = divmod((time_s + 2 * _NUDGE) * self._speedup, self._loop_s)
            after = bisect_right(self._times_s, within_s)
            end_s = self._times_s[after] if after < len(self._times_s) else self._loop_s
            self.value, self.until = self._values[after - 1], (loops * self._loop_s + end_s) / self._speedup - _NUDGE
        return self.value
