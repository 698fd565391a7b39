"""Signs that a file holds several series, such as one for each machine, where one was expected."""

from collections.abc import Sequence
from itertools import pairwise

from toof_shared.files.traces.cells import is_missing, is_numeric
from toof_shared.files.traces.table import Row
from toof_shared.files.traces.times import is_moment

_MANY_REPEATS = 0.4
_LABEL_ROWS = 200


def doubt(names: list[str], sample: list[Row], times_s: Sequence[float]) -> str:
    """What to tell the user, if rows of several series seem to take turns."""
    for at, name in enumerate(names):
        cells = [row[at] for _, row in sample[:_LABEL_ROWS]]
        if _is_label(cells) and sum(a != b for a, b in pairwise(cells)) > 0.7 * len(cells):
            return f"column {name!r} seems to tell several series apart; choose one, as `where: {{{name}: {cells[0]}}}`"
    if sum(a == b for a, b in pairwise(times_s)) > _MANY_REPEATS * len(times_s):
        return "many rows share their time, and only the last of each counts; if they are several series, set `where`"
    return ""


def advice(names: list[str], sample: list[Row], row: int, times_s: Sequence[float]) -> str:
    """What to do about a time that goes back at this row."""
    if times_s[row] - times_s[0] > (times_s[row - 1] - times_s[0]) / 4:
        return "if the rows are only out of order, set `sort: true`"
    for at, name in enumerate(names) if row < len(sample) else ():
        if len({cells[at] for _, cells in sample[:row]}) == 1 < row and sample[row][1][at] != sample[0][1][at]:
            return f"another series seems to begin here; choose one, as `where: {{{name}: {sample[0][1][at]}}}`"
    return "if another series begins here, choose one with `where`; if the rows are only out of order, set `sort: true`"


def _is_label(cells: list[str]) -> bool:
    """Words that keep coming back."""
    values = set(cells)
    return 1 < len(values) <= len(cells) / 2 and not any(is_numeric(v) or is_moment(v) or is_missing(v) for v in values)
