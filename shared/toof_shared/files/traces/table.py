"""Finds the table in a file: its separator, its header and its rows."""

import csv
import gzip
import io
import json
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from toof_shared.errors import InputError, suggest
from toof_shared.files.text import decode, read_bytes
from toof_shared.files.traces.cells import is_missing, is_numeric
from toof_shared.files.traces.times import is_moment
from toof_shared.limits import MAX_TRACE_BYTES

Row = tuple[int, list[str]]  # With its line number.

SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_ALONE = "\0"  # No text holds it, so it splits nothing.
_COMMENT = re.compile(r'\s*"?(#(?!n/a)|//|%)\s*', re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub)?total:?|sum:?|average:?|mean:?", re.IGNORECASE)
_SAMPLE = 200


@dataclass
class Table:
    encoding: str
    layout: str
    separator: str
    names: list[str]  # Numbers from 1 where there is no header.
    rows: Iterator[Row]

    def column(self, wanted: str | int | None, path: Path) -> int:
        if wanted is None:
            if len(self.names) == 1:
                return 0
            comma = "; if the comma is a decimal mark, set `decimal` to ','" * (
                self.names == ["1", "2"] and self.separator == ","
            )
            raise InputError(f"{path}: name a `column`; it has {', '.join(self.names[:40])}{comma}")
        found = [at for at, name in enumerate(self.names) if name == str(wanted)]
        found = found or [at for at, name in enumerate(self.names) if _fold(name) == _fold(str(wanted))]
        if len(found) > 1:
            raise InputError(
                f"{path}: columns {found[0] + 1} and {found[1] + 1} are both named {wanted!r}; give its number"
            )
        if not found and not (str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.names)):
            raise InputError(f"{path}: there is no column {wanted!r}; {suggest(str(wanted), self.names)}")
        return found[0] if found else int(wanted) - 1


def open_table(path: Path, named: Iterable[str | int | None], decimal: str | None) -> Table:
    """`named` are columns that the user expects, which point out the header."""
    text, encoding = decode(_unpacked(path), path)
    first = next((line for line in io.StringIO(text) if line.strip() and not _COMMENT.match(line)), "").lstrip()
    if not first:
        raise InputError(f"{path}: the file has no rows")
    if re.match(r'\{\s*["}]|\{\s*$|\[\s*(\{|$)', first):
        return _json_table(path, text, encoding)
    wanted = {_fold(name) for name in named if isinstance(name, str) and not name.isdecimal()}
    separator, header = _layout(path, text, wanted, decimal)
    rows = (row for row in _rows(path, text, separator) if not header or row[0] > header[0])
    layout = f"separated by {SEPARATORS[separator]}" if separator in SEPARATORS else "one column"
    if header:
        _refuse_units_row(path, [row for row in _sample(path, text, separator) if row[0] > header[0]])
        layout, names = f"{layout}, with the header on line {header[0]}", header[1]
    else:
        layout, names = f"{layout}, with no header", [str(n + 1) for n in range(_width(_sample(path, text, separator)))]
    return Table(encoding, layout, separator, names, _checked(path, rows, names, bool(header)))


def _fold(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


def _unpacked(path: Path) -> bytes:
    data = read_bytes(path, MAX_TRACE_BYTES)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a workbook or a zip archive; save its table as CSV")
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_TRACE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: a damaged gzip file: {error}") from None
        if len(data) > MAX_TRACE_BYTES:
            raise InputError(f"{path}: unpacked, it is larger than the limit of {MAX_TRACE_BYTES >> 20} MiB")
    return data


def _rows(path: Path, text: str, separator: str, comments: bool = False) -> Iterator[Row]:
    """All but the empty rows, and either the comments alone or all else."""

    def lines() -> Iterator[str]:
        for line in io.StringIO(text):
            mark = _COMMENT.match(line)
            line = line[mark.end() if mark else 0 :] if bool(mark) == comments and line.strip() else "\n"
            yield line.replace("\t", " ").strip() + "\n" if separator == " " else line

    reader, end = csv.reader(lines(), delimiter=separator, skipinitialspace=True), 0
    try:
        for raw in reader:
            start, end = end + 1, reader.line_num
            cells = [cell.strip() for cell in raw]
            if start < end and any(cell.count(separator) > 2 and cell.count("\n") > 1 for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cells) or raw == [""]:
                yield start, cells
    except csv.Error as error:
        raise InputError(f"{path}: line {end + 1}: {error}") from None


def _sample(path: Path, text: str, separator: str, comments: bool = False) -> list[Row]:
    return list(islice(_rows(path, text, separator, comments), _SAMPLE))


def _is_data(cells: list[str]) -> bool:
    return any(is_numeric(cell) or is_moment(cell) for cell in cells)


def _width(rows: list[Row]) -> int:
    """The usual one, among the later rows, which are past any title."""
    return Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0] if rows else 0


