"""The rows of a table that `where` chooses, and their numbers, times and window."""

import math
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, compress, islice, takewhile
from typing import NamedTuple
from weakref import WeakKeyDictionary

from toof_shared.errors import InputError, suggest
from toof_shared.files.traces.cells import BadCell, is_numeric, read_numbers, strip_formatting
from toof_shared.files.traces.columns import Column, Texts
from toof_shared.files.traces.request import ColumnName, Range, Request, Where, describe
from toof_shared.files.traces.table import SAMPLE_ROWS, Table
from toof_shared.files.traces.times import SINCE_1970_FROM_S, SINCE_1970_UNITS, UNITS, Times, read_times

_YEAR_S = 365 * 86400
_ROUNDING_S = 1e-9
_spellings: WeakKeyDictionary[Column, dict[float, list[str]]] = WeakKeyDictionary()  # Of each number in a column.


class Window(NamedTuple):
    """`from` and `to`, in the seconds of a `Times`."""

    start_s: float
    end_s: float
    rounding_s: float

    def holds(self, time_s: float) -> bool:
        return self.start_s - self.rounding_s <= time_s <= self.end_s + self.rounding_s


class Selection:
    """The chosen rows of a table, counted from 0. `rows` has the index of each in the table."""

    def __init__(self, table: Table, request: Request, where: Where) -> None:
        if table.time_unit and request.time_column == table.position_keys["time_column"]:
            request = replace(request, time_unit=request.time_unit or table.time_unit)
        self.table, self._request = table, request
        self.warnings: dict[str, str] = {}  # By the scenario key that fixes each.
        self.rows: Sequence[int] = range(len(table.body.lines))
        self.lines = table.body.lines
        self._is_whole = not where
        if where:
            self.rows = self._matching(where)
            self.lines = array("I", map(self.lines.__getitem__, self.rows))

    def file_of(self, row: int) -> str:
        """Slow, and so only for messages."""
        return self.cells(self.table.file_column).at(row) if self.table.file_column else str(self.table.path)

    def name_of(self, asked: ColumnName | tuple[ColumnName, ...] | None) -> str:
        """As the file spells it."""
        parts = asked if isinstance(asked, tuple) else (asked,)
        return " and ".join(self.table.names[self.table.place_of(part)] for part in parts)

    def cells(self, asked: ColumnName | None) -> Column:
        column = self.table.body.column(self.table.place_of(asked))
        return column if self._is_whole else column.take(self.rows)

    def sample(self) -> dict[str, list[str]]:
        """By column, the cells of the chosen rows that are among the table's first `SAMPLE_ROWS`."""
        rows = list(takewhile(lambda row: row < SAMPLE_ROWS, self.rows))
        columns = zip(self.table.names, self.table.body.sample, strict=False)
        return {name: [cells[row] for row in rows if row < len(cells)] for name, cells in columns if cells}

    def numbers(self, asked: ColumnName | None) -> tuple["array[float]", str]:
        """As `read_numbers` gives them."""
        with self.locating_errors(asked):
            return read_numbers(self.cells(asked), self._request.decimal, self.table.separator, self._request.missing)

    def time_cells(self) -> Column:
        asked = self._request.time_column
        if not isinstance(asked, tuple):
            return self.cells(asked)
        # A sheet gives each date a time of midnight.
        return Texts(
            f"{day.removesuffix(' 00:00:00')} {time}" for day, time in zip(*map(self.cells, asked), strict=True)
        )

    def times(self) -> Times:
        asked = self._request.time_column
        with self.locating_errors(asked):
            return read_times(self.time_cells(), self.name_of(asked), self._request, self.table.separator)

    def window(self, times: Times, earliest_s: float) -> Window:
        """A duration counts from `earliest_s`."""
        start, end = self._request.start, self._request.end
        return Window(
            -math.inf if start is None else self._bound_s(start, "from", times, earliest_s),
            math.inf if end is None else self._bound_s(end, "to", times, earliest_s),
            max(_ROUNDING_S, 2 * math.ulp(times.first_s)),
        )

    def seconds_at(self, time: str, key: str) -> float:
        """A time that is written as the column's are, in the seconds of `times`."""
        asked = self._request.time_column
        pair = Texts([self.time_cells().at(0), time])
        try:
            return read_times(pair, self.name_of(asked), self._request, "").seconds[1]
        except BadCell as error:
            raise InputError(f"{self.table.path}: {key}: {error}") from None

    def empty_window(self, times: Times) -> InputError:
        span = f"the file spans {max(times.seconds) - min(times.seconds):g} s"
        return InputError(f"{self.table.path}: no row lies between `from` and `to`, which count from the first; {span}")

    @contextmanager
    def locating_errors(self, asked: ColumnName | tuple[ColumnName, ...] | None) -> Iterator[None]:
        """Gives a `BadCell` of this column its file and line."""
        try:
            yield
        except BadCell as error:
            place = f"line {self.lines[error.row]}, column {self.name_of(asked)!r}"
            raise InputError(f"{self.file_of(error.row)}: {place}: {error}") from None

    def _bound_s(self, value: float | str, key: str, times: Times, earliest_s: float) -> float:
        if isinstance(value, str):
            return self.seconds_at(value, f"`{key}`")
        # If the times count from 1970, a number within a year of them is also a time since 1970, not a duration.
        if times.first_s > SINCE_1970_FROM_S:
            for unit in SINCE_1970_UNITS:
                time_s = value * UNITS[unit] - times.first_s
                if earliest_s - _YEAR_S < time_s < max(times.seconds) + _YEAR_S:
                    return time_s
        return earliest_s + value

    def _matching(self, where: Where) -> Sequence[int]:
        listed = [(name, allowed) for name, allowed in where if not isinstance(allowed, Range)]
        rows = self._with_values(listed) if listed else self.rows
        for name, allowed in where:
            if isinstance(allowed, Range) and rows:
                numbers, _ = self._part(rows).numbers(name)
                rows = array("I", compress(rows, map(allowed.holds, numbers)))
        if not rows:
            raise InputError(f"{self.table.path}: where: no row has {describe(where)}")
        return rows

    def _part(self, rows: Sequence[int]) -> "Selection":
        part = Selection(self.table, self._request, ())
        part.rows, part.lines, part._is_whole = rows, array("I", map(part.lines.__getitem__, rows)), False
        return part

    def _with_values(self, listed: Sequence[tuple[str, tuple[str, ...]]]) -> Sequence[int]:
        """Begins with the rarest value's rows, so that finding a node's rows costs no more in a larger file."""
        conditions = []
        for name, allowed in listed:
            column = self.table.body.column(self.table.place_of(name))
            texts = {text for value in allowed for text in self._spelled(column, name, value)}
            if not texts:
                hint = suggest(allowed[0], islice(column.rows_by_text, 100_000))
                raise InputError(f"{self.table.path}: where: no row has {allowed[0]!r} in column {name!r}; {hint}")
            conditions.append((sum(len(column.rows_by_text[text]) for text in texts), column, texts))
        (_, rarest, texts), *others = sorted(conditions, key=lambda condition: condition[0])
        rows = array("I", sorted(chain.from_iterable(rarest.rows_by_text[text] for text in texts)))
        for _, column, texts in others:
            rows = array("I", compress(rows, map(texts.__contains__, column.take(rows))))
        return rows

    def _spelled(self, column: Column, name: str, value: str) -> list[str]:
        """The cells that match a value exactly, or else as a number. Exact comes first, as 1.1 and 1.10 may be ids."""
        if (number := _as_number(value)) is None:
            return [value] if value in column.rows_by_text else []
        if column not in _spellings:
            _spellings[column] = {}
            for text in column.rows_by_text:
                if (each := _as_number(text)) is not None:
                    _spellings[column].setdefault(each, []).append(text)
        alike = _spellings[column].get(number, [])
        if value not in alike:
            return alike
        others = [text for text in alike if text != value and text not in self._asked(name)]
        if others and number.is_integer():
            self.warnings["spelling"] = (
                f"column {name!r} has both {value} and {others[0]}, and only the first is taken; for both, list both"
            )
        return [value]

    def _asked(self, name: str) -> tuple[str, ...]:
        allowed = dict(self._request.where).get(name, ())
        return () if isinstance(allowed, Range) else allowed


def _as_number(text: str) -> float | None:
    """Long ids stay text, as a float would round them together."""
    if is_numeric(text) and len(text) < 16 and text.count(".") <= 1 and "," not in text:
        return float(strip_formatting(text))
    return None
