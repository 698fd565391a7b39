"""A file's table, whatever its format."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from toof_shared.errors import InputError, suggest
from toof_shared.files.traces.columns import CHUNK, Column, Texts
from toof_shared.files.traces.request import ColumnName

Row = tuple[int, list[str]]  # With its line number.

SAMPLE_ROWS = 2000
SAMPLE_COLUMNS = 100

_CHUNK_CELLS = 16 * CHUNK


class Body(NamedTuple):
    """The rows of data."""

    lines: Sequence[int]
    column: Callable[[int], Column]  # By its place. The same object each time.
    sample: list[list[str]]  # The first rows of the first columns, a list for each column.


@dataclass(eq=False)
class Table:
    """A table is shared by all readers of the file, so none of them may change it."""

    path: Path
    description: str
    names: list[str]  # Numbers from 1 where there is no header.
    read_body: Callable[[], Body]
    separator: str = ""
    warnings: dict[str, str] = field(default_factory=dict)  # By the scenario key that fixes each.
    id_column: str | None = None  # If the format defines a column of vehicle ids.
    position_keys: dict[str, str] = field(default_factory=dict)  # If the format defines the columns of positions.
    shared_ids: frozenset[str] = frozenset()  # Each names two things, which the column `kind` tells apart.
    file_column: str | None = None  # If the rows come from several files.
    time_unit: str | None = None  # Of its own time column, if the format defines it.
    first_time: str | None = None  # The start of the file's clock, if the file states it apart from its rows.

    @cached_property
    def body(self) -> Body:
        body = self.read_body()
        if not body.lines:
            raise InputError(f"{self.path}: there are no rows of data")
        return body

    def place_of(self, wanted: ColumnName | None) -> int:
        """The index of the column with this name or number."""
        if wanted is None:
            if len(self.names) == 1:
                return 0
            may_be_one = self.names == ["1", "2"] and self.separator == ","
            comma = "; if the comma is a decimal mark, set `decimal` to ','" * may_be_one
            raise InputError(f"{self.path}: name a `column`; it has {', '.join(self.names[:40])}{comma}")
        found = [at for at, name in enumerate(self.names) if name == str(wanted)]
        found = found or [at for at, name in enumerate(self.names) if fold(name) == fold(str(wanted))]
        if len(found) > 1:
            raise InputError(
                f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named {wanted!r}; give its number"
            )
        if not found and not self._is_number(wanted):
            raise InputError(f"{self.path}: there is no column {wanted!r}; {suggest(str(wanted), self.names)}")
        return found[0] if found else int(wanted) - 1

    def warnings_of(self, asked: Iterable[ColumnName]) -> dict[str, str]:
        """The table's warnings, and a warning if an asked column is ambiguous."""
        for wanted in asked:
            if self._is_number(wanted) and self.place_of(wanted) != int(wanted) - 1:
                warning = f"{wanted} is both a column's name and another's number; the name was taken"
                return self.warnings | {"column": warning}
        return dict(self.warnings)

    def _is_number(self, wanted: ColumnName) -> bool:
        return str(wanted).isdecimal() and 1 <= int(wanted) <= len(self.names)


def text_body(rows: Iterable[Row], width: int) -> Body:
    """Keeps every column, so that the file is parsed once whichever of them the nodes go on to ask for."""
    lines, columns, rest = array("I"), [Texts() for _ in range(width)], iter(rows)
    while chunk := list(islice(rest, _CHUNK_CELLS // max(1, width) + 1)):
        lines.extend([line for line, _ in chunk])
        by_column = zip(*[cells for _, cells in chunk], strict=False)  # A row may end with empty cells to spare.
        for column, cells in zip(columns, by_column, strict=False):
            column.extend(map(str.strip, cells))
    return Body(lines, columns.__getitem__, sample_of(columns))


def sample_of(columns: Iterable[Iterable[str]]) -> list[list[str]]:
    return [list(islice(column, SAMPLE_ROWS)) for column in islice(columns, SAMPLE_COLUMNS)]


def fold(name: str) -> str:
    """Normalises a column's name: case, underscores and spacing do not count."""
    return " ".join(name.casefold().replace("_", " ").split())


def numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]
