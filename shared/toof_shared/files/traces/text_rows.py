"""A text as rows of cells, with its comments set apart."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from toof_shared.errors import InputError
from toof_shared.files.traces.request import Source
from toof_shared.files.traces.table import Row

_COMMENT = re.compile(r'\s*"?(#(?!n/a)|//|%)\s*', re.IGNORECASE)
# A semicolon also begins a comment, as in the Standard Workload Format, in a file whose other lines have none.
_COMMENT_OR_SEMICOLON = re.compile(r'\s*"?(#(?!n/a)|//|%|;)\s*', re.IGNORECASE)
_SAMPLE = 200
_BLOCK = 1 << 16  # Characters.


class TextRows:
    """A text, read as rows with any separator."""

    def __init__(self, source: Source, text: str) -> None:
        self.source = source
        self._path, self._text, self._first_line = source.path, text, source.header or 1
        self._samples: dict[tuple[str, bool], list[Row]] = {}
        others = islice((line for line in _lines(text) if not _COMMENT_OR_SEMICOLON.match(line)), _SAMPLE)
        plain = "".join(others)
        may_separate = ";" in plain or not plain.strip()  # Then a semicolon begins no comment.
        self._comment = _COMMENT if may_separate else _COMMENT_OR_SEMICOLON

    def is_comment(self, line: str) -> bool:
        return self._comment.match(line) is not None

    def rows(self, separator: str, *, comments: bool = False) -> Iterator[Row]:
        """The comment rows if `comments`, or else all other rows. Empty rows are left out; cells are not stripped."""

        def lines() -> Iterator[str]:
            for line in _lines(self._text):
                if comments or not line[0].isalnum():
                    mark = self._comment.match(line)
                    if bool(mark) != comments or not line.strip():
                        line = "\n"  # Left out, but it keeps its number.
                    elif mark:
                        line = line[mark.end() :]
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


def first_line(text: str) -> str:
    """The first line that is neither empty nor a comment."""
    return next((line.strip() for line in _lines(text) if line.strip() and not _COMMENT.match(line)), "")


def top_of(text: str, first_line: int) -> str:
    """Enough of the text for any sample, in whole lines."""
    end = rows = 0
    for number, line in enumerate(_lines(text), 1):
        end += len(line)
        rows += number >= first_line and bool(line.strip(" \t\n,;|")) and not _COMMENT_OR_SEMICOLON.match(line)
        if rows > 2 * _SAMPLE and end > 4 * _BLOCK:
            break
    return text[:end]


def _lines(text: str) -> Iterator[str]:
    """A block at a time: `io.StringIO` would hold four bytes for each character."""
    at = 0
    while at < len(text):
        end = text.find("\n", at + _BLOCK) + 1 or len(text)
        for line in text[at:end].removesuffix("\n").split("\n"):
            yield line + "\n"
        at = end
