"""Warnings that series which were recorded together will be played out of step, as each begins at time 0."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from toof_shared.scenario.position_specs import Fleet, Route
from toof_shared.scenario.trace_specs import Trace
from toof_shared.warnings import Warnings


class _Span(NamedTuple):
    """When a node's series was recorded, by its file's own clock."""

    node: str
    trace: Trace
    from_s: float
    to_s: float
    gap_s: float  # The typical time between two rows.

    def overlaps(self, other: "_Span") -> bool:
        return self.from_s < other.to_s and other.from_s < self.to_s


def of_routes(routes: Mapping[str, Route]) -> Warnings:
    """`routes` are by node."""
    spans = _spans((node, route.columns()[0][0]) for node, route in routes.items())
    for first, other in _pairs(spans, is_by_file=True):
        if max(other.from_s - first.from_s, abs(other.to_s - first.to_s)) > first.gap_s / 2:
            return {
                "where": f"{first.trace.trace}: the rows of {first.node} and {other.node} cover different times, but "
                "each route begins at 0 and repeats; to keep the file's clock, make the nodes with `each`"
            }
    for first, other in _pairs(spans, is_by_file=False):
        if first.overlaps(other) and other.from_s - first.from_s > first.gap_s / 2:
            return {
                "where": f"{_shift(first, other)}; to keep their clock, make them one fleet, with a pattern such as "
                "`trace: trips/*.txt` and `each: file`"
            }
    return {}


def of_signals(signals: Iterable[tuple[str, Trace]]) -> Warnings:
    """Each trace comes with its node's name. Series that do not overlap were not recorded together, and are fine."""
    for first, other in _pairs(_spans(signals), is_by_file=True):
        if first.overlaps(other) and other.from_s - first.from_s > first.gap_s:
            return {
                f"{first.trace.trace}: from": f"{first.trace.trace}: {_shift(first, other)}; to keep them in step, "
                "set `from` to a date and time that both have, or cut the file there"
            }
    return {}


def of_fleets(fleets: Mapping[str, Fleet]) -> Warnings:
    """Each fleet's time 0 is the start of its own file, unless it has `from`."""
    starts = sorted(
        (fleet.reading.first_s, name)
        for name, fleet in fleets.items()
        if fleet.time_column is not None and fleet.start is None
    )
    if not starts or starts[0][0] == starts[-1][0]:
        return {}
    (first_s, first), (last_s, last) = starts[0], starts[-1]
    return {
        "from": f"the file of {last} begins {last_s - first_s:g} s after that of {first}, but both begin at the run's "
        "time 0; to keep their clock, put them in one file, or set `from` in both to the same date and time"
    }


def _spans(traces: Iterable[tuple[str, Trace]]) -> list[_Span]:
    """The spans of the traces that have a time column, the earliest first."""
    spans = []
    for node, trace in traces:
        if trace.time_column is not None:
            reading = trace.read()
            last_s = reading.times_s[-1]
            spans.append(_Span(node, trace, reading.first_s, reading.first_s + last_s, reading.loop_s - last_s))
    return sorted(spans, key=lambda span: span.from_s)


def _pairs(spans: Iterable[_Span], *, is_by_file: bool) -> Iterable[tuple[_Span, _Span]]:
    """Pairs each series with the earliest of its kind. A series with another `from` or `to` was moved on purpose."""
    firsts: dict[object, _Span] = {}
    for span in spans:
        file = span.trace.trace if is_by_file else None
        kind = file, span.trace.start, span.trace.end
        first = firsts.setdefault(kind, span)
        if (first.trace.trace, first.trace.where) != (span.trace.trace, span.trace.where):
            yield first, span


def _shift(first: _Span, other: _Span) -> str:
    late_s = other.from_s - first.from_s
    return f"the rows of {other.node} begin {late_s:g} s after those of {first.node}, but both are played from 0"
