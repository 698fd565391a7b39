"""Tools for choosing among many devices. A device knows only their number, and assumes that they are like itself."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

_MEMORY = 32  # How many gaps the mean covers.
_ENOUGH_GAPS = 8  # Before their mean is trusted.
_LONGEST_GAP = 8  # As a multiple of the mean, so that a pause in the run does not distort the rate.


@dataclass(slots=True)
class ArrivalRate:
    """Estimates this device's arrival rate from the gaps between its tasks."""

    gap_s: float = 0.0
    gaps: int = 0
    last_s: float | None = None

    @property
    def rate(self) -> float:
        return 1 / (self.gap_s + 1e-6)

    def note_task(self, now_s: float) -> None:
        if self.last_s is None:
            self.gap_s = now_s  # Only until there is a real gap, as the policy may have started later than the run.
        elif now_s >= self.last_s:  # Otherwise this is a saved policy in a new run.
            gap_s = now_s - self.last_s
            if self.gaps >= _ENOUGH_GAPS:
                gap_s = min(gap_s, _LONGEST_GAP * self.gap_s + 1e-3)
            self.gaps += 1
            self.gap_s += (gap_s - self.gap_s) / min(self.gaps, _MEMORY)
        self.last_s = now_s


def water_level(floors: Sequence[float], widths: Sequence[float], volume: float) -> float:
    """The level L at which Σ width × max(0, L − floor) is this volume."""
    levels, below, width_so_far = [], 0.0, 0.0
    for floor, width in sorted(zip(floors, widths, strict=True)):
        below += width * floor
        width_so_far += width
        levels.append((volume + below) / width_so_far)
    # Filling only the lowest k floors gives too high a level unless k is right, so the minimum is the answer.
    return min(levels)


def weighted_choice(weights: Sequence[float], draw: float) -> int:
    """The row that a uniform draw picks in proportion to `weights`. At least one weight must be above 0."""
    edges = list(accumulate(weights))
    return min(bisect_right(edges, draw * edges[-1]), edges.index(edges[-1]))
