"""Finds the table in a text file: its separator, its header and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from toof_shared.errors import InputError
from toof_shared.files.traces.cells import is_missing, is_numeric
from toof_shared.files.traces.request import Hints, Source
from toof_shared.files.traces.table import Body, Row, Table, fold, numbered, text_body
from toof_shared.files.traces.times import is_moment, stated_unit

# In the order in which they are tried.
SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
ALONE = "\0"  # No text holds it, so it splits nothing.

_COMMENT = re.compile(r'\s*"?(#(?!n/a)|//|%)\s*', re.IGNORECASE)
# A semicolon also begins a comment, as in the Standard Workload Format, in a file whose other lines have none.
_COMMENT_OR_SEMICOLON = re.compile(r'\s*"?(#(?!n/a)|//|%|;)\s*', re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?total:?|sum:?|average|mean:?", re.IGNORECASE)
_SARS_LAST_LINE = "Average:"
_IN_BRACKETS = re.compile(r"[(\[].*?[)\]]")
_STAMP = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d")
_TITLE_LINES = 50
_SAMPLE = 200
_BLOCK = 1 << 16  # Characters.


def first_line(text: str) -> str:
    """The first that is neither empty nor a comment."""
    return next((line.strip() for line in _lines(text) if line.strip() and not _COMMENT.match(line)), "")


class Heading(NamedTuple):
    """How a text is split into a table. Two requests that find the same one share a parse."""

    separator: str
    names: tuple[str, ...]
    line: int  # The header's; 0 if there is none.
    titles: tuple[tuple[str, ...], ...]  # The rows above it.
    stamp_at: int | None  # The place of a date and a time that have one name between them.
    doubts: tuple[tuple[str, str], ...]

    @property
    def description(self) -> str:
        return f"with the header on line {self.line}" if self.line else "with no header"


class TextFile:
    """Once its table has been parsed, it keeps only the top of its text."""

    def __init__(self, source: Source, text: str, encoding: str, read_again: Callable[[], str]) -> None:
        self._source, self._encoding, self._read_again = source, encoding, read_again
        self._unparsed = text
        self._top = TextRows(source, _top_of(text, source.header or 1))
        self._heading, self._table = cache(partial(find_heading, self._top)), cache(self._table_under)

    def table(self, hints: Hints) -> Table:
        return self._table(self._heading(hints))

    def _table_under(self, heading: Heading) -> Table:
        path, separator = self._source.path, heading.separator
        split = f"separated by {SEPARATORS.get(separator, repr(separator))}" if separator != ALONE else "one column"
        description = f"{self._encoding}, {split}, {heading.description}"
        return Table(
            path, description, list(heading.names), partial(self._body, heading), separator, dict(heading.doubts)
        )

    def _body(self, heading: Heading) -> Body:
        text, self._unparsed = self._unparsed or self._read_again(), ""
        rows: Iterable[Row] = TextRows(self._source, text).rows(heading.separator)
        if heading.stamp_at is not None:
            rows = ((line, _with_one_stamp(cells, heading.stamp_at)) for line, cells in rows)
        return text_body(data_rows(self._source.path, rows, heading), len(heading.names))


def find_heading(top: "TextRows", hints: Hints) -> Heading:
    """From the first rows alone."""
    given = top.source.header
    separator, header = top.find_layout(hints)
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
    doubt = top.doubt_of_no_header(separator) if given is None and not header else ""
    doubts = (("header", doubt),) if doubt else ()
    return Heading(separator, tuple(names), header[0] if header else 0, titles, stamp_at, doubts)


class TextRows:
    """A text, read as rows with any separator."""

    def __init__(self, source: Source, text: str) -> None:
        self.source = source
        self._path, self._text, self._first_line = source.path, text, source.header or 1
        self._samples: dict[tuple[str, bool], list[Row]] = {}
        others = islice((line for line in _lines(text) if not _COMMENT_OR_SEMICOLON.match(line)), _SAMPLE)
        self._comment = _COMMENT if ";" in (plain := "".join(others)) or not plain.strip() else _COMMENT_OR_SEMICOLON

    def is_comment(self, line: str) -> bool:
        return self._comment.match(line) is not None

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
        if (separator, comments) not in self._samples:
            rows = (row for row in self.rows(separator, comments=comments) if row[0] >= self._first_line)
            stripped = [(line, [cell.strip() for cell in cells]) for line, cells in islice(rows, _SAMPLE)]
            self._samples[separator, comments] = stripped
        return self._samples[separator, comments]

    def row_at(self, line: int, separator: str) -> Row:
        for row in (*self.sample(separator)[:1], *self.sample(separator, comments=True)[:1]):
            if row[0] == line:
                return row
        raise InputError(f"{self._path}: `header` is {line}, but that line is empty or past the end")

    def find_layout(self, hints: Hints) -> tuple[str, Row | None]:
        """The separator and the header."""
        tried = [hints.separator] if hints.separator else [*SEPARATORS, ALONE]
        samples = {separator: self.sample(separator) for separator in tried}
        fitting = {s: rows for s, rows in samples.items() if s == tried[-1] or _width(rows) > 1}
        wanted = _names_in(hints)
        for comments in (False, True) if wanted else ():
            for separator, rows in fitting.items():
                for row in self._comment_rows(separator) if comments else rows:
                    if wanted & set(map(fold, row[1])) and (len(row[1]) > 1 or separator == tried[-1]):
                        return separator, row
        separator = next(s for s, rows in fitting.items() if s == tried[-1] or self._separates(s, samples, hints))
        return separator, _header(fitting[separator]) or self._comment_header(separator, fitting[separator])

    def doubt_of_no_header(self, separator: str) -> str:
        """What to tell the user, if a line might have been one."""
        rows = self.sample(separator)
        width = _width(rows)
        if width > 2 and rows[0][1] in ([str(number) for number in range(width)], numbered(width)):
            return f"line {rows[0][0]} is read as data, but may be a header; set `header` to say"
        if width > 1 and separator != " " and (comment := self._fitting_comment(separator, rows)):
            return f"line {comment[0]} is read as a comment, but may be a header with a unit; set `header` to say"
        return ""

    def _separates(self, separator: str, samples: dict[str, list[Row]], hints: Hints) -> bool:
        """Spaces occur within dates, and spaces and commas within numbers."""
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
            f"{self._path}: {lines[0]!r:.40} may be one number or several; set `separator` to 'space' or 'none'"
        )

    def _comment_rows(self, separator: str) -> list[Row]:
        rows = self.sample(separator, comments=True)
        if separator != " ":
            return rows
        # A unit in brackets belongs to the name before it.
        return [(line, re.findall(r"\S+(?: [(\[]\S*[)\]])?", " ".join(cells))) for line, cells in rows]

    def _comment_header(self, separator: str, rows: list[Row]) -> Row | None:
        """One that fits, unless it may be prose whose words would be taken for the unit of the times."""
        comment = self._fitting_comment(separator, rows)
        phrases = [name for name in comment[1] if len(name.split()) > 3] if comment else []
        if phrases and (_width(rows) == 1 or any(stated_unit(_IN_BRACKETS.sub("", each)) for each in phrases)):
            return None
        return comment

    def _fitting_comment(self, separator: str, rows: list[Row]) -> Row | None:
        """The last comment above the numbers, if it has a part for each column."""
        above = [row for row in self._comment_rows(separator) if rows and row[0] < rows[0][0]]
        if not above or len(above[-1][1]) != _width(rows) or _is_data(above[-1][1]) or not _is_data(rows[0][1]):
            return None
        return above[-1]


def _top_of(text: str, first_line: int) -> str:
    """Enough of it for any sample, in whole lines."""
    end = rows = 0
    for number, line in enumerate(_lines(text), 1):
        end += len(line)
        rows += number >= first_line and bool(line.strip(" \t\n,;|")) and not _COMMENT_OR_SEMICOLON.match(line)
        if rows > 2 * _SAMPLE and end > 4 * _BLOCK:
            break
    return text[:end]


def _names_in(hints: Hints) -> set[str]:
    return {fold(name) for name in hints.named if isinstance(name, str) and not name.isdecimal()}


def _header_over_stamps(rows: list[Row], hints: Hints) -> tuple[Row | None, int | None]:
    """A header that is one name short, as `vmstat -t` has one for its date and time together; and that name's place.

    A title could pass for it. So columns that are asked for only by number keep the numbers that the spaces give them.
    """
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells)), 0)
    if first and len(rows[first - 1][1]) + 1 == len(cells := rows[first][1]) and (_names_in(hints) or not hints.named):
        for at in range(len(cells) - 1):
            if _with_one_stamp(cells, at) != cells:
                return rows[first - 1], at
    return None, None


def _with_one_stamp(cells: list[str], at: int) -> list[str]:
    stamp = " ".join(cells[at : at + 2])
    return [*cells[:at], stamp, *cells[at + 2 :]] if _STAMP.fullmatch(stamp) else cells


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


def data_rows(path: Path, rows: Iterable[Row], heading: Heading) -> Iterator[Row]:
    """The rows of data. Joined files repeat their header, and tools such as vmstat and sar do so by themselves."""
    names, header_line = list(heading.names), heading.line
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
        if header_line and (cells[same] == names[same] or tuple(cells) in heading.titles):
            continue
        if len(cells) < width or any(cells[width:]):
            skip = "; if the table begins further down, set `skip`" * (line <= _TITLE_LINES)
            raise InputError(
                f"{path}: line {line}: it has {len(cells)} fields, but the table has {width} columns{skip}"
            )
        if _TOTAL.fullmatch(cells[0]):
            raise InputError(f"{path}: line {line}: this looks like a row of totals; remove it")
        yield line, cells
