"""One or two columns of a file, as a trace: the rows chosen, in order, within their window."""

import math
import statistics
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import compress, islice, pairwise, product
from pathlib import Path

from toof_shared.errors import InputError, suggest
from toof_shared.files.traces import series
from toof_shared.files.traces.cells import BadCell, is_numeric, read_numbers, strip_formatting
from toof_shared.files.traces.formats import open_table
from toof_shared.files.traces.request import ColumnName, Layout, Request, Where
from toof_shared.files.traces.table import Cells, Row
from toof_shared.files.traces.times import read_times

_MOST_ARRIVALS = 50_000_000
_SAMPLE = 2000


@dataclass(eq=False)
class Reading:
    """A trace as a run uses it."""

    lines: Sequence[int]
    how: dict[str, str]
    doubts: dict[str, str]  # By the key that settles each.
    values: Sequence[float] = ()  # Missing ones filled in.
    times_s: Sequence[float] = ()  # From 0; empty without a time column.
    missing: int = 0
    mean: float = 0.0  # Of the values that were there.
    lasts_s: float | None = None  # For arrivals, where their times do not tell: when they start again.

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


@dataclass
class _Kept:
    """What is kept of a table: some columns in full, and its first rows."""

    description: str
    separator: str
    doubts: dict[str, str]
    names: list[str]
    sample: list[Row]
    lines: Sequence[int]
    columns: dict[ColumnName | None, tuple[int, Cells]] = field(default_factory=dict)  # By what each was asked as.


def read(request: Request) -> Reading:
    """Many nodes share a trace, so it is read once, and again only if the file changes."""
    try:
        status = request.path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"{request.path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    return _read(request, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4096)
def _read(request: Request, *version: int) -> Reading:
    if request.part:
        return _read_part(request, *version)
    reading, kept, _ = _read_rows(request, *version)
    if request.counts is not None:
        _spread(reading, reading, request.path)
    elif not request.times_only and (doubt := series.doubt(kept.names, kept.sample, reading.times_s)):
        reading.doubts["where"] = doubt
    return reading


def _read_rows(request: Request, *version: int) -> tuple[Reading, _Kept, Sequence[int]]:
    """Beside the reading, what it was made from, and which of those rows it has."""
    value_name = request.counts if request.times_only else request.column
    has_values = not request.times_only or request.counts is not None
    has_times = request.times_only or request.time_column is not None
    choosers = [name for name, _ in request.where + request.part]
    wanted = (*[value_name] * has_values, *[request.time_column] * has_times, *choosers)
    kept = _chosen(_keep(request.layout(), wanted, *version), request)
    reading = Reading(kept.lines, {"file": kept.description}, dict(kept.doubts))
    rows: Sequence[int] | None = None
    if has_times:
        rows = _add_times(reading, kept, request)
    if has_values:
        _add_values(reading, kept, value_name, request, rows)
    if rows is None:
        return reading, kept, range(len(kept.lines))
    reading.lines = array("q", (kept.lines[row] for row in rows))
    return reading, kept, rows


def _read_part(request: Request, *version: int) -> Reading:
    """One device's arrivals."""
    columns: Where = tuple((name, ()) for name, _ in request.part)
    whole, places_of = _split(replace(request, part=columns), *version)
    keys = set(product(*(map(_comparable, allowed) for _, allowed in request.part)))
    places = sorted(place for key in keys for place in places_of.get(key, ()))
    if not places:
        asked = " and ".join(f"{allowed[0]!r} in column {name!r}" for name, allowed in request.part)
        hint = suggest(request.part[0][1][0], dict.fromkeys(str(key[0]) for key in places_of))
        raise InputError(f"{request.path}: where: no row has {asked}; {hint}")
    part = replace(whole, lines=[whole.lines[at] for at in places], times_s=[whole.times_s[at] for at in places])
    if request.counts is None:
        part.lasts_s = whole.arrivals_loop_s
    else:
        part.values = [whole.values[at] for at in places]
        _spread(part, whole, request.path)
    return part


@lru_cache(maxsize=4)
def _split(request: Request, *version: int) -> tuple[Reading, dict[tuple[object, ...], list[int]]]:
    """All the parts as one reading, and the places in it of each part's rows."""
    whole, kept, rows = _read_rows(request, *version)
    comparable = lru_cache(maxsize=None)(_comparable)
    keys = list(zip(*(map(comparable, kept.columns[name][1]) for name, _ in request.part), strict=True))
    places_of: dict[tuple[object, ...], list[int]] = {}
    for place, row in enumerate(rows):
        places_of.setdefault(keys[row], []).append(place)
    return whole, places_of


@lru_cache(maxsize=1)  # For the nodes that each take their own rows of one file.
def _keep(layout: Layout, wanted: tuple[ColumnName | None, ...], *_version: int) -> _Kept:
    table = open_table(layout)
    places = [table.column(name, layout.path) for name in wanted]
    lines, columns = table.keep(places)
    if not lines:
        raise InputError(f"{layout.path}: there are no rows of data")
    sample = [(line, [cell.strip() for cell in cells]) for line, cells in islice(table.rows(), _SAMPLE)]
    by_name = dict(zip(wanted, zip(places, columns, strict=True), strict=True))
    return _Kept(table.description, table.separator, table.doubts, table.names, sample, lines, by_name)


