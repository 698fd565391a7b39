"""Tools for choosing among many devices. A device knows only their number, and assumes that they are like itself."""

from dataclasses import dataclass

import numpy as np

from toof_shared.model.arrays import Array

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


def water_level(floors: Array, widths: Array, volume: float) -> float:
    """The level L at which Σ width × max(0, L − floor) is this volume."""
    order = floors.argsort()
    # Filling only the lowest k floors gives too high a level unless k is right, so the minimum is the answer.
    return float(((volume + np.cumsum((widths * floors)[order])) / np.cumsum(widths[order])).min())


def weighted_choice(weights: Array, draw: float) -> int:
    """The row that a uniform draw picks in proportion to `weights`. At least one weight must be above 0."""
    edges = np.cumsum(weights)
    return int(min(edges.searchsorted(draw * edges[-1], side="right"), edges.argmax()))
