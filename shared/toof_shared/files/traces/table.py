"""A file's table, whatever its format, and the few columns that are kept of it."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice
from pathlib import Path

from toof_shared.errors import InputError, suggest
from toof_shared.files.traces.request import ColumnName

Row = tuple[int, list[str]]  # With its line number.

_CHUNK = 4096  # Rows.
_BETWEEN = "\0"  # No text holds it.


class Cells:
    """One column's text. A chunk of rows is one string; a string a cell would take five times the memory."""

    def __init__(self, cells: Iterable[str] = ()) -> None:
        self._chunks: list[str] = []
        rest = iter(cells)
        while chunk := list(islice(rest, _CHUNK)):
            self.extend(chunk)

    def extend(self, cells: Iterable[str]) -> None:
        self._chunks.append(_BETWEEN.join(cells))

    def chunks(self) -> Iterator[list[str]]:
        return (chunk.split(_BETWEEN) for chunk in self._chunks)

    def only(self, kept: Iterable[object]) -> "Cells":
        return Cells(compress(self, kept))

    def at(self, row: int) -> str:
        """Slow, and so only for messages."""
        return next(islice(self, row, None))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self.chunks())


@dataclass
class Table:
    """`rows` reads it from the top; each row has a cell for every name."""

    description: str
    names: list[str]  # Numbers from 1 where there is no header.
    rows: Callable[[], Iterator[Row]]
    separator: str = ""
    doubts: dict[str, str] = field(default_factory=dict)  # By the key that settles each.

    def column(self, wanted: ColumnName | None, path: Path) -> int:
        """The index of the column with this name or number."""
        if wanted is None:
            if len(self.names) == 1:
                return 0
            may_be_one = self.names == ["1", "2"] and self.separator == ","
            comma = "; if the comma is a decimal mark, set `decimal` to ','" * may_be_one
            raise InputError(f"{path}: name a `column`; it has {', '.join(self.names[:40])}{comma}")
        found = [at for at, name in enumerate(self.names) if name == str(wanted)]
        found = found or [at for at, name in enumerate(self.names) if fold(name) == fold(str(wanted))]
        is_number = str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.names)
        if len(found) > 1:
            raise InputError(
                f"{path}: columns {found[0] + 1} and {found[1] + 1} are both named {wanted!r}; give its number"
            )
        if found and is_number and found[0] != int(wanted) - 1:
            self.doubts["column"] = f"{wanted} is both a column's name and another's number; the name was taken"
        if not found and not is_number:
            raise InputError(f"{path}: there is no column {wanted!r}; {suggest(str(wanted), self.names)}")
        return found[0] if found else int(wanted) - 1

    def keep(self, columns: Sequence[int]) -> tuple[Sequence[int], list[Cells]]:
        """Each row's line number, and these columns."""
        lines, kept, rows = array("q"), [Cells() for _ in columns], self.rows()
        while chunk := list(islice(rows, _CHUNK)):
            lines.extend([line for line, _ in chunk])
            for cells, at in zip(kept, columns, strict=True):
                cells.extend([row[at].strip() for _, row in chunk])
        return lines, kept


def fold(name: str) -> str:
    """What two spellings of a column's name have in common."""
    return " ".join(name.casefold().replace("_", " ").split())


def numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]
