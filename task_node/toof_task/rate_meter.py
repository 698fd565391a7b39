"""How many tasks a second the task node really makes."""

from collections import deque

from toof_shared.protocol.timings import BEACON_S

_WINDOW = 7  # Counts, a beacon apart.


class RateMeter:
    """Over the last three seconds."""

    def __init__(self) -> None:
        self.held = 0.0
        self._counts: deque[tuple[float, int]] = deque(maxlen=_WINDOW)

    def count(self, tasks: int, now: float) -> None:
        """There have been so many tasks by now."""
        if not self._counts or now - self._counts[-1][0] >= 0.95 * BEACON_S:
            self._counts.append((now, tasks))
        since, before = self._counts[0]
        if now - since > 0.8 * BEACON_S:
            self.held = (tasks - before) / (now - since)

    def reset(self) -> None:
        """For when the rate asked for may have changed."""
        self._counts.clear()

    def is_below(self, rate: float) -> bool:
        """Whether a whole window has fallen clearly short of it."""
        return len(self._counts) == _WINDOW and self.held < 0.9 * rate - 1
