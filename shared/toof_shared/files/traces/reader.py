"""One or two columns of a file, as a trace: the rows chosen, in order, within their window."""

import math
import statistics
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import filterfalse, islice, pairwise
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces import series
from toof_shared.files.traces.cells import BadCell
from toof_shared.files.traces.formats import Version, open_table, version_of
from toof_shared.files.traces.request import ColumnName, Request, describe
from toof_shared.files.traces.selection import Selection

_MAX_ARRIVALS = 50_000_000
_LEFT_OUT = -1


@dataclass(eq=False)
class Reading:
    """A trace as a run uses it."""

    lines: Sequence[int]
    how: dict[str, str]
    warnings: dict[str, str]  # By the scenario key that fixes each.
    values: Sequence[float] = ()  # Missing ones filled in.
    times_s: Sequence[float] = ()  # From 0; empty without a time column.
    first_s: float = 0.0  # What that 0 is by the file's own clock.
    missing: int = 0
    mean: float = 0.0  # Of the values that were there.
    lasts_s: float | None = None  # For arrivals: when they repeat, if `times_s` does not show that.

    @cached_property
    def loop_s(self) -> float:
        """The last row lasts as long as a typical one."""
        step = len(self.times_s) // 100_000 + 1  # A sample of the gaps is enough in a long file.
        gaps = (b - a for a, b in pairwise(self.times_s) if b > a)
        return self.times_s[-1] + statistics.median(islice(gaps, 0, None, step))

    @property
    def arrivals_loop_s(self) -> float:
        """Counts fill whole intervals. Other arrivals start again after one mean gap, which keeps their rate."""
        return self.lasts_s or self.times_s[-1] * len(self.times_s) / (len(self.times_s) - 1)


def read(request: Request) -> Reading:
    """Many nodes share a trace, so it is read once, and again only if the file changes."""
    return _read(request, version_of(request.path))


@lru_cache(maxsize=16384)
def _read(request: Request, version: Version) -> Reading:
    if request.part:
        return _read_part(request, version)
    reading, chosen, rows = _read_rows(request)
    if request.counts is not None:
        _spread(reading, reading, request.path)
    elif not request.times_only and (warning := _several_series(reading, chosen, rows)):
        reading.warnings["where"] = warning
    return reading


def _several_series(reading: Reading, chosen: Selection, rows: Sequence[int]) -> str:
    name = chosen.table.id_column
    ids = list(dict.fromkeys(chosen.cells(name).take(rows))) if name else []
    if len(ids) > 1:
        return (
            f"its {len(ids):,} vehicles are read as one series; choose one, as `where: {{{name}: {ids[0]:.60}}}`, "
            "or make a node of every vehicle with `each`"
        )
    return series.warning(chosen.sample(), reading.times_s)


def _read_rows(request: Request) -> tuple[Reading, Selection, Sequence[int]]:
    """Returns the reading, the selection that it was made from, and the selection's rows that it uses."""
    value_name = request.counts if request.times_only else request.column
    has_values = not request.times_only or request.counts is not None
    has_times = request.times_only or request.time_column is not None
    hints = request.hints()
    table = open_table(request.source(), hints)
    if has_values:  # A column that is not there is refused before a long file is parsed.
        table.place_of(value_name)
    for name in hints.named:
        table.place_of(name)
    chosen = Selection(table, request, request.where)
    reading = Reading(chosen.lines, {"file": table.description}, table.warnings_of(hints.named) | chosen.warnings)
    rows = _add_times(reading, chosen, request) if has_times else None
    if has_values:
        _add_values(reading, chosen, value_name, request, rows)
    if rows is None:
        return reading, chosen, range(len(chosen.lines))
    reading.lines = array("I", (chosen.lines[row] for row in rows))
    return reading, chosen, rows


def _read_part(request: Request, version: Version) -> Reading:
    """One device's arrivals."""
    whole, place_of = _all_parts(replace(request, part=tuple((name, ()) for name, _ in request.part)), version)
    rows = Selection(open_table(request.source(), request.hints()), request, request.part).rows
    places = sorted(place_of[row] for row in rows if place_of[row] != _LEFT_OUT)
    if not places:
        raise InputError(f"{request.path}: where: no row has {describe(request.part)} between `from` and `to`")
    part = replace(whole, lines=[whole.lines[at] for at in places], times_s=[whole.times_s[at] for at in places])
    if request.counts is None:
        part.lasts_s = whole.arrivals_loop_s
    else:
        part.values = [whole.values[at] for at in places]
        _spread(part, whole, request.path)
    return part


