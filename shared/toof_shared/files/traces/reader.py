"""One or two columns of a file, as a trace."""

import statistics
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces.cells import BadCell, read_numbers
from toof_shared.files.traces.table import open_table
from toof_shared.files.traces.times import read_times


@dataclass(frozen=True)
class Request:
    path: Path
    column: str | int | None = None
    time_column: str | int | None = None
    decimal: str | None = None
    dates: str | None = None
    time_unit: str | None = None
    times_only: bool = False


@dataclass(frozen=True, eq=False)
class Reading:
    values: list[float]  # Missing ones filled in.
    times_s: list[float]  # From 0; empty without a time column.
    lines: list[int]
    missing: int
    mean: float  # Of the values that were there.
    how: dict[str, str]

    @property
    def loop_s(self) -> float:
        """The last row lasts as long as a typical one."""
        return self.times_s[-1] + statistics.median(b - a for a, b in pairwise(self.times_s) if b > a)


def read(request: Request) -> Reading:
    """Many nodes share a trace, so it is read once, and again only if the file changes."""
    try:
        status = request.path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"{request.path}: cannot read it: {getattr(error, 'strerror', error)}") from None
    return _read(request, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=256)
def _read(request: Request, *_version: int) -> Reading:
    path = request.path
    table = open_table(path, (request.column, request.time_column), request.decimal)
    value_at = None if request.times_only else table.column(request.column, path)
    time_at = table.column(request.time_column, path) if request.times_only or request.time_column is not None else None
    rows = [(line, cells[value_at or 0], cells[time_at or 0]) for line, cells in table.rows]
    if not rows:
        raise InputError(f"{path}: there are no rows of data")
    lines, value_cells, time_cells = zip(*rows, strict=True)
    how = {"file": f"{table.encoding}, {table.layout}"}
    numbers: list[float | None] = []
    times_s: list[float] = []
    try:
        if value_at is not None:
            name = table.names[value_at]
            numbers, mark = read_numbers(value_cells, request.decimal, table.separator)
            how["column"] = f"{name}, with the decimal mark {mark!r}"
            if numbers.count(None) == len(numbers):
                raise InputError(f"{path}: column {name!r} has no value in any of its {len(rows)} rows")
        if time_at is not None:
            name = table.names[time_at]
            times_s, kind = read_times(
                time_cells,
                name,
                unit=request.time_unit,
                dates=request.dates,
                decimal=request.decimal,
                separator=table.separator,
            )
            how["time column"] = f"{name}, read as {kind}"
            if not times_s[-1]:
                raise InputError(f"{path}: column {name!r} has the same time in every row")
    except BadCell as error:
        raise InputError(f"{path}: line {lines[error.row]}, column {name!r}: {error}") from None
    known = [number for number in numbers if number is not None]
    return Reading(
        _filled(numbers), times_s, list(lines), len(numbers) - len(known), sum(known) / (len(known) or 1), how
    )


def _filled(numbers: list[float | None]) -> list[float]:
    """A missing value holds the last one; those at the start take the first."""
    last = next((number for number in numbers if number is not None), 0.0)
    return [last := last if number is None else number for number in numbers]
