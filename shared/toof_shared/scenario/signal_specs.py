"""How a scenario describes a value that may change: a constant, a draw, a walk or a trace."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag

from toof_shared.scenario.fields import BOUNDS, WHOLE, NotBool, Period, Real, Strict, number, parse_duration
from toof_shared.scenario.trace_specs import Trace


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("expected [low, high]")
    return pair


Span = Annotated[tuple[Real, Real], AfterValidator(_ascending)]


Above0 = Annotated[float, number(0, above=True), NotBool]
Spread = Annotated[float, number(0, 10), NotBool]


class Draw(Strict):
    """A value drawn anew each period, or `once`. Each subclass has the key that names its distribution."""

    once: bool = False
    period_s: Period | None = None

    def values(self, draws: list[float], *, whole: bool) -> list[float]:
        """The value for each uniform draw from [0, 1)."""
        raise NotImplementedError

    def span(self) -> tuple[float, float]:
        """The lowest and highest values. An unbounded distribution gives its typical value for both."""
        raise NotImplementedError

    def mean(self) -> float:
        return sum(self.span()) / 2


class Uniform(Draw):
    uniform: Span

    def values(self, draws: list[float], *, whole: bool) -> list[float]:
        low, high = self.uniform
        if whole:
            return [low + int(draw * (high - low + 1)) for draw in draws]
        return [low + draw * (high - low) for draw in draws]

    def span(self) -> tuple[float, float]:
        return self.uniform


class Exponential(Draw):
    exponential: Above0  # The mean.

    def values(self, draws: list[float], *, whole: bool) -> list[float]:
        return [-self.exponential * math.log(1 - draw) for draw in draws]

    def span(self) -> tuple[float, float]:
        return self.exponential, self.exponential


class Lognormal(Draw):
    lognormal: tuple[Above0, Spread]  # The median, and the standard deviation of the logarithm.

    def values(self, draws: list[float], *, whole: bool) -> list[float]:
        from statistics import NormalDist

        (median, sigma), normal = self.lognormal, NormalDist().inv_cdf
        return [median * math.exp(sigma * normal(draw or 1e-17)) for draw in draws]

    def span(self) -> tuple[float, float]:
        return self.lognormal[0], self.lognormal[0]

    def mean(self) -> float:
        return self.lognormal[0] * math.exp(self.lognormal[1] ** 2 / 2)


class Choice(Draw):
    choice: Annotated[tuple[Real, ...], Field(min_length=1)]  # Each as likely; repeat one to weigh it.

    def values(self, draws: list[float], *, whole: bool) -> list[float]:
        return [self.choice[int(draw * len(self.choice))] for draw in draws]

    def span(self) -> tuple[float, float]:
        return min(self.choice), max(self.choice)

    def mean(self) -> float:
        return sum(self.choice) / len(self.choice)


def _whole_and_rising(points: dict[float, float]) -> dict[float, float]:
    points = dict(sorted(points.items()))
    if not (0 in points and 100 in points) or any(low > high for low, high in pairwise(points.values())):
        raise ValueError("expected values that never fall, from percentile 0 to 100, such as {0: 1, 50: 2, 100: 9}")
    return points


class Percentiles(Draw):
    """A measured distribution. It is uniform between two neighbouring percentiles."""

    percentiles: Annotated[dict[Annotated[float, number(0, 100), NotBool], Real], AfterValidator(_whole_and_rising)]

    def __hash__(self) -> int:
        """Every other signal can be a key, but pydantic cannot hash a dict."""
        return hash(tuple(self.percentiles.items()))

    def values(self, draws: list[float], *, whole: bool) -> list[float]:
        levels, values = list(self.percentiles), list(self.percentiles.values())

        def at(level: float) -> float:
            above = min(bisect_right(levels, level), len(levels) - 1)
            share = (level - levels[above - 1]) / (levels[above] - levels[above - 1])
            return values[above - 1] + share * (values[above] - values[above - 1])

        return [at(100 * draw) for draw in draws]

    def span(self) -> tuple[float, float]:
        return self.percentiles[0], self.percentiles[100]

    def mean(self) -> float:
        parts = pairwise(self.percentiles.items())
        return sum((high - low) / 100 * (first + last) / 2 for (low, first), (high, last) in parts)


class Walk(Strict):
    walk: Span
    step: Above0 = 1
    period_s: Period | None = None


KINDS = ("trace", "walk", "exponential", "lognormal", "choice", "percentiles", "uniform")


def _kind(value: Any) -> str:
    if isinstance(value, Strict):
        return f"<{type(value).__name__.lower()}>"
    if not isinstance(value, dict):
        return "<constant>"
    if "column" in value:
        return "<trace>"
    # Any other mapping is read as a draw, so that a misspelt key gets a "did you mean".
    kind = next((kind for kind in KINDS if kind in value), "uniform")
    return f"<{kind}>"


SignalSpec = Annotated[
    Annotated[Real, Tag("<constant>")]
    | Annotated[Uniform, Tag("<uniform>")]
    | Annotated[Exponential, Tag("<exponential>")]
    | Annotated[Lognormal, Tag("<lognormal>")]
    | Annotated[Choice, Tag("<choice>")]
    | Annotated[Percentiles, Tag("<percentiles>")]
    | Annotated[Walk, Tag("<walk>")]
    | Annotated[Trace, Tag("<trace>")],
    Discriminator(_kind),
]


def span_of(spec: SignalSpec, quantity: str) -> tuple[float, float]:
    """The signal's lowest and highest values. See `Draw.span` for unbounded distributions."""
    if isinstance(spec, Trace):
        return min(spec.values(quantity)), max(spec.values(quantity))
    if isinstance(spec, Draw):
        return spec.span()
    return spec.walk if isinstance(spec, Walk) else (spec, spec)


def within(quantity: str) -> AfterValidator:
    """Checks that a signal can only take values that the quantity may have."""
    low, high = BOUNDS[quantity]

    def check(spec: SignalSpec) -> SignalSpec:
        if isinstance(spec, Trace) and not spec.can_be_checked:
            return spec
        ends = span_of(spec, quantity)
        if ends[0] < low or ends[1] > high:
            raise ValueError(f"expected values from {low:g} to {high:g}")
        values = list(ends)
        if isinstance(spec, Walk):
            values.append(spec.step)
        elif isinstance(spec, Choice):
            values += spec.choice
        if quantity in WHOLE and any(value != int(value) for value in values):
            raise ValueError("expected whole numbers")
        return spec

    return AfterValidator(check)


def _durations(spec: Any) -> Any:
    if isinstance(spec, list):
        return [_durations(part) for part in spec]
    if isinstance(spec, dict) and isinstance(spec.get("percentiles"), dict):
        return spec | {"percentiles": {level: parse_duration(each) for level, each in spec["percentiles"].items()}}
    if isinstance(spec, dict):
        return {key: _durations(part) if key in KINDS[1:] else part for key, part in spec.items()}
    return parse_duration(spec)


SecondsSignal = Annotated[SignalSpec, BeforeValidator(_durations), within("deadline_s")]
