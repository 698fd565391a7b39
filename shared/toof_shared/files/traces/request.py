"""What is asked of a trace file. docs/traces.md explains each field, as a scenario's key."""

from dataclasses import dataclass
from pathlib import Path

ColumnName = str | int
Where = tuple[tuple[str, tuple[str, ...]], ...]  # Each column, with the values that it may have.


@dataclass(frozen=True)
class Layout:
    """What bears on finding the table."""

    path: Path
    named: tuple[ColumnName, ...] = ()  # The columns that the user expects, which point out the header.
    separator: str | None = None
    header: int | None = None  # Its line; 0 for none.
    decimal: str | None = None


@dataclass(frozen=True)
class Request:
    path: Path
    column: ColumnName | None = None
    time_column: ColumnName | None = None
    times_only: bool = False
    counts: ColumnName | None = None
    where: Where = ()
    part: Where = ()  # Chosen after the times are read, so these rows keep the clock of all that `where` chooses.
    separator: str | None = None
    header: int | None = None
    decimal: str | None = None
    missing: tuple[str, ...] = ()
    dates: str | None = None
    time_unit: str | None = None
    time_format: str | None = None
    sort: bool = False
    start: float | str | None = None
    end: float | str | None = None

    def layout(self) -> Layout:
        named = self.column, self.time_column, self.counts, *(column for column, _ in self.where + self.part)
        return Layout(self.path, tuple(n for n in named if n is not None), self.separator, self.header, self.decimal)
