"""A run's sums over time, in fixed memory: the last two minutes by the second, and the whole run in wider spans."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, pairwise
from typing import Any

from toof_monitor.record.sums import Sums
from toof_shared.model.task_row import TaskRow

POINTS = 120


def by_second(ended: Iterable[tuple[TaskRow, float]]) -> Iterator[tuple[int, list[TaskRow]]]:
    for second, in_second in groupby(ended, key=lambda each: int(each[1])):
        yield second, [row for row, _ in in_second]


class History:
    """`recent` and `whole` are series of sums; `closed` is the total of all but the current second."""

    def __init__(self) -> None:
        self.recent: deque[Sums] = deque(maxlen=POINTS)
        self.whole: list[Sums] = []
        self.closed = Sums()
        self._current = Sums(0, 1)

    def at(self, time_s: float) -> Sums:
        """The sums of this second. `time_s` must not go backwards."""
        if time_s >= self._current.start_s + 1:
            self._close()
            self._current = Sums(int(time_s), 1)
        return self._current

    def add(self, ended: Iterable[tuple[TaskRow, float]]) -> None:
        """Takes rows, each with the time of its end, in that order."""
        for second, rows in by_second(ended):
            self.at(second).add(*rows)

    def total(self) -> Sums:
        return Sums().merge(self.closed, self._current)

    def since(self, time_s: float) -> Sums:
        """Of the seconds that began after this time, which must be recent."""
        return Sums().merge(*(sums for sums in (*self.recent, self._current) if sums.start_s > time_s))

    def dump(self) -> dict[str, Any]:
        parts = {"recent": self.recent, "whole": self.whole, "ends": (self.closed, self._current)}
        return {name: [sums.dump() for sums in part] for name, part in parts.items()}

    @classmethod
    def load(cls, data: dict[str, Any]) -> "History":
        history = cls()
        history.recent.extend(map(Sums.load, data["recent"]))
        history.whole.extend(map(Sums.load, data["whole"]))
        history.closed, history._current = map(Sums.load, data["ends"])
        return history

    def _close(self) -> None:
        second = self._current
        if second.is_empty:
            return
        self.closed.merge(second)
        self.recent.append(second)
        whole = self.whole
        # The newest point first grows to the others' width. Only then is a point added and the narrowest pair merged.
        if len(whole) == POINTS and whole[-1].span_s < whole[-2].span_s:
            whole[-1].merge(second)
            return
        whole.append(Sums(second.start_s).merge(second))
        if len(whole) > POINTS:
            spans = [left.span_s + right.span_s for left, right in pairwise(whole[:-1])]
            at = spans.index(min(spans))
            whole[at].merge(whole.pop(at + 1))
