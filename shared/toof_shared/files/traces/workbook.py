"""Excel workbooks. A sheet may have titles and notes, so its header is found in the same way as a text file's."""

import csv
import io
import math
import re
import warnings
import zipfile
from array import array
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from functools import cache, cached_property
from itertools import islice
from typing import Any

from toof_shared.errors import InputError, suggest
from toof_shared.files.traces.binary import check_size, reading
from toof_shared.files.traces.columns import Column, Instants, Numbers, Texts, as_text
from toof_shared.files.traces.delimited import data_rows
from toof_shared.files.traces.heading import Heading, find_heading
from toof_shared.files.traces.request import Hints, Source
from toof_shared.files.traces.table import Body, Row, Table, sample_of
from toof_shared.files.traces.text_rows import TextRows

_WHAT = "an Excel workbook"
_LAST_ROW = 1 << 20  # Excel's own.
_TOP_ROWS = 1000  # The header is looked for among this many filled rows.
_CELL_BYTES = 8
# openpyxl makes an object of every element in these parts. Excel's own limit is 65,490 styles, of a few elements each.
_LOADED_WHOLE = re.compile(
    r"xl/(styles|workbook)\.xml|\[Content_Types]\.xml|docProps/.*\.xml|.*\.rels|xl/chartsheets/.*"
)
_MOST_ELEMENTS = 400_000


