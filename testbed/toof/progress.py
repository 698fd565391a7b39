"""How far long work has got, on standard error."""

import math
import sys
import time
from collections.abc import Iterable

_REDRAW_S = 0.5
_FIRST_LINE_S, _LONGEST_GAP_S = 10.0, 300.0


def duration(seconds: float) -> str:
    """In the largest unit of which there are at least two."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.3g} s"


def show_share(what: str, shares: Iterable[float]) -> None:
    """Follows work to its end, with a line for each tenth. On a terminal, each line replaces the last."""
    redraws, shown = sys.stderr.isatty(), 0
    for tenths in (int(10 * share) for share in shares):
        if tenths > shown:
            shown = tenths
            print(f"{what}: {10 * tenths}%", end="\r" if redraws else "\n", file=sys.stderr, flush=True)
    if redraws:
        print("\033[K", end="", file=sys.stderr, flush=True)


class _Line:
    """One line that is redrawn on a terminal. A log gets a new one at growing intervals. Short work shows none."""

    def __init__(self) -> None:
        self._redraws = sys.stderr is not None and sys.stderr.isatty()
        self._gap_s = _REDRAW_S if self._redraws else _FIRST_LINE_S
        self._began = self._shown_at = time.monotonic()

    def close(self) -> None:
        if self._redraws and self._shown_at > self._began:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def _show(self, text: str, done: float, now: float) -> None:
        """`done` is the share of the work since the start."""
        self._shown_at = now
        line = f"{text}, {duration((now - self._began) * (1 / max(done, 1e-9) - 1))} to go"
        print(f"\r{line}\033[K" if self._redraws else f"{line}\n", end="", file=sys.stderr, flush=True)
        if not self._redraws:
            self._gap_s = min(2 * self._gap_s, _LONGEST_GAP_S)


class Progress(_Line):
    """Of one simulation."""

    def __init__(self, tasks: int | None, duration_s: float | None = None) -> None:
        super().__init__()
        self._tasks, self._duration_s, self._ended = tasks, duration_s, 0

    def task_ended(self, time_s: float) -> None:
        self._ended += 1
        now = time.monotonic()
        if now - self._shown_at >= self._gap_s:
            done = min(1.0, max(self._ended / (self._tasks or math.inf), time_s / (self._duration_s or math.inf)))
            of_all = f" of {self._tasks:,}" if self._tasks else ""
            self._show(f"{self._ended:,}{of_all} tasks, {duration(time_s)} simulated", done, now)


class RunsProgress(_Line):
    """Of the runs that a comparison has to do."""

    def __init__(self, runs: int) -> None:
        super().__init__()
        self._runs, self._ended = runs, 0

    def run_ended(self) -> None:
        self._ended += 1
        now = time.monotonic()
        if now - self._shown_at >= self._gap_s and self._ended < self._runs:
            self._show(f"{self._ended:,} of {self._runs:,} runs", self._ended / self._runs, now)
