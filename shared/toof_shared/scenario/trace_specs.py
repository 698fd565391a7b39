"""How a scenario names a trace. The reader is loaded on first use, as most nodes never need it."""

import math
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from toof_shared.errors import InputError
from toof_shared.files.traces.request import Range, Request, Where
from toof_shared.scenario.fields import BOUNDS, WHOLE, NotBool, Period, Real, Strict, number, parse_duration

if TYPE_CHECKING:
    from toof_shared.files.traces.reader import Reading

OWN_NAME = "{node}"  # In `where`, it stands for the name of the node that reads the trace.

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": "\0"}
# Written out only if set, so that a scenario of the first release resolves as it always has.
_NEWER = ("where", "separator", "header", "time_format", "missing", "sort", "start", "end", "counts", "sheet", "skip")
_OF_PLACES = ("metres", "latitude", "longitude")
_checks_files = ContextVar("checks_files", default=True)


@contextmanager
def unchecked_files() -> Iterator[None]:
    """A scenario loaded in this context does not open its traces, so a service reads only the traces that it uses."""
    token = _checks_files.set(False)
    try:
        yield
    finally:
        _checks_files.reset(token)


def checks_files() -> bool:
    """False within `unchecked_files`."""
    return _checks_files.get()


def _texts(value: Any) -> tuple[str, ...]:
    values = value if isinstance(value, list | tuple) else [value]
    # YAML reads a bare {node} as a mapping.
    values = [OWN_NAME if each in ({"node": None}, "$node") else each for each in values]
    if any(each is None or isinstance(each, dict | list | bool) for each in values):
        raise ValueError("expected text or numbers; put quotation marks around words such as true")
    return tuple(map(str, values))


def _where(value: Any) -> Any:
    if isinstance(value, tuple):
        return value
    if not isinstance(value, dict) or [] in value.values():
        raise ValueError("expected a column and its value, such as {Container: camera}")
    return tuple((str(column), _allowed(values)) for column, values in value.items())


def _allowed(values: Any) -> Range | tuple[str, ...]:
    if not isinstance(values, dict) or values == {"node": None}:
        return _texts(values)
    try:
        ends = {key: float(str(end)) for key, end in values.items() if end is not None}
        allowed = Range(**ends)
    except (TypeError, ValueError):
        ends = {}
    if not ends or not all(math.isfinite(end) and allowed.holds(end) for end in ends.values()):
        raise ValueError("expected a value, a list of values, or a range of numbers such as {min: 0, max: 900}")
    return allowed


def _names_node(allowed: Range | tuple[str, ...]) -> bool:
    return not isinstance(allowed, Range) and any(OWN_NAME in value for value in allowed)


def _for_node(allowed: Range | tuple[str, ...], name: str) -> Range | tuple[str, ...]:
    return allowed if isinstance(allowed, Range) else tuple(value.replace(OWN_NAME, name) for value in allowed)


def _separator(value: Any) -> Any:
    if isinstance(value, str) and (len(_SEPARATOR_NAMES.get(value, value)) != 1 or value in '"\r\n'):
        raise ValueError("expected one character, or tab, space or none")
    return value


def _header(value: Any) -> Any:
    return {"false": 0, "true": 1}.get(str(value).lower(), value)