@lru_cache(maxsize=4)
def _all_parts(request: Request, _version: Version) -> tuple[Reading, Sequence[int]]:
    """All devices' arrivals as one reading, and for each row of the table its index in that reading."""
    whole, chosen, rows = _read_rows(request)
    place_of = array("i", [_LEFT_OUT]) * len(chosen.table.body.lines)
    for place, row in enumerate(rows):
        place_of[chosen.rows[row]] = place
    return whole, place_of


def _add_times(reading: Reading, chosen: Selection, request: Request) -> Sequence[int] | None:
    """Returns the rows in use, in their order. None means all rows, in the file's order."""
    name, times = chosen.name_of(request.time_column), chosen.times()
    seconds = times.seconds
    back = next((row for row, (a, b) in enumerate(pairwise(seconds), 1) if b < a), None)
    undated = series.unread_dates(chosen.sample(), name) if times.are_of_day else ""
    if back and not request.sort:
        cells = chosen.time_cells()
        step = f"the time goes back, from {cells.at(back - 1):.40} to {cells.at(back):.40}"
        values = request.column and chosen.name_of(request.column)
        labels = {each: cells for each, cells in chosen.sample().items() if each != values}
        with chosen.locating_errors(request.time_column):
            raise BadCell(back, f"{step}; {undated or series.advice(labels, back, seconds)}")
    reading.how["time column"] = f"{name}, read as {times.how}"
    reading.warnings |= {key: text for key, text in (("time_unit", times.warning), ("time_column", undated)) if text}
    rows: Sequence[int] | None = array("I", sorted(range(len(seconds)), key=seconds.__getitem__)) if back else None
    if request.start is not None or request.end is not None:
        window = chosen.window(times, min(seconds))
        rows = array("I", (row for row in rows or range(len(seconds)) if window.holds(seconds[row])))
        if not rows:
            raise chosen.empty_window(times)
    zero_s = seconds[rows[0]] if rows else 0.0
    reading.times_s = seconds if rows is None else array("d", (seconds[row] - zero_s for row in rows))
    reading.first_s = times.first_s + zero_s
    if not reading.times_s[-1]:
        raise InputError(f"{request.path}: column {name!r} has the same time in every row")
    return rows


def _add_values(
    reading: Reading, chosen: Selection, asked: ColumnName | None, request: Request, rows: Sequence[int] | None
) -> None:
    name = chosen.name_of(asked)
    numbers, mark = chosen.numbers(asked)
    numbers = numbers if rows is None else array("d", (numbers[row] for row in rows))
    reading.how["column"] = f"{name}, with the decimal mark {mark!r}" if mark else f"{name}, stored as numbers"
    reading.missing = sum(map(math.isnan, numbers))
    if reading.missing == len(numbers):
        raise InputError(f"{request.path}: column {name!r} has no value in any of its {len(numbers)} rows")
    reading.mean = sum(filterfalse(math.isnan, numbers)) / (len(numbers) - reading.missing)
    if reading.missing:
        _fill_in(numbers, are_counts=request.times_only)
    reading.values = numbers


def _fill_in(numbers: "array[float]", *, are_counts: bool) -> None:
    """A missing value repeats the previous value, or at the start takes the first. A missing count is 0."""
    last = next(filterfalse(math.isnan, numbers))
    for row, number in enumerate(numbers):
        if math.isnan(number):
            numbers[row] = 0 if are_counts else last
        else:
            last = number


def _spread(reading: Reading, whole: Reading, path: Path) -> None:
    """Turns a count for each interval into that many arrivals, evenly over it. Rows of one time add up.

    The intervals come from `whole`, which is `reading` itself or the reading that contains it.
    """
    counts: dict[float, int] = {}
    for line, time_s, count in zip(reading.lines, reading.times_s, reading.values, strict=True):
        if count < 0 or count % 1:
            raise InputError(f"{path}: line {line}: expected a whole number of tasks, got {count:g}")
        counts[time_s] = counts.get(time_s, 0) + int(count)
    if not 0 < (total := sum(counts.values())) <= _MAX_ARRIVALS:
        raise InputError(f"{path}: expected 1 to {_MAX_ARRIVALS:,} tasks in all, got {total:,}; set `from` and `to`")
    reading.lasts_s = whole.loop_s
    usual_s = reading.lasts_s - whole.times_s[-1]  # A gap in the file is idle time, not one long interval.
    spans = zip(counts.items(), [*list(counts)[1:], reading.lasts_s], strict=True)
    reading.times_s = array("d", (at + min(usual_s, end - at) * k / n for (at, n), end in spans for k in range(n)))
    reading.values = ()
