"""The earliest of many times, at a cost that hardly grows with their number."""

import heapq
import math


class Timers:
    """At most one time for each name. `first` is the name whose time, `first_s`, is the earliest; ties go by name."""

    __slots__ = ("_heap", "_times", "first", "first_s")

    def __init__(self) -> None:
        self.first_s, self.first = math.inf, ""
        self._times: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []  # A replaced entry stays until it reaches the top.

    def set(self, name: str, time_s: float) -> None:
        """Replaces the name's time. An infinite time cancels the timer."""
        times, heap = self._times, self._heap
        if times.get(name, math.inf) == time_s:
            return
        times[name] = time_s
        if len(heap) > 2 * len(times) + 16:
            heap[:] = sorted((at, each) for each, at in times.items() if at < math.inf)
        elif time_s < math.inf:
            heapq.heappush(heap, (time_s, name))
        while heap and times[heap[0][1]] != heap[0][0]:
            heapq.heappop(heap)
        self.first_s, self.first = heap[0] if heap else (math.inf, "")

    def cancel(self, name: str) -> None:
        self.set(name, math.inf)

    def take_due(self, now: float) -> list[str]:
        """The names whose time has come, earliest first. Their timers are cancelled."""
        due = []
        while self.first_s <= now:
            due.append(self.first)
            self.cancel(self.first)
        return due
