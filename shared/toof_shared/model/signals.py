"""Signals during a run: the value at each step, and the step at each time."""

import math
from array import array
from bisect import bisect_right
from collections.abc import Sequence

from toof_shared.model.draws import BLOCK, Draws
from toof_shared.scenario.fields import BOUNDS, WHOLE
from toof_shared.scenario.signal_specs import Draw, SignalSpec, Uniform, Walk, span_of
from toof_shared.scenario.trace_specs import Trace

# Rounding can put a slot's time just below the boundary of a period that it should equal. So each value begins this
# much early. A value depends only on the time, and not on when the signal was last read.
_TOLERANCE = 1e-6


class Series:
    """The value at each step from `first` on, computed a block at a time. Steps are asked for in rising order."""

    __slots__ = ("_draws", "_end", "_first", "_quantity", "_spec", "_values")

    def __init__(self, spec: SignalSpec, seed: int, node: str, quantity: str, first: int = 0) -> None:
        kind = quantity.partition(" ")[0]  # An extra's quantity is "extra NAME".
        self._spec, self._quantity, self._first = spec, kind, first
        if isinstance(spec, Draw | Walk):  # Most signals are constants, and a thousand devices have many.
            self._draws = Draws(seed, node, quantity)
        self._values: Sequence[float] = []
        self._end: float = math.inf  # With no end, `_values` repeats.
        if isinstance(spec, Trace):
            self._values = spec.values(kind)
        elif not isinstance(spec, Draw | Walk):
            self._values = [spec]
        elif isinstance(spec, Draw) and spec.once:
            self._values = self._drawn(spec, 0, count=1)
        else:
            self._end = 0

    def at(self, index: int) -> float:
        while index >= self._end:
            self._extend(index)
        return self._values[index % len(self._values)]

    def stretch(self, index: int) -> tuple[float, int]:
        """The value at this step, and a later step before which it does not change."""
        while index >= self._end:
            self._extend(index)
        values = self._values
        count = len(values)
        at = index % count
        value, end = values[at], at + 1
        while end < count and values[end] == value:
            end += 1
        return value, index + end - at

    def _extend(self, index: int) -> None:
        spec = self._spec
        assert isinstance(spec, Draw | Walk)
        if isinstance(spec, Draw):
            block = index // BLOCK
            self._values = array("d", self._drawn(spec, block))
        else:
            block, start = (int(self._end) // BLOCK, 0) if self._values else divmod(self._first, BLOCK)
            if not self._values:
                self._values, start = [self._drawn(Uniform(uniform=spec.walk), block, start + 1)[start]], start + 1
            (low, high), step, value = spec.walk, spec.step, self._values[-1]
            self._values = values = [value] * start
            for draw in self._draws.block(block)[start:]:
                third = 3.0 * draw
                if third < 1.0:
                    value = low if value - step < low else value - step
                elif third >= 2.0:
                    value = high if value + step > high else value + step
                values.append(value)
        self._end = (block + 1) * BLOCK

    def _drawn(self, spec: Draw, block: int, count: int = BLOCK) -> list[float]:
        whole = self._quantity in WHOLE
        values = spec.values(self._draws.block(block, count), whole=whole)
        if isinstance(spec, Uniform):
            return values
        low, high = BOUNDS[self._quantity]  # A long tail is cut where the quantity ends.
        return [min(high, max(low, round(value) if whole else value)) for value in values]


def mean_product(size_kb: SignalSpec, complexity: SignalSpec) -> float:
    """The mean of size times complexity. If both come from traces, they may be correlated."""
    if isinstance(size_kb, Trace) and isinstance(complexity, Trace):
        sizes, complexities = size_kb.values("size_kb"), complexity.values("complexity")
        if len(sizes) == len(complexities):
            return sum(a * b for a, b in zip(sizes, complexities, strict=True)) / len(sizes)
    return mean_of(size_kb, "size_kb") * mean_of(complexity, "complexity")


def mean_of(spec: SignalSpec, quantity: str) -> float:
    if isinstance(spec, Draw):
        return spec.mean()
    values = spec.values(quantity) if isinstance(spec, Trace) else span_of(spec, quantity)
    return sum(values) / len(values)


def period_of(spec: SignalSpec, slot_s: float) -> float:
    """The time from one value of the signal to the next. For a trace with a time column, the mean of those times."""
    if isinstance(spec, Trace) and spec.time_column is not None:
        reading = spec.read()
        return reading.loop_s / len(reading.times_s) / spec.speedup
    if isinstance(spec, Trace):
        return spec.step_s or slot_s
    if isinstance(spec, Walk) or (isinstance(spec, Draw) and not spec.once):
        return spec.period_s or slot_s
    return math.inf


def make_signal(
    spec: SignalSpec, seed: int, node: str, quantity: str, slot_s: float, start_s: float
) -> "Signal | Replay":
    if isinstance(spec, Trace) and spec.time_column is not None:
        return Replay(spec, quantity.partition(" ")[0], start_s)
    return Signal(spec, seed, node, quantity, slot_s, start_s)


class Signal:
    """A `Series` indexed by the run's time. `value` holds until the time `until`."""

    __slots__ = ("_period_s", "_series", "until", "value")

    def __init__(self, spec: SignalSpec, seed: int, node: str, quantity: str, slot_s: float, start_s: float) -> None:
        self._period_s = period_of(spec, slot_s)
        self._series = Series(spec, seed, node, quantity, int(start_s / self._period_s))
        self.value = self.until = -math.inf
        self.at(start_s)

    def at(self, time_s: float) -> float:
        if time_s >= self.until:
            period_s = self._period_s
            step = math.floor(time_s / period_s + 2 * _TOLERANCE)
            if time_s < (step - _TOLERANCE) * period_s:
                step -= 1
            self.value, end = self._series.stretch(step)
            self.until = (end - _TOLERANCE) * period_s
        return self.value


class Replay:
    """A signal that follows a trace's time column. If several rows have the same time, the last row counts."""

    def __init__(self, spec: Trace, quantity: str, start_s: float) -> None:
        reading = spec.read()
        self._values, self._times_s, self._loop_s = spec.values(quantity), reading.times_s, reading.loop_s
        self._speedup = spec.speedup
        self.value = self.until = -math.inf
        self.at(start_s)

    def at(self, time_s: float) -> float:
        if time_s >= self.until:
            self._read(time_s)  # The row from just before, which may still hold.
        if time_s >= self.until:
            self._read(time_s + 2 * _TOLERANCE)
        return self.value

    def _read(self, time_s: float) -> None:
        loops, within_s = divmod(time_s * self._speedup, self._loop_s)
        after = bisect_right(self._times_s, within_s)
        end_s = self._times_s[after] if after < len(self._times_s) else self._loop_s
        self.value = self._values[after - 1]
        self.until = (loops * self._loop_s + end_s) / self._speedup - _TOLERANCE