class Sheet:
    """One sheet of a workbook."""

    def __init__(self, source: Source, data: bytes) -> None:
        self._source, self._path, self._data = source, source.path, data
        with reading(self._path, "a zip archive", "zipfile"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    f"{self._path}: this is a zip archive, such as .zip, .npz or .ods; unpack it, or use CSV"
                )
            # No part is ever unpacked beyond the size that it states.
            check_size(self._path, sum(part.file_size for part in archive.infolist()), "unpacked, it is ")
            parts = filter(_LOADED_WHOLE.fullmatch, archive.namelist())
            if sum(archive.read(part).count(b"<") for part in parts) > _MOST_ELEMENTS:
                raise InputError(f"{self._path}: the workbook has too many styles or names to load; save it as CSV")
            # A program that cannot calculate may store 0 for every formula. It then asks Excel to recalculate.
            self._zero_is_no_result = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        with reading(self._path, _WHAT, "openpyxl"):
            self._sheets = self._load(results=True)
            self._place = self._find_sheet()
            self._top = TextRows(source, self._top_as_text())
        self._table = cache(self._table_under)

    def table(self, hints: Hints) -> Table:
        return self._table(find_heading(self._top, Hints(hints.named, "\t", hints.decimal)))

    def _load(self, *, results: bool) -> list[Any]:
        """With each formula's stored result, or else the formula itself."""
        import openpyxl

        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which affect no value.
            sheets: list[Any] = openpyxl.load_workbook(
                io.BytesIO(self._data), read_only=True, data_only=results, keep_links=False
            ).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # The stored size may be stale, or stretched by one formatted cell.
        return sheets

    def _find_sheet(self) -> int:
        wanted, titles = self._source.sheet, [sheet.title for sheet in self._sheets]
        if wanted is None:
            return 0
        for spell in (str, str.casefold):
            if spell(str(wanted)) in (spelled := [*map(spell, titles)]):
                return spelled.index(spell(str(wanted)))
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
            return int(wanted) - 1
        raise InputError(f"{self._path}: there is no sheet {wanted!r}; {suggest(str(wanted), titles)}")

    def _rows(self, sheets: list[Any]) -> Iterator[tuple[int, Sequence[Any]]]:
        """The rows that have any cell, with their numbers."""
        for line, cells in enumerate(sheets[self._place].iter_rows(max_row=_LAST_ROW), 1):
            if cells and line > self._source.skip:
                yield line, cells

    def _top_as_text(self) -> str:
        top: dict[int, list[str]] = {}
        from_header = (row for row in self._rows(self._sheets) if row[0] >= (self._source.header or 1))
        filled = (row for row in from_header if any(cell.value is not None for cell in row[1]))
        for line, cells in islice(filled, _TOP_ROWS):
            last = max(at for at, cell in enumerate(cells) if cell.value is not None)
            top[line] = [_one_line(cell.value) for cell in cells[: last + 1]]
        if not top:
            raise InputError(f"{self._path}: the sheet {self._sheets[self._place].title!r} has no rows{self._others()}")
        text, width = io.StringIO(), max(map(len, top.values()))
        rows = (_padded(top[line], width, "") if line in top else [] for line in range(1, max(top) + 1))
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
        return text.getvalue()

    def _others(self) -> str:
        titles = ", ".join(sheet.title for sheet in self._sheets[:24])
        return f"; set `sheet` to one of {titles}" if len(self._sheets) > 1 else ""

    def _table_under(self, heading: Heading) -> Table:
        description = f"Excel, the sheet {self._sheets[self._place].title!r}, {heading.description}"
        table = Table(
            self._path, description, list(heading.names), lambda: self._body(heading), "\t", dict(heading.warnings)
        )
        if len(self._sheets) > 1 and self._source.sheet is None:
            table.warnings["sheet"] = f"only the first of its {len(self._sheets)} sheets is read{self._others()}"
        return table

    def _body(self, heading: Heading) -> Body:
        width = len(heading.names)
        lines = array("I")
        values: list[list[Any]] = [[] for _ in range(width)]
        unsure: list[set[int]] = [set() for _ in range(width)]  # By column: the lines that may lack a result.
        typed: list[Any] = []  # The values of the row that `as_text_rows` has just given.

        def as_text_rows() -> Iterator[Row]:
            for line, cells in self._rows(self._sheets):
                typed[:] = _padded([cell.value for cell in cells[:width]], width, None)
                texts = [*map(_one_line, typed)]
                if line <= heading.line or self._top.is_comment(texts[0]):
                    continue
                for at, cell in enumerate(cells[:width]):
                    if self._may_lack_result(cell):
                        unsure[at].add(line)
                if any(texts):
                    yield line, texts

        with reading(self._path, _WHAT, "openpyxl"):
            for line, _ in data_rows(self._path, as_text_rows(), heading):
                lines.append(line)
                check_size(self._path, _CELL_BYTES * width * len(lines), "unpacked, it is ")
                for column, value in zip(values, typed, strict=True):
                    column.append(value)

        def column_at(place: int) -> Column:
            if unsure[place] and (lacking := unsure[place] & self._formulas.get(place, set())):
                raise InputError(
                    f"{self._path}: line {min(lacking)}, column {heading.names[place]!r}: a formula with no stored "
                    "result; open the workbook in Excel or LibreOffice, and save it"
                )
            return _typed(values[place])

        return Body(lines, cache(column_at), sample_of(map(_one_line, column) for column in values))

    def _may_lack_result(self, cell: Any) -> bool:
        """Whether this may be a formula with no result. Only reading the formulas can tell, which doubles the time."""
        is_stored = hasattr(cell, "row")  # Or else openpyxl has filled a gap with it.
        is_empty = cell.value is None and cell.data_type != "str"  # That would be a result of "".
        return is_stored and (is_empty or (self._zero_is_no_result and cell.value == 0))

    @cached_property
    def _formulas(self) -> dict[int, set[int]]:
        """By column, the lines that have a formula."""
        found: dict[int, set[int]] = {}
        with reading(self._path, _WHAT, "openpyxl"):
            for line, cells in self._rows(self._load(results=False)):
                for at, cell in enumerate(cells):
                    if cell.data_type == "f":
                        found.setdefault(at, set()).add(line)
        return found


def _padded(cells: list[Any], width: int, filler: object) -> list[Any]:
    return cells + [filler] * (width - len(cells))


def _one_line(value: object) -> str:
    return " ".join(as_text(value).split())


def _typed(values: list[Any]) -> Column:
    present = [value for value in values if value is not None]
    kinds = set(map(type, present))
    if kinds in ({datetime}, {timedelta}):
        seconds = (math.nan if value is None else (value - present[0]).total_seconds() for value in values)
        return Instants(array("d", seconds), present[0])
    if not any(map(_is_number, present)):
        return Texts(map(_one_line, values))
    texts = {row: _one_line(value) for row, value in enumerate(values) if value is not None and not _is_number(value)}
    return Numbers(array("d", (value if _is_number(value) else math.nan for value in values)), texts)


def _is_number(value: Any) -> bool:
    """Whether the value is a number that a float holds exactly."""
    return type(value) is float or (type(value) is int and abs(value) < 2**53)
