"""What is asked of a trace file. docs/reference/traces.md explains each field, as a scenario's key."""

import math
from dataclasses import dataclass
from pathlib import Path

ColumnName = str | int


@dataclass(frozen=True)
class Range:
    """The numbers from `min` to `max`, both included. None is an open end."""

    min: float | None = None
    max: float | None = None

    def holds(self, number: float) -> bool:
        """False for NaN, which is a missing number."""
        return (-math.inf if self.min is None else self.min) <= number <= (math.inf if self.max is None else self.max)


Where = tuple[tuple[str, Range | tuple[str, ...]], ...]  # Each column, with the values that it may have.


def describe(where: Where) -> str:
    """For messages."""
    return " and ".join(
        f"{'a number in that range' if isinstance(allowed, Range) else repr(allowed[0])} in column {name!r}"
        for name, allowed in where
    )


@dataclass(frozen=True)
class Source:
    """The keys that affect how the file is opened."""

    path: Path
    sheet: str | int | None = None
    skip: int = 0
    header: int | None = None  # Its line; 0 for none.


@dataclass(frozen=True)
class Hints:
    """The keys that help to find the table in the file."""

    named: tuple[ColumnName, ...] = ()  # The columns that the user expects, which point out the header.
    separator: str | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Request:
    path: Path
    column: ColumnName | None = None
    time_column: ColumnName | tuple[ColumnName, ColumnName] | None = None
    times_only: bool = False
    counts: ColumnName | None = None
    where: Where = ()
    part: Where = ()  # Chosen after the times are read, so these rows keep the clock of all that `where` chooses.
    sheet: str | int | None = None
    skip: int = 0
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

    def source(self) -> Source:
        return Source(self.path, self.sheet, self.skip, self.header)

    def hints(self, *others: ColumnName | None) -> Hints:
        """`others` are more columns that will be asked for."""
        times = self.time_column if isinstance(self.time_column, tuple) else (self.time_column,)
        named = self.column, *times, self.counts, *others, *(column for column, _ in self.where + self.part)
        return Hints(tuple(name for name in named if name is not None), self.separator, self.decimal)
