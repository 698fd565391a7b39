"""A text file's table, and which of its rows are data."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path

from toof_shared.errors import InputError
from toof_shared.files.traces.cells import is_missing
from toof_shared.files.traces.heading import ALONE, SEPARATORS, Heading, find_heading, is_data, with_one_stamp
from toof_shared.files.traces.request import Hints, Source
from toof_shared.files.traces.table import Body, Row, Table, text_body
from toof_shared.files.traces.text_rows import TextRows, top_of
from toof_shared.files.traces.times import is_moment

_TOTAL = re.compile(r"(grand |sub)?total:?|sum:?|average|mean:?", re.IGNORECASE)
_SARS_LAST_LINE = "Average:"
_TITLE_LINES = 50


class TextFile:
    """Once its table has been parsed, it keeps only the top of its text."""

    def __init__(self, source: Source, text: str, encoding: str, read_again: Callable[[], str]) -> None:
        self._source, self._encoding, self._read_again = source, encoding, read_again
        self._unparsed = text
        self._top = TextRows(source, top_of(text, source.header or 1))
        self._heading, self._table = cache(partial(find_heading, self._top)), cache(self._table_under)

    def table(self, hints: Hints) -> Table:
        return self._table(self._heading(hints))

    def _table_under(self, heading: Heading) -> Table:
        path, separator = self._source.path, heading.separator
        split = f"separated by {SEPARATORS.get(separator, repr(separator))}" if separator != ALONE else "one column"
        description = f"{self._encoding}, {split}, {heading.description}"
        return Table(
            path, description, list(heading.names), partial(self._body, heading), separator, dict(heading.warnings)
        )

    def _body(self, heading: Heading) -> Body:
        text, self._unparsed = self._unparsed or self._read_again(), ""
        rows: Iterable[Row] = TextRows(self._source, text).rows(heading.separator)
        if heading.stamp_at is not None:
            rows = ((line, with_one_stamp(cells, heading.stamp_at)) for line, cells in rows)
        return text_body(data_rows(self._source.path, rows, heading), len(heading.names))


def data_rows(path: Path, rows: Iterable[Row], heading: Heading) -> Iterator[Row]:
    """The rows of data, without repeated headers. Joined files have those, and so does the output of vmstat and sar."""
    names, header_line = list(heading.names), heading.line
    width, begun = len(names), bool(header_line)
    # sar puts the time in the header's first place.
    same = slice(1 if width > 1 and is_moment(names[0]) else 0, width)
    for line, raw in rows:
        if begun and line > header_line and len(raw) == width and raw[0][:1].isdigit() and raw[-1].strip() != names[-1]:
            yield line, raw  # The fast path, for nearly every row.
            continue
        cells = [cell.strip() for cell in raw]
        begun = begun or is_data(cells) or all(map(is_missing, cells))  # Earlier rows are titles.
        if not begun or line <= header_line or cells[0] == _SARS_LAST_LINE:
            continue
        if header_line and (cells[same] == names[same] or tuple(cells) in heading.titles):
            continue
        if len(cells) < width or any(cells[width:]):
            skip = "; if the table begins further down, set `skip`" if line <= _TITLE_LINES else ""
            raise InputError(
                f"{path}: line {line}: it has {len(cells)} fields, but the table has {width} columns{skip}"
            )
        if _TOTAL.fullmatch(cells[0]):
            raise InputError(f"{path}: line {line}: this looks like a row of totals; remove it")
        yield line, cells
