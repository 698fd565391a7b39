"""A node that reads its own queue only now and then."""

import math

from toof_shared.model.deadlines import rounding_s


class Gauge:
    """`length` is the queue's at the latest multiple of `refresh_s`. Its node calls `read` at `next_s`."""

    def __init__(self, refresh_s: float, start_s: float) -> None:
        self.length = 0
        self._refresh_s = refresh_s
        self._plan(start_s)

    def read(self, length: int, now: float) -> None:
        self.length = length
        self._plan(now)

    def _plan(self, now: float) -> None:
        # A hair early, so that a task that arrives at the same multiple meets the new reading however they round.
        at_s = (math.floor((now + 2 * rounding_s(now)) / self._refresh_s) + 1) * self._refresh_s
        self.next_s = at_s - rounding_s(at_s)