def _layout(path: Path, text: str, wanted: set[str], decimal: str | None) -> tuple[str, Row | None]:
    samples = {separator: _sample(path, text, separator) for separator in (*SEPARATORS, _ALONE)}
    fitting = {s: rows for s, rows in samples.items() if s == _ALONE or _width(rows) > 1}
    for comments in (False, True):
        for separator in fitting:
            for row in _sample(path, text, separator, comments):
                if wanted & set(map(_fold, row[1])) and (len(row[1]) > 1 or separator == _ALONE):
                    return separator, row
    alone = [cells for _, cells in samples[_ALONE]]
    is_bare = all(is_numeric(cell) or is_moment(cell) or is_missing(cell) for (cell,) in alone[len(alone) // 2 :])
    for separator, rows in fitting.items():
        header = _header(rows)
        # Spaces occur within dates, and commas within numbers; then only a header shows them to be separators.
        within = is_bare and (separator == " " or (separator == "," and (decimal == "," or _header(samples[_ALONE]))))
        if not within or (header and separator == ","):
            return separator, header
    raise AssertionError("a single column always fits")


def _header(rows: list[Row]) -> Row | None:
    """The last row of words before the numbers begin that names at least half of the columns."""
    width, header = _width(rows), None
    for row in rows:
        filled = sum(not is_missing(cell) for cell in row[1])
        if _is_data(row[1]) and len(row[1]) == width and (2 * filled > width or header):
            break
        if len(row[1]) >= width and 2 * filled >= width and not _is_data(row[1]):
            header = row
    return header


def _refuse_units_row(path: Path, rows: list[Row]) -> None:
    if len(rows) > 1 and len(rows[0][1]) > 1 and not _is_data(rows[0][1]):
        (line, first), (_, second) = rows[:2]
        if any(not is_missing(above) and is_numeric(below) for above, below in zip(first, second, strict=False)):
            raise InputError(f"{path}: line {line}: this looks like a row of units; remove it, or begin it with #")


def _checked(path: Path, rows: Iterable[Row], names: list[str], has_header: bool) -> Iterator[Row]:
    begun, needed = has_header, max((at + 1 for at, name in enumerate(names) if name), default=1)
    for line, cells in rows:
        begun = begun or _is_data(cells) or all(map(is_missing, cells))  # Before that, titles.
        if not begun or (has_header and cells == names):  # Files that were joined repeat their header.
            continue
        if len(cells) < needed or any(cells[len(names) :]):
            raise InputError(f"{path}: line {line}: it has {len(cells)} fields, but the table has {needed} columns")
        if _TOTAL.fullmatch(cells[0]):
            raise InputError(f"{path}: line {line}: this looks like a row of totals; remove it")
        yield line, cells + [""] * (len(names) - len(cells))


def _json_table(path: Path, text: str, encoding: str) -> Table:
    # Numbers stay text, and are read as any other cell is.
    decoder, records = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), []
    between, at, line = re.compile(r"(?:[\s,\[\]]|(?:#|//).*)*"), 0, 1
    while (gap := between.match(text, at)) and (start := gap.end()) < len(text):
        line += text.count("\n", at, start)
        try:
            record, at = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: line {line}: not valid JSON: {getattr(error, 'msg', error)}") from None
        if not isinstance(record, dict):
            raise InputError(f"{path}: line {line}: expected a JSON object, got {record!r:.60}")
        records.append((line, record))
        line += text.count("\n", start, at)
    names = list(dict.fromkeys(name for _, record in records for name in record))
    rows = ((line, [str(record.get(name)).strip() for name in names]) for line, record in records)
    return Table(encoding, "JSON Lines", "", names, rows)
