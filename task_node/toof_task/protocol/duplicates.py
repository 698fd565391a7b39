"""Detects another task node on the same broker."""

import math

from toof_shared.errors import InputError
from toof_shared.protocol.messages import Beacon
from toof_shared.protocol.timings import SILENT_S


class DuplicateDetector:
    """Of two task nodes, the one that started later exits."""

    def __init__(self, boot: str, started_at: float) -> None:
        self._boot, self._started_at = boot, started_at
        self._other_boot = ""
        self._first_received_at, self._last_received_at = 0.0, -math.inf

    def is_other_running(self, now: float) -> bool:
        """Whether a beacon from an older task node has arrived recently."""
        return now - self._last_received_at < SILENT_S

    def receive(self, beacon: Beacon, now: float) -> None:
        """Raises if an older task node's beacons last longer than late beacons from before our own restart could."""
        if beacon.boot == self._boot or beacon.state == "ended" or beacon.uptime_s < now - self._started_at:
            return
        if beacon.boot != self._other_boot or not self.is_other_running(now):
            self._other_boot, self._first_received_at = beacon.boot, now
        self._last_received_at = now
        if now - self._first_received_at > SILENT_S:
            raise InputError(f"another task node is already using this broker, for run {beacon.run}")
