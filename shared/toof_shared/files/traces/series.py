"""Warnings for a file with several series or with unread dates. A `sample` has the first cells of each column."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

from toof_shared.files.traces.cells import is_missing, is_numeric
from toof_shared.files.traces.times import is_moment

Sample = Mapping[str, list[str]]

_MANY_REPEATS = 0.4
_LABEL_ROWS = 200


def warning(sample: Sample, times_s: Sequence[float]) -> str:
    """A warning if the rows of several series seem to alternate, or else an empty string."""
    for name, column in sample.items():
        cells = column[:_LABEL_ROWS]
        if _is_label(cells) and sum(a != b for a, b in pairwise(cells)) > 0.7 * len(cells):
            return f"column {name!r} seems to tell several series apart; choose one, as `where: {{{name}: {cells[0]}}}`"
    if sum(a == b for a, b in pairwise(times_s)) > _MANY_REPEATS * len(times_s):
        return "many rows share their time, and only the last of each counts; if they are several series, set `where`"
    return ""


def advice(sample: Sample, row: int, times_s: Sequence[float]) -> str:
    """What to do about a time that goes back at this row."""
    seen = {name: cells for name, cells in sample.items() if row < len(cells)}
    for name, cells in seen.items():
        if len(set(cells[:row])) == 1 < row and cells[row] != cells[0]:
            return f"another series seems to begin here; choose one, as `where: {{{name}: {cells[0]}}}`"
    if seen and times_s[row] - times_s[0] > (times_s[row - 1] - times_s[0]) / 4:
        return "if the rows are only out of order, set `sort: true`"
    return "if another series begins here, choose one with `where`; if the rows are only out of order, set `sort: true`"


def unread_dates(sample: Sample, time_name: str) -> str:
    """For a column of times of day: a warning if another column has their dates."""
    for name, cells in sample.items():
        days = {cell.removesuffix(" 00:00:00") for cell in cells}
        if days and all(is_moment(day) and ":" not in day and not _is_short_number(day) for day in days):
            return (
                f"column {time_name!r} has no dates, so whole days between rows are lost; "
                f"set `time_column: [{name}, {time_name}]`"
            )
    return ""


def _is_short_number(cell: str) -> bool:
    """Such as 10.25, which could pass for a time."""
    return len(cell) < len("1.1.20") or (is_numeric(cell) and cell.count(".") == 1)


def _is_label(cells: list[str]) -> bool:
    """Whether the cells are a few words that repeat."""
    values = set(cells)
    return 1 < len(values) <= len(cells) / 2 and not any(is_numeric(v) or is_moment(v) or is_missing(v) for v in values)
