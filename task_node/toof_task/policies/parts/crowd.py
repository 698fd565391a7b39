"""What a device can do about the others, of which it knows only their number. It takes them to be like itself."""

from dataclasses import dataclass

import numpy as np

from toof_shared.model.arrays import Array

_MEMORY = 32  # Gaps.
_ENOUGH_GAPS = 8  # To trust their mean.
_LONGEST_GAP = 8  # Times the mean. A pause in the run says nothing of its pace.


@dataclass(slots=True)
class ArrivalRate:
    """How often this device has a task."""

    gap_s: float = 0.0
    gaps: int = 0
    last_s: float | None = None

    @property
    def rate(self) -> float:
        return 1 / (self.gap_s + 1e-6)

    def note_task(self, now_s: float) -> None:
        if self.last_s is None:
            self.gap_s = now_s  # Only until there is a real gap, as the policy may not have been there from the start.
        elif now_s >= self.last_s:  # Otherwise it has been saved, and this is another run.
            gap_s = now_s - self.last_s
            if self.gaps >= _ENOUGH_GAPS:
                gap_s = min(gap_s, _LONGEST_GAP * self.gap_s + 1e-3)
            self.gaps += 1
            self.gap_s += (gap_s - self.gap_s) / min(self.gaps, _MEMORY)
        self.last_s = now_s


def water_level(floors: Array, widths: Array, volume: float) -> float:
    """The level L at which Σ width × max(0, L − floor) is this volume."""
    order = floors.argsort()
    # Filling only the lowest k gives a level that is too high, and so does counting one that stays dry.
    return float(((volume + np.cumsum((widths * floors)[order])) / np.cumsum(widths[order])).min())


def weighted_choice(weights: Array, draw: float) -> int:
    """The row that a uniform draw picks, by weights of which at least one is above 0."""
    edges = np.cumsum(weights)
    return int(min(edges.searchsorted(draw * edges[-1], side="right"), edges.argmax()))
