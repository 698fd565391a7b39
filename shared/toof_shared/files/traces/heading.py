"""Finds the table in a text: its separator and its header."""

import re
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from toof_shared.errors import InputError
from toof_shared.files.traces.cells import is_missing, is_numeric
from toof_shared.files.traces.request import Hints
from toof_shared.files.traces.table import Row, fold, numbered
from toof_shared.files.traces.text_rows import TextRows
from toof_shared.files.traces.times import is_moment, stated_unit

# In the order in which they are tried.
SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
ALONE = "\0"  # No text holds it, so it splits nothing.

_IN_BRACKETS = re.compile(r"[(\[].*?[)\]]")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")


class Heading(NamedTuple):
    """How a text is split into a table. Two requests that find the same heading share one parse."""

    separator: str
    names: tuple[str, ...]
    line: int  # The header's; 0 if there is none.
    titles: tuple[tuple[str, ...], ...]  # The rows above it.
    stamp_at: int | None  # The place of a date and a time that have one name between them.
    warnings: tuple[tuple[str, str], ...]

    @property
    def description(self) -> str:
        return f"with the header on line {self.line}" if self.line else "with no header"


def find_heading(top: TextRows, hints: Hints) -> Heading:
    """From the first rows alone."""
    given = top.source.header
    separator, header = _find_layout(top, hints)
    sample = top.sample(separator)
    if given is not None:
        header = top.row_at(given, separator) if given else None
    stamped, stamp_at = _header_over_stamps(sample, hints) if separator == " " else (None, None)
    if stamped and (header == stamped or (header is None and given is None)):
        header = stamped
    else:
        stamp_at = None
    names = header[1] if header else numbered(_width(sample))
    while len(names) > 1 and not names[-1]:
        names = names[:-1]
    if header:
        _refuse_units_row(top.source.path, [row for row in sample if row[0] > header[0] and row[1] != header[1]])
    titles = tuple(tuple(cells) for line, cells in sample if header and line < header[0])
    warning = _no_header_warning(top, separator) if given is None and not header else ""
    warnings = (("header", warning),) if warning else ()
    return Heading(separator, tuple(names), header[0] if header else 0, titles, stamp_at, warnings)


def is_data(cells: list[str]) -> bool:
    return any(is_numeric(cell) or is_moment(cell) for cell in cells)


def with_one_stamp(cells: list[str], at: int) -> list[str]:
    stamp = " ".join(cells[at : at + 2])
    return [*cells[:at], stamp, *cells[at + 2 :]] if _STAMP.fullmatch(stamp) else cells


def _find_layout(top: TextRows, hints: Hints) -> tuple[str, Row | None]:
    """The separator and the header."""
    tried = [hints.separator] if hints.separator else [*SEPARATORS, ALONE]
    samples = {separator: top.sample(separator) for separator in tried}
    fitting = {s: rows for s, rows in samples.items() if s == tried[-1] or _width(rows) > 1}
    wanted = _names_in(hints)
    if wanted:  # Then the header is the first row with such a name, or failing that the first comment.
        comments = ((separator, _comment_rows(top, separator)) for separator in fitting)
        for separator, rows in chain(fitting.items(), comments):
            for line, cells in rows:
                if wanted & set(map(fold, cells)) and (len(cells) > 1 or separator == tried[-1]):
                    return separator, (line, cells)
    separator = next(s for s, rows in fitting.items() if s == tried[-1] or _separates(top, s, samples, hints))
    return separator, _header(fitting[separator]) or _comment_header(top, separator, fitting[separator])


def _no_header_warning(top: TextRows, separator: str) -> str:
    """A warning if a line might have been a header, or else an empty string."""
    rows = top.sample(separator)
    width = _width(rows)
    if width > 2 and rows[0][1] in ([str(number) for number in range(width)], numbered(width)):
        return f"line {rows[0][0]} is read as data, but may be a header; set `header` to say"
    if width > 1 and separator != " " and (comment := _fitting_comment(top, separator, rows)):
        return f"line {comment[0]} is read as a comment, but may be a header with a unit; set `header` to say"
    return ""


