"""When a node or a device exists."""

import math
from typing import NamedTuple

_ROUNDING_S = 1e-6


class Stay(NamedTuple):
    """From its first row in a file to its last, both included."""

    from_s: float = 0.0
    to_s: float = math.inf

    def holds(self, time_s: float) -> bool:
        return self.from_s - _ROUNDING_S <= time_s < self.to_s + _ROUNDING_S

    def next_change_s(self, time_s: float) -> float:
        """When `holds` next has another answer."""
        if self.holds(time_s):
            return self.to_s + _ROUNDING_S
        return self.from_s if time_s < self.from_s else math.inf


ALWAYS = Stay()
