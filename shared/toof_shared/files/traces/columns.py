"""One column of a table: text, or the numbers or times of a file that stores types."""

from abc import ABC, abstractmethod
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from itertools import accumulate, chain, islice

CHUNK = 4096  # Rows.

_BETWEEN = "\0"  # No text holds it.


class Column(ABC):
    """Every kind of column can be iterated as text, for choosing rows and for messages."""

    @abstractmethod
    def __iter__(self) -> Iterator[str]: ...

    @abstractmethod
    def take(self, rows: Sequence[int]) -> "Column":
        """Only these rows. The cost is proportional to their number."""

    def at(self, row: int) -> str:
        """Slow, and so only for messages."""
        return next(islice(self, row, None))

    def chunks(self) -> Iterator[list[str]]:
        rest = iter(self)
        while chunk := list(islice(rest, CHUNK)):
            yield chunk

    @cached_property
    def rows_by_text(self) -> Mapping[str, Sequence[int]]:
        """In the order of first appearance. Made once, so that no node has to search the file for its own rows."""
        found: defaultdict[str, array[int]] = defaultdict(lambda: array("I"))
        for row, cell in enumerate(self):
            found[cell].append(row)
        return dict(found)


class Texts(Column):
    """Stores each chunk of rows as one string. A string for each cell would take five times the memory."""

    def __init__(self, cells: Iterable[str] = ()) -> None:
        self._chunks: list[str] = []
        rest = iter(cells)
        while chunk := list(islice(rest, CHUNK)):
            self.extend(chunk)

    def extend(self, cells: Iterable[str]) -> None:
        """Needs at least one cell. Call it only while the table is being read."""
        self._chunks.append(_BETWEEN.join(cells))

    def chunks(self) -> Iterator[list[str]]:
        return (chunk.split(_BETWEEN) for chunk in self._chunks)

    def take(self, rows: Sequence[int]) -> "Texts":
        text, starts = self._indexed
        return Texts(text[starts[row] : starts[row + 1] - 1] for row in rows)

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self.chunks())

    @cached_property
    def _indexed(self) -> tuple[str, Sequence[int]]:
        """All the cells as one string, and where each begins in it."""
        return _BETWEEN.join(self._chunks), array("I", accumulate((len(cell) + 1 for cell in self), initial=0))


class Numbers(Column):
    """NaN is a missing number. A sheet may have text among its numbers, which `texts` holds by row."""

    def __init__(self, values: "array[float]", texts: Mapping[int, str] | None = None) -> None:
        self.values, self.texts = values, texts or {}

    def take(self, rows: Sequence[int]) -> "Numbers":
        texts = {place: self.texts[row] for place, row in enumerate(rows) if row in self.texts}
        return Numbers(array("d", map(self.values.__getitem__, rows)), texts)

    def __iter__(self) -> Iterator[str]:
        for row, value in enumerate(self.values):
            yield repr(value).removesuffix(".0") if value == value else self.texts.get(row, "")


class Instants(Column):
    """Dates with their times in UTC, or durations. Each is so many `seconds` after `zero`; NaN is a missing one."""

    def __init__(self, seconds: "array[float]", zero: datetime | timedelta) -> None:
        self.seconds, self.zero = seconds, zero

    def take(self, rows: Sequence[int]) -> "Instants":
        return Instants(array("d", map(self.seconds.__getitem__, rows)), self.zero)

    def __iter__(self) -> Iterator[str]:
        return (str(self.zero + timedelta(seconds=each)) if each == each else "" for each in self.seconds)


def as_text(value: object) -> str:
    """A typed value as a cell."""
    return "" if value is None else str(value).replace(_BETWEEN, " ").strip()