def _chosen(kept: _Kept, request: Request) -> _Kept:
    """Only the rows that `where` asks for."""
    for name, allowed in request.where:
        cells, wanted = kept.columns[name][1], set(map(_comparable, allowed))
        matches = lru_cache(maxsize=4096)(lambda cell, wanted=wanted: _comparable(cell) in wanted)
        if not any(mask := bytes(map(matches, cells))):
            hint = suggest(allowed[0], dict.fromkeys(islice(cells, 100_000)))
            raise InputError(f"{request.path}: where: no row has {allowed[0]!r} in column {name!r}; {hint}")
        kept = replace(
            kept,
            sample=list(compress(kept.sample, mask)),
            lines=array("q", compress(kept.lines, mask)),
            columns={key: (place, each.only(mask)) for key, (place, each) in kept.columns.items()},
        )
    return kept


def _comparable(text: str) -> object:
    """7 and 7.0 are one value. Long ids stay text, as a float would round them together."""
    if is_numeric(text) and len(text) < 16 and text.count(".") <= 1 and "," not in text:
        return float(strip_formatting(text))
    return text


@contextmanager
def _blaming(path: Path, kept: _Kept, name: str) -> Iterator[None]:
    try:
        yield
    except BadCell as error:
        raise InputError(f"{path}: line {kept.lines[error.row]}, column {name!r}: {error}") from None


def _add_times(reading: Reading, kept: _Kept, request: Request) -> Sequence[int] | None:
    """Returns the rows in use, in their order, unless those are all as they stand."""
    place, cells = kept.columns[request.time_column]
    name = kept.names[place]
    with _blaming(request.path, kept, name):
        seconds, how, doubt = read_times(cells, name, request, kept.separator)
        back = next((row for row, (a, b) in enumerate(pairwise(seconds), 1) if b < a), None)
        if back and not request.sort:
            step = f"the time goes back, from {cells.at(back - 1):.40} to {cells.at(back):.40}"
            raise BadCell(back, f"{step}; {series.advice(kept.names, kept.sample, back, seconds)}")
    reading.how["time column"] = f"{name}, read as {how}"
    reading.doubts |= {"time_unit": doubt} if doubt else {}
    rows: Sequence[int] | None = array("q", sorted(range(len(seconds)), key=seconds.__getitem__)) if back else None
    if request.start is not None or request.end is not None:
        ends = (request.start, -math.inf, "from"), (request.end, math.inf, "to")
        low, high = (_bound(*end, first=cells.at(0), earliest_s=min(seconds), request=request) for end in ends)
        rows = array("q", (row for row in rows or range(len(seconds)) if low - 1e-9 <= seconds[row] <= high + 1e-9))
        if not rows:
            span = f"the file spans {max(seconds) - min(seconds):g} s"
            raise InputError(f"{request.path}: no row lies between `from` and `to`, which count from the first; {span}")
    reading.times_s = seconds if rows is None else array("d", (seconds[row] - seconds[rows[0]] for row in rows))
    if not reading.times_s[-1]:
        raise InputError(f"{request.path}: column {name!r} has the same time in every row")
    return rows


def _bound(
    value: float | str | None, default: float, key: str, *, first: str, earliest_s: float, request: Request
) -> float:
    """Seconds count from the earliest row, and a date is read as the column's are."""
    if not isinstance(value, str):
        return default if value is None else earliest_s + value
    try:
        return read_times(Cells([first, value]), "", request, "").seconds[1]
    except BadCell as error:
        raise InputError(f"{request.path}: `{key}`: {error}") from None


def _add_values(
    reading: Reading, kept: _Kept, asked: ColumnName | None, request: Request, rows: Sequence[int] | None
) -> None:
    place, cells = kept.columns[asked]
    name = kept.names[place]
    with _blaming(request.path, kept, name):
        numbers, mark = read_numbers(cells, request.decimal, kept.separator, request.missing)
    numbers = numbers if rows is None else array("d", (numbers[row] for row in rows))
    reading.how["column"] = f"{name}, with the decimal mark {mark!r}"
    reading.missing = sum(map(math.isnan, numbers))
    if reading.missing == len(numbers):
        raise InputError(f"{request.path}: column {name!r} has no value in any of its {len(numbers)} rows")
    reading.mean = sum(number for number in numbers if number == number) / (len(numbers) - reading.missing)
    # A missing value holds the last one, and those at the start take the first. A missing count is no tasks.
    last = next(number for number in numbers if number == number)
    for row, number in enumerate(numbers) if reading.missing else ():
        last = numbers[row] = number if number == number else 0 if request.times_only else last
    reading.values = numbers


def _spread(reading: Reading, whole: Reading, path: Path) -> None:
    """Turns a count for each interval into that many arrivals, evenly over it. Rows of one time add up.

    The intervals are those of `whole`, which is this reading or the one that it is a part of.
    """
    counts: dict[float, int] = {}
    for line, time_s, count in zip(reading.lines, reading.times_s, reading.values, strict=True):
        if count < 0 or count % 1:
            raise InputError(f"{path}: line {line}: expected a whole number of tasks, got {count:g}")
        counts[time_s] = counts.get(time_s, 0) + int(count)
    if not 0 < (total := sum(counts.values())) <= _MOST_ARRIVALS:
        raise InputError(f"{path}: expected 1 to {_MOST_ARRIVALS:,} tasks in all, got {total:,}; set `from` and `to`")
    reading.lasts_s = whole.loop_s
    usual_s = reading.lasts_s - whole.times_s[-1]  # A gap in the file is idle time, not one long interval.
    spans = zip(counts.items(), [*list(counts)[1:], reading.lasts_s], strict=True)
    reading.times_s = array("d", (at + min(usual_s, end - at) * k / n for (at, n), end in spans for k in range(n)))
    reading.values = ()
