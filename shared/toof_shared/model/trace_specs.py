"""How a scenario names a trace. The reader is loaded on first use, as most nodes never need it."""

from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import model_validator

from toof_shared.errors import InputError
from toof_shared.model.fields import BOUNDS, WHOLE, NotBool, Period, Real, Strict, number

if TYPE_CHECKING:
    from toof_shared.files.traces.reader import Reading


class TraceFile(Strict):
    """By itself, a trace of arrival times."""

    trace: str
    time_column: str | int | None = None
    speedup: Annotated[float, number(1e-9, 1e9), NotBool] = 1
    decimal: Literal[".", ","] | None = None
    dates: Literal["dmy", "mdy"] | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None

    def read(self) -> "Reading":
        from toof_shared.files.traces.reader import Request, read

        column, times_only = getattr(self, "column", None), not isinstance(self, Trace)
        return read(
            Request(Path(self.trace), column, self.time_column, self.decimal, self.dates, self.time_unit, times_only)
        )


class Trace(TraceFile):
    column: str | int | None = None
    step_s: Period | None = None
    scale: Real = 1
    offset: Real = 0
    clip: bool = False

    @model_validator(mode="after")
    def _one_pace(self) -> Self:
        if self.time_column is not None and self.step_s:
            raise ValueError("give either `time_column` or `step_s`")
        if self.time_column is None and self.speedup != 1:
            raise ValueError("`speedup` needs a `time_column`; without one, `step_s` sets the pace")
        return self

    def values(self, quantity: str) -> list[float]:
        """Scaled, and within what the quantity may be."""
        return _scaled(self, self.read(), quantity)


@lru_cache(maxsize=256)
def _scaled(spec: Trace, reading: "Reading", quantity: str) -> list[float]:
    low, high = BOUNDS[quantity]
    values = []
    for line, raw in zip(reading.lines, reading.values, strict=True):
        value = raw * spec.scale + spec.offset
        value = (value + 0.5) // 1 if quantity in WHOLE else value
        if not (spec.clip or low <= value <= high):
            raise InputError(
                f"{spec.trace}: line {line}: {raw:g} gives a {quantity} of {value:g}, but it must be from {low:g} to "
                f"{high:g}; change `scale`, or set `clip: true`"
            )
        values.append(min(high, max(low, value)))
    return values
