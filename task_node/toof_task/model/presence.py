"""Which devices exist at each time. The devices of a fleet with times come and go. All others always exist."""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence

from toof_shared.model.devices import DevicePlan

_ROUNDING_S = 1e-9


class Presence:
    """A device leaves at the time of its last row. Call `take_departed` whenever `is_due` is true."""

    def __init__(self, devices: Sequence[DevicePlan]) -> None:
        self._stays = {device.name: device.stay for device in devices}
        self._appears_s = sorted(stay.from_s for stay in self._stays.values())
        self._leaves_s = sorted(stay.to_s for stay in self._stays.values())
        self._to_leave = deque(sorted(self._stays, key=lambda name: self._stays[name].to_s))
        self.next_leaves_s = self._leaves_s[0]

    def has(self, device: str, now: float) -> bool:
        stay = self._stays[device]
        return stay.from_s <= now + _ROUNDING_S < stay.to_s

    def count(self, now: float) -> int:
        return bisect_right(self._appears_s, now + _ROUNDING_S) - bisect_right(self._leaves_s, now + _ROUNDING_S)

    def is_due(self, now: float) -> bool:
        return self.next_leaves_s <= now + _ROUNDING_S

    def take_departed(self, now: float) -> set[str]:
        """The devices that have left since the last call."""
        left = set()
        while self.is_due(now):
            left.add(self._to_leave.popleft())
            self.next_leaves_s = self._stays[self._to_leave[0]].to_s if self._to_leave else math.inf
        return left

    def absence(self, device: str) -> str:
        """The error message for a device that does not exist now."""
        stay = self._stays[device]
        return f"{device} exists only from {stay.from_s:g} s to {stay.to_s:g} s of the run"
