"""How many tasks a second the task node really makes."""

import math
from collections import deque

from toof_shared.protocol.timings import BEACON_S

_WINDOW = 7  # Counts, a beacon apart.
_DRIFT = 0.05  # In a large fleet the rate asked for changes a little all the time.


class RateMeter:
    """Over the last three seconds."""

    def __init__(self) -> None:
        self.held = self._asked = 0.0
        self._counts: deque[tuple[float, int]] = deque(maxlen=_WINDOW)

    def count(self, tasks: int, now: float, *, asked: float) -> None:
        """There have been so many tasks by now. A rate asked for that is clearly another begins a new window."""
        if not math.isclose(asked, self._asked, rel_tol=_DRIFT):
            self._asked = asked
            self.reset()
        if not self._counts or now - self._counts[-1][0] >= 0.95 * BEACON_S:
            self._counts.append((now, tasks))
        since, before = self._counts[0]
        if now - since > 0.8 * BEACON_S:
            self.held = (tasks - before) / (now - since)

    def reset(self) -> None:
        """Begins a new window, as after a pause."""
        self._counts.clear()

    def is_below(self, rate: float, *, is_random: bool) -> bool:
        """Whether a whole window has fallen clearly short of it."""
        chance = 4 * math.sqrt(rate / ((_WINDOW - 1) * BEACON_S)) if is_random else 0  # Of a Poisson count.
        return len(self._counts) == _WINDOW and self.held < 0.9 * rate - 1 - chance
