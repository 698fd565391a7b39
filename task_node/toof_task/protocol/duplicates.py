"""Notices another task node on the same broker."""

import math

from toof_shared.errors import InputError
from toof_shared.protocol.messages import Beacon
from toof_shared.protocol.timings import SILENT_S


class DuplicateDetector:
    """The younger of two task nodes gives way."""

    def __init__(self, boot: str, started_at: float) -> None:
        self._boot, self._started_at = boot, started_at
        self._other_boot = ""
        self._first_heard_at, self._last_heard_at = 0.0, -math.inf

    def is_near(self, now: float) -> bool:
        """Whether an older one has been heard lately."""
        return now - self._last_heard_at < SILENT_S

    def receive(self, beacon: Beacon, now: float) -> None:
        """Raises once an older one has gone on for longer than a late beacon of our own last life could."""
        if beacon.boot == self._boot or beacon.state == "ended" or beacon.uptime_s < now - self._started_at:
            return
        if beacon.boot != self._other_boot or not self.is_near(now):
            self._other_boot, self._first_heard_at = beacon.boot, now
        self._last_heard_at = now
        if now - self._first_heard_at > SILENT_S:
            raise InputError(f"another task node is already using this broker, for run {beacon.run}")
