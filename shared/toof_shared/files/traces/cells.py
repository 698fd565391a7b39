"""A column's cells as numbers."""

import math
import re
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress

from toof_shared.files.traces.columns import Column, Numbers, Texts

MISSING = {
    "",
    "-",
    "--",
    "–",
    "—",
    "?",
    ".",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "null",
    "none",
    "nil",
    "undefined",
    "nat",
    "\\n",
}

_FORMATTING = re.compile(r"""^'|^="|"$|\s*%$|(?<=\d)[ \u00a0\u202f\u2009'’_](?=\d{3}(\D|$))""")
_PLAIN = re.compile(r"[-+.\deE ]*", re.ASCII)
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_IF_NO_VALUE = "if it stands for no value, add it to `missing`"
_OTHER = {".": ",", ",": "."}


class BadCell(Exception):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def strip_formatting(cell: str) -> str:
    """Without what spreadsheets put around and within a number."""
    return _FORMATTING.sub("", cell.replace("−", "-"))


def is_numeric(cell: str) -> bool:
    return _NUMERIC.fullmatch(strip_formatting(cell)) is not None


def read_numbers(
    cells: Column, decimal: str | None, separator: str, missing: Sequence[str] = ()
) -> tuple["array[float]", str]:
    """Each cell's number, or NaN where it is missing; and the decimal mark, which is empty if no text needed one."""
    if isinstance(cells, Numbers):
        numbers, mark = _from_typed(cells, decimal, separator, missing)
    else:
        numbers, mark = _from_text(cells, decimal, separator, missing)
    if marks := {float(text) for text in missing if _NUMERIC.fullmatch(text) and "," not in text}:
        numbers = array("d", (math.nan if number in marks else number for number in numbers))
    return numbers, mark


def _from_typed(
    cells: Numbers, decimal: str | None, separator: str, missing: Sequence[str]
) -> tuple["array[float]", str]:
    numbers, rows = cells.values[:], list(cells.texts)
    for endless in (math.inf, -math.inf):
        if endless in numbers and str(endless) not in missing:
            raise BadCell(numbers.index(endless), f"expected a number, got '{endless}'; {_IF_NO_VALUE}")
        if endless in numbers:
            numbers = array("d", (math.nan if number == endless else number for number in numbers))
    try:
        parsed, mark = _from_text(Texts(cells.texts.values()), decimal, separator, missing)
    except BadCell as error:
        raise BadCell(rows[error.row], str(error)) from None
    for row, number in zip(rows, parsed, strict=True):
        numbers[row] = number
    return numbers, mark if rows else ""


def _from_text(
    cells: Column, decimal: str | None, separator: str, missing: Sequence[str]
) -> tuple["array[float]", str]:
    def texts(chunk: Iterable[str], first_row: int = 0) -> Iterable[str | None]:
        for row, cell in enumerate(chunk, first_row):
            text = None if is_missing(cell) or cell in missing else strip_formatting(cell)
            if text is not None and not _NUMERIC.fullmatch(text):
                raise BadCell(row, f"expected a number, got {cell!r:.60}; {_IF_NO_VALUE}")
            yield text

    mark = decimal or "."
    if not decimal and any("," in text or "." in text for text in map("".join, cells.chunks())):
        mark = _decimal_mark(texts(cells), separator)
    numbers = array("d")
    for chunk in cells.chunks():
        first = len(numbers)
        each = enumerate(texts(chunk, first), first)
        numbers.extend(
            _plain(chunk, mark) or [math.nan if text is None else _number(row, text, mark) for row, text in each]
        )
    return numbers, mark


def _plain(chunk: list[str], mark: str) -> list[float] | None:
    """The fast path, for cells that `float` reads correctly."""
    if mark == "." and _PLAIN.fullmatch("".join(chunk)):
        with suppress(ValueError):
            numbers = list(map(float, chunk))
            return numbers if math.isfinite(sum(numbers)) else None
    return None


def _decimal_mark(texts: Iterable[str | None], separator: str) -> str:
    ambiguous = None
    for row, text in enumerate(texts):
        if text and ("." in text or "," in text):
            last = max(".,", key=text.rfind)
            if text.count(last) > 1:
                return _OTHER[last]
            if not _GROUPED[last].fullmatch(text):
                return last
            # 1.234 is ambiguous only in a file with semicolons, which suggest a country with a decimal comma.
            if ambiguous is None and (last == "," or separator == ";"):
                ambiguous = BadCell(row, f"{text} may have a decimal or a thousands mark; set `decimal` to '.' or ','")
    if ambiguous:
        raise ambiguous
    return "."


def _number(row: int, text: str, mark: str) -> float:
    whole, _, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    value = None
    if _OTHER[mark] not in whole:
        with suppress(ValueError):
            value = float(f"{whole}.{fraction}" if mark in text else whole)
    if value is None:
        raise BadCell(row, f"{text:.60} does not fit the column's decimal mark, {mark!r}")
    if not math.isfinite(value):
        raise BadCell(row, f"{text:.60} is too large")
    return value
