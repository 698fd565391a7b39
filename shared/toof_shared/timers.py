"""The earliest of many times, at a cost that hardly grows with their number."""

from heapq import heappop, heappush
from math import inf
from typing import Generic, TypeVar

Name = TypeVar("Name", str, int)


class Timers(Generic[Name]):
    """At most one time for each name. `first` is the name whose time, `first_s`, is the earliest; ties go by name."""

    __slots__ = ("_heap", "_times", "first", "first_s")

    def __init__(self) -> None:
        self.first_s = inf
        self.first: Name  # Only while `first_s` is finite.
        self._times: dict[Name, float] = {}
        self._heap: list[tuple[float, Name]] = []  # A replaced entry stays until it reaches the top.

    def set(self, name: Name, time_s: float) -> None:
        """Replaces the name's time. An infinite time cancels the timer."""
        times, heap = self._times, self._heap
        if times.get(name, inf) == time_s:
            return
        times[name] = time_s
        was_first = heap and heap[0][1] == name
        if was_first:
            heappop(heap)
        if time_s < inf:
            heappush(heap, (time_s, name))
        if was_first or time_s <= self.first_s:
            while heap and times[heap[0][1]] != heap[0][0]:
                heappop(heap)
            if heap:
                self.first_s, self.first = heap[0]
            else:
                self.first_s = inf
        if len(heap) > 2 * len(times) + 16:
            heap[:] = sorted((at, each) for each, at in times.items() if at < inf)

    def cancel(self, name: Name) -> None:
        self.set(name, inf)

    def take_due(self, now: float) -> list[Name]:
        """The names whose time has come, earliest first. Their timers are cancelled."""
        due = []
        while self.first_s <= now:
            due.append(self.first)
            self.cancel(self.first)
        return due
