"""Finds the table in a text file: its separator, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces.cells import is_missing, is_numeric
from toof_shared.files.traces.request import Layout
from toof_shared.files.traces.table import Row, Table, fold, numbered
from toof_shared.files.traces.times import is_moment

# In the order in which they are tried.
SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
ALONE = "\0"  # No text holds it, so it splits nothing.

_COMMENT = re.compile(r'\s*"?(#(?!n/a)|//|%)\s*', re.IGNORECASE)
# A semicolon also begins a comment, as in the Standard Workload Format, in a file whose other lines have none.
_COMMENT_OR_SEMICOLON = re.compile(r'\s*"?(#(?!n/a)|//|%|;)\s*', re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?total:?|sum:?|average|mean:?", re.IGNORECASE)
_SARS_LAST_LINE = "Average:"
_SAMPLE = 200
_BLOCK = 1 << 16  # Characters.


def first_line(text: str) -> str:
    """The first that is neither empty nor a comment."""
    return next((line.strip() for line in _lines(text) if line.strip() and not _COMMENT.match(line)), "")


def delimited_table(layout: Layout, text: str, encoding: str) -> Table:
    file = _File(layout.path, text, layout.header or 1)
    separator, header = file.find_layout(layout)
    sample = file.sample(separator)
    if layout.header is not None:
        header = file.row_at(layout.header, separator) if layout.header else None
    names = header[1] if header else numbered(_width(sample))
    while len(names) > 1 and not names[-1]:
        names = names[:-1]
    if header:
        _refuse_units_row(layout.path, [row for row in sample if row[0] > header[0] and row[1] != header[1]])
    titles = [cells for line, cells in sample if header and line < header[0]]
    split = f"separated by {SEPARATORS.get(separator, repr(separator))}" if separator != ALONE else "one column"
    description = f"{encoding}, {split}, with " + (f"the header on line {header[0]}" if header else "no header")

    def rows() -> Iterator[Row]:
        return _checked(layout.path, file.rows(separator), names, header[0] if header else 0, titles)

    table = Table(description, names, rows, separator)
    counting = [str(number) for number in range(len(names))]
    if layout.header is None and not header and len(names) > 2 and sample[0][1] in (counting, names):
        table.doubts["header"] = f"line {sample[0][0]} is read as data, but may be a header; set `header` to say"
    return table


class _File:
    """The text, read as rows with any separator."""

    def __init__(self, path: Path, text: str, first_line: int) -> None:
        self._path, self._text, self._first_line = path, text, first_line
        others = islice((line for line in _lines(text) if not _COMMENT_OR_SEMICOLON.match(line)), _SAMPLE)
        self._comment = _COMMENT if ";" in (plain := "".join(others)) or not plain.strip() else _COMMENT_OR_SEMICOLON

    def rows(self, separator: str, *, comments: bool = False) -> Iterator[Row]:
        """All but the empty rows, and either the comments alone or all else. Cells are not stripped."""

        def lines() -> Iterator[str]:
            for line in _lines(self._text):
                if comments or not line[0].isalnum():
                    mark = self._comment.match(line)
                    line = line[mark.end() if mark else 0 :] if bool(mark) == comments and line.strip() else "\n"
                yield line.replace("\t", " ").strip() + "\n" if separator == " " else line

        reader, end = csv.reader(lines(), delimiter=separator, skipinitialspace=True), 0
        try:
            for cells in reader:
                start, end = end + 1, reader.line_num
                if start < end and any(cell.count(separator) > 2 and cell.count("\n") > 1 for cell in cells):
                    raise csv.Error("a quotation mark is not closed")
                if cells and (cells[0].strip() or "".join(cells).strip() or cells == [""]):
                    yield start, cells
        except csv.Error as error:
            raise InputError(f"{self._path}: line {end + 1}: {error}") from None

    def sample(self, separator: str, *, comments: bool = False) -> list[Row]:
        """The first rows, stripped."""
        head = self
        if comments:  # They may be few, and the file long.
            head = _File(self._path, self._text[: 16 * _BLOCK], self._first_line)
        rows = (row for row in head.rows(separator, comments=comments) if row[0] >= self._first_line)
        return [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _SAMPLE)]

    def row_at(self, line: int, separator: str) -> Row:
        for row in (*self.sample(separator)[:1], *self.sample(separator, comments=True)[:1]):
            if row[0] == line:
                return row
        raise InputError(f"{self._path}: `header` is {line}, but that line is empty or past the end")

    def find_layout(self, layout: Layout) -> tuple[str, Row | None]:
        """The separator and the header."""
        tried = [layout.separator] if layout.separator else [*SEPARATORS, ALONE]
        samples = {separator: self.sample(separator) for separator in tried}
        fitting = {s: rows for s, rows in samples.items() if s == tried[-1] or _width(rows) > 1}
        wanted = {fold(name) for name in layout.named if isinstance(name, str) and not name.isdecimal()}
        for comments in (False, True) if wanted else ():
            for separator, rows in fitting.items():
                for row in self._comment_rows(separator) if comments else rows:
                    if wanted & set(map(fold, row[1])) and (len(row[1]) > 1 or separator == tried[-1]):
                        return separator, row
        separator = next(s for s, rows in fitting.items() if s == tried[-1] or self._separates(s, samples, layout))
        return separator, _header(fitting[separator]) or self._comment_header(separator, fitting[separator])

    def _separates(self, separator: str, samples: dict[str, list[Row]], layout: Layout) -> bool:
        """Spaces occur within dates, and spaces and commas within numbers."""
        lines, rows = [cells[0] for _, cells in _later(samples[ALONE])], samples[separator]
        if separator not in ", " or not all(is_numeric(line) or is_moment(line) or is_missing(line) for line in lines):
            return True
        if separator == ",":
            return bool(_header(rows)) or not (layout.decimal == "," or _header(samples[ALONE]))
        if not all(map(is_numeric, lines)) or len({len(cells) for _, cells in _later(rows)}) > 1:
            return False
        if any(str(name).isdecimal() and int(name) > 1 for name in layout.named):
            return True
        raise InputError(
            f"{self._path}: {lines[0]!r:.40} may be one number or several; set `separator` to 'space' or 'none'"
        )

    def _comment_rows(self, separator: str) -> list[Row]:
        rows = self.sample(separator, comments=True)
        if separator != " ":
            return rows
        # A unit in brackets belongs to the name before it.
        return [(line, re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(cells))) for line, cells in rows]

    def _comment_header(self, separator: str, rows: list[Row]) -> Row | None:
        """The last comment above the numbers, if it has a word for each column."""
        above = [row for row in self._comment_rows(separator) if rows and row[0] < rows[0][0]]
        if not above or len(above[-1][1]) != _width(rows) or _is_data(above[-1][1]) or not _is_data(rows[0][1]):
            return None
        return above[-1] if all(len(name.split()) <= 3 for name in above[-1][1]) else None


def _lines(text: str) -> Iterator[str]:
    """A block at a time: `io.StringIO` would hold four bytes for each character."""
    at = 0
    while at < len(text):
        end = text.find("\n", at + _BLOCK) + 1 or len(text)
        for line in text[at:end].removesuffix("\n").split("\n"):
            yield line + "\n"
        at = end


def _is_data(cells: list[str]) -> bool:
    return any(is_numeric(cell) or is_moment(cell) for cell in cells)


def _later(rows: list[Row]) -> list[Row]:
    """Those that are past any title."""
    return rows[len(rows) // 2 :]


def _width(rows: list[Row]) -> int:
    """The usual one."""
    return Counter(len(cells) for _, cells in _later(rows)).most_common(1)[0][0] if rows else 0


def _header(rows: list[Row]) -> Row | None:
    """The last row of words before the numbers begin that names at least half of the columns.

    Failing that, a first row that has numbers among its names, and a word above a column of numbers.
    """
    width, header = _width(rows), None
    ends_empty = all(not cells[-1] for _, cells in _later(rows))  # Rows may end with a separator that it lacks.
    for at, (_, cells) in enumerate(rows):
        filled = sum(not is_missing(cell) for cell in cells)
        if _is_data(cells) and len(cells) == width and (2 * filled > width or header):
            return header or (rows[at] if _names_numbers(cells, rows[at + 1 : at + 4]) else None)
        if len(cells) >= max(1, width - ends_empty) and 2 * filled >= width and not _is_data(cells):
            header = rows[at]
    return header


def _names_numbers(cells: list[str], below: list[Row]) -> bool:
    def is_over_data(at: int) -> bool:
        return bool(below) and all(_is_data(row[at : at + 1]) for _, row in below)

    if cells == ["", *map(str, range(len(cells) - 1))]:  # As pandas writes a table that has no names.
        return True
    return any(not (is_missing(cell) or _is_data([cell])) and is_over_data(at) for at, cell in enumerate(cells))


def _refuse_units_row(path: Path, rows: list[Row]) -> None:
    if len(rows) > 1 and len(rows[0][1]) > 1 and not _is_data(rows[0][1]):
        (line, first), (_, second) = rows[:2]
        if any(not is_missing(above) and is_numeric(below) for above, below in zip(first, second, strict=False)):
            raise InputError(f"{path}: line {line}: this looks like a row of units; remove it, or begin it with #")


def _checked(
    path: Path, rows: Iterable[Row], names: list[str], header_line: int, titles: list[list[str]]
) -> Iterator[Row]:
    """The rows of data. Joined files repeat their header, and tools such as vmstat and sar do so by themselves."""
    width, begun = len(names), bool(header_line)
    # sar puts the time in the header's first place.
    same = slice(1 if width > 1 and is_moment(names[0]) else 0, width)
    for line, raw in rows:
        if begun and line > header_line and len(raw) == width and raw[0][:1].isdigit() and raw[-1].strip() != names[-1]:
            yield line, raw  # As nearly every row is.
            continue
        cells = [cell.strip() for cell in raw]
        begun = begun or _is_data(cells) or all(map(is_missing, cells))  # Before that, titles.
        if not begun or line <= header_line or cells[0] == _SARS_LAST_LINE:
            continue
        if header_line and (cells[same] == names[same] or cells in titles):
            continue
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{path}: line {line}: it has {len(cells)} fields, but the table has {width} columns")
        if _TOTAL.fullmatch(cells[0]):
            raise InputError(f"{path}: line {line}: this looks like a row of totals; remove it")
        yield line, cells
