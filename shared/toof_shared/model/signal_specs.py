"""How a scenario describes a value that may change: a constant, a draw, a walk or a trace."""

from typing import Annotated, Any

from pydantic import AfterValidator, Discriminator, Tag

from toof_shared.model.fields import BOUNDS, WHOLE, NotBool, Period, Real, Strict, number
from toof_shared.model.trace_specs import Trace


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError("expected [low, high]")
    return pair


Span = Annotated[tuple[Real, Real], AfterValidator(_ascending)]


class Uniform(Strict):
    uniform: Span
    once: bool = False
    period_s: Period | None = None


class Walk(Strict):
    walk: Span
    step: Annotated[float, number(0, above=True), NotBool] = 1
    period_s: Period | None = None


def _kind(value: Any) -> str:
    if isinstance(value, Strict):
        return f"<{type(value).__name__.lower()}>"
    if not isinstance(value, dict):
        return "<constant>"
    # Any other mapping is read as a draw, which gets a misspelt key its "did you mean".
    if value.keys() & {"trace", "column"}:
        return "<trace>"
    return "<walk>" if "walk" in value else "<uniform>"


SignalSpec = Annotated[
    Annotated[Real, Tag("<constant>")]
    | Annotated[Uniform, Tag("<uniform>")]
    | Annotated[Walk, Tag("<walk>")]
    | Annotated[Trace, Tag("<trace>")],
    Discriminator(_kind),
]


def span_of(spec: float | Uniform | Walk) -> tuple[float, float]:
    if isinstance(spec, Uniform):
        return spec.uniform
    if isinstance(spec, Walk):
        return spec.walk
    return spec, spec


def within(quantity: str) -> AfterValidator:
    """Checks that a signal can only take values that the quantity may have."""
    low, high = BOUNDS[quantity]

    def check(spec: SignalSpec) -> SignalSpec:
        if isinstance(spec, Trace):
            spec.values(quantity)
            return spec
        ends = span_of(spec)
        if ends[0] < low or ends[1] > high:
            raise ValueError(f"expected values from {low:g} to {high:g}")
        steps = (spec.step,) if isinstance(spec, Walk) else ()
        if quantity in WHOLE and any(value != int(value) for value in (*ends, *steps)):
            raise ValueError("expected whole numbers")
        return spec

    return AfterValidator(check)