def _separates(top: TextRows, separator: str, samples: dict[str, list[Row]], hints: Hints) -> bool:
    """Whether this character really separates columns. Dates may hold spaces, and numbers spaces or commas."""
    lines, rows = [cells[0] for _, cells in _later(samples[ALONE])], samples[separator]
    if separator not in ", " or not all(is_numeric(line) or is_moment(line) or is_missing(line) for line in lines):
        return True
    if separator == ",":
        return bool(_header(rows)) or not (hints.decimal == "," or _header(samples[ALONE]))
    if not all(map(is_numeric, lines)) or len({len(cells) for _, cells in _later(rows)}) > 1:
        return False
    if any(str(name).isdecimal() and int(name) > 1 for name in hints.named):
        return True
    raise InputError(
        f"{top.source.path}: {lines[0]!r:.40} may be one number or several; set `separator` to 'space' or 'none'"
    )


def _comment_rows(top: TextRows, separator: str) -> list[Row]:
    rows = top.sample(separator, comments=True)
    if separator != " ":
        return rows
    # A unit in brackets belongs to the name before it.
    return [(line, re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(cells))) for line, cells in rows]


def _comment_header(top: TextRows, separator: str, rows: list[Row]) -> Row | None:
    """A comment that fits as the header, unless it may be prose with a word that would be read as a time unit."""
    comment = _fitting_comment(top, separator, rows)
    phrases = [name for name in comment[1] if len(name.split()) > 3] if comment else []
    if phrases and (_width(rows) == 1 or any(stated_unit(_IN_BRACKETS.sub("", each)) for each in phrases)):
        return None
    return comment


def _fitting_comment(top: TextRows, separator: str, rows: list[Row]) -> Row | None:
    """The last comment above the numbers, if it has a part for each column."""
    above = [row for row in _comment_rows(top, separator) if rows and row[0] < rows[0][0]]
    if not above or len(above[-1][1]) != _width(rows) or is_data(above[-1][1]) or not is_data(rows[0][1]):
        return None
    return above[-1]


def _names_in(hints: Hints) -> set[str]:
    return {fold(name) for name in hints.named if isinstance(name, str) and not name.isdecimal()}


def _header_over_stamps(rows: list[Row], hints: Hints) -> tuple[Row | None, int | None]:
    """A header that has one name for both a date and a time, as in `vmstat -t`, and the index of that name.

    A title could be mistaken for such a header. So it is not used if columns are asked for only by number.
    """
    first = next((at for at, (_, cells) in enumerate(rows) if is_data(cells)), 0)
    if not first or (hints.named and not _names_in(hints)):
        return None, None
    (_, names), (_, cells) = rows[first - 1], rows[first]
    if len(names) + 1 == len(cells):
        for at in range(len(names)):
            if with_one_stamp(cells, at) != cells:
                return rows[first - 1], at
    return None, None


def _later(rows: list[Row]) -> list[Row]:
    """The second half of the rows, which is past any title."""
    return rows[len(rows) // 2 :]


def _width(rows: list[Row]) -> int:
    """The most common number of cells in a row."""
    return Counter(len(cells) for _, cells in _later(rows)).most_common(1)[0][0] if rows else 0


def _header(rows: list[Row]) -> Row | None:
    """The last row of words before the numbers begin that names at least half of the columns.

    Failing that, a first row that has numbers among its names, and a word above a column of numbers.
    """
    width, header = _width(rows), None
    ends_empty = all(not cells[-1] for _, cells in _later(rows))  # Rows may end with a separator that the header lacks.
    for at, (_, cells) in enumerate(rows):
        filled = sum(not is_missing(cell) for cell in cells)
        if is_data(cells) and len(cells) == width and (2 * filled > width or header):
            return header or (rows[at] if _names_numbers(cells, rows[at + 1 : at + 4]) else None)
        if len(cells) >= max(1, width - ends_empty) and 2 * filled >= width and not is_data(cells):
            header = rows[at]
    return header


def _names_numbers(cells: list[str], below: list[Row]) -> bool:
    def is_over_data(at: int) -> bool:
        return bool(below) and all(is_data(row[at : at + 1]) for _, row in below)

    if cells == ["", *map(str, range(len(cells) - 1))]:  # As pandas writes a table that has no names.
        return True
    return any(not (is_missing(cell) or is_data([cell])) and is_over_data(at) for at, cell in enumerate(cells))


def _refuse_units_row(path: Path, rows: list[Row]) -> None:
    if len(rows) > 1 and len(rows[0][1]) > 1 and not is_data(rows[0][1]):
        (line, first), (_, second) = rows[:2]
        if any(not is_missing(above) and is_numeric(below) for above, below in zip(first, second, strict=False)):
            raise InputError(f"{path}: line {line}: this looks like a row of units; remove it, or begin it with #")
