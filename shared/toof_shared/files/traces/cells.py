"""A column's cells as numbers."""

import math
import re
from collections.abc import Sequence

MISSING = {"", "-", "--", "–", "—", "?", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "nil", "\\n"}

_FORMATTING = re.compile(r"""^'|^="|"$|\s*%$|(?<=\d)[ \u00a0\u202f\u2009'’_](?=\d{3}(\D|$))""")
_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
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


def read_numbers(cells: Sequence[str], decimal: str | None, separator: str) -> tuple[list[float | None], str]:
    """Each cell's number, or None where it is missing; and the decimal mark."""
    texts = [None if is_missing(cell) else strip_formatting(cell) for cell in cells]
    for row, text in enumerate(texts):
        if text is not None and not _NUMERIC.fullmatch(text):
            raise BadCell(row, f"expected a number, got {cells[row]!r:.60}")
    mark = decimal or _decimal_mark(texts, separator)
    return [None if text is None else _number(row, text, mark) for row, text in enumerate(texts)], mark


def _decimal_mark(texts: list[str | None], separator: str) -> str:
    doubt = None
    for row, text in enumerate(texts):
        if text and (last := max(".,", key=text.rfind)) in text:
            if text.count(last) > 1:
                return _OTHER[last]
            if not _GROUPED[last].fullmatch(text):
                return last
            # 1.234 is in doubt only among semicolons, the mark of a country with a decimal comma.
            if doubt is None and (last == "," or separator == ";"):
                doubt = BadCell(row, f"{text} may have a decimal or a thousands mark; set `decimal` to '.' or ','")
    if doubt:
        raise doubt
    return "."


def _number(row: int, text: str, mark: str) -> float:
    whole, _, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = whole.replace(_OTHER[mark], "")
    try:
        value = float(f"{whole}.{fraction}" if mark in text else whole) if _OTHER[mark] not in whole else None
    except ValueError:
        value = None
    if value is None:
        raise BadCell(row, f"{text:.60} does not fit the column's decimal mark, {mark!r}")
    if not math.isfinite(value):
        raise BadCell(row, f"{text:.60} is too large")
    return value