def _one_or_two(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError("expected a column, or a list of two: the date's and the time's")
    return value


def _moment(value: Any) -> Any:
    with suppress(ValueError):
        return parse_duration(value)
    return value


Column = str | int | None
Moment = Annotated[float | str | None, BeforeValidator(_moment)]


class TraceFile(Strict):
    """The keys that say how any trace is read."""

    trace: str
    time_column: Annotated[Column | tuple[str | int, str | int], BeforeValidator(_one_or_two)] = None
    speedup: Annotated[float, number(1e-9, 1e9), NotBool] = 1
    decimal: Literal[".", ","] | None = None
    dates: Literal["dmy", "mdy", "ymd"] | None = None
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    sheet: Column = None
    skip: Annotated[int, Field(ge=0, le=10**9), NotBool] = 0
    where: Annotated[Where, BeforeValidator(_where)] = ()
    separator: Annotated[str | None, BeforeValidator(_separator)] = None
    header: Annotated[Annotated[int, Field(ge=0)] | None, BeforeValidator(_header)] = None
    time_format: str | None = None
    missing: Annotated[tuple[str, ...], BeforeValidator(_texts)] = ()
    sort: bool = False
    start: Moment = Field(None, alias="from")
    end: Moment = Field(None, alias="to")

    @model_validator(mode="after")
    def _has_times_to_go_by(self) -> Self:
        if self.time_column is None and not isinstance(self, ArrivalTrace):
            for key, value in (("sort", self.sort or None), ("from", self.start), ("to", self.end)):
                if value is not None:
                    raise ValueError(f"`{key}` needs a `time_column`")
        return self

    @model_serializer(mode="wrap")
    def _as_written(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        data = {key: dict(value) if key == "where" else value for key, value in serialize(self).items()}
        kept = [key for key in data if key not in _NEWER or getattr(self, key) != fields[key].default]
        return {fields[key].alias or key: data[key] for key in kept}

    @property
    def can_be_checked(self) -> bool:
        """Whether to open the file while the scenario is validated."""
        return checks_files() and not self.names_node

    @property
    def names_node(self) -> bool:
        return any(_names_node(allowed) for _, allowed in self.where)

    def for_node(self, name: str) -> Self:
        """With this name in the place of `{node}`."""
        where = tuple((column, _for_node(allowed, name)) for column, allowed in self.where)
        return self.model_copy(update={"where": where})

    def of_all_nodes(self) -> Self:
        """With every node's rows, in the order of their times."""
        if not self.names_node:
            return self
        where = tuple((column, allowed) for column, allowed in self.where if not _names_node(allowed))
        return self.model_copy(update={"where": where, "sort": True})

    def files(self) -> list[Path]:
        """Its file, or the files that its pattern matches."""
        from toof_shared.files.traces.patterns import files_matching

        return files_matching(Path(self.trace))

    def request(self) -> Request:
        same = {key: value for key, value in self if key in Request.__dataclass_fields__}
        same["separator"] = self.separator and _SEPARATOR_NAMES.get(self.separator, self.separator)
        return Request(Path(self.trace), times_only=not isinstance(self, Trace), **same)

    def read(self) -> "Reading":
        from toof_shared.files.traces.reader import read

        return read(self.request())


class ArrivalTrace(TraceFile):
    """A task for each row. With `counts`, that column gives each row's number of tasks."""

    counts: Column = None

    def read_for(self, device: str) -> "Reading":
        """With `{node}`, only this device's rows. Their times stay relative to the rows of all devices."""
        from toof_shared.files.traces.reader import read

        if not self.names_node:
            return self.read()
        return read(replace(self.of_all_nodes().request(), part=self.for_node(device).where))


class Trace(TraceFile):
    """A column of values."""

    column: Column = None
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

    def values(self, quantity: str) -> Sequence[float]:
        """Scaled, and within what the quantity may be."""
        return _scaled(self, self.read(), quantity)


def names_node(spec: object) -> bool:
    """Whether a signal, or any of a dict of them, is a trace with `{node}`."""
    if isinstance(spec, dict):
        return any(map(names_node, spec.values()))
    return isinstance(spec, TraceFile) and spec.names_node


def with_name(spec: Any, name: str) -> Any:
    """A signal, or a dict of them, with this name in the place of `{node}`."""
    if isinstance(spec, dict):
        return {key: with_name(part, name) for key, part in spec.items()}
    return spec.for_node(name) if names_node(spec) else spec


def out_of_bounds(value: float, quantity: str) -> str:
    """The error message for a coordinate that is out of bounds."""
    low, high = BOUNDS[quantity]
    return (
        f"expected {quantity} from {low:g} to {high:g}, got {value:.10g}; `lat` and `lon` are degrees and must not be "
        "swapped, `x` and `y` are metres, and a mark for no value belongs in `missing`"
    )


@lru_cache(maxsize=16384)
def _scaled(spec: Trace, reading: "Reading", quantity: str) -> Sequence[float]:
    low, high = BOUNDS[quantity]
    values = array("d")
    for line, raw in zip(reading.lines, reading.values, strict=True):
        value = raw * spec.scale + spec.offset
        value = (value + 0.5) // 1 if quantity in WHOLE else value
        if not (spec.clip or low <= value <= high):
            if quantity in _OF_PLACES:
                raise InputError(f"{spec.trace}: line {line}: {out_of_bounds(value, quantity)}")
            raise InputError(
                f"{spec.trace}: line {line}: {raw:g} gives a {quantity} of {value:g}, but it must be from {low:g} to "
                f"{high:g}; change `scale`, or set `clip: true`"
            )
        values.append(min(high, max(low, value)))
    return values
