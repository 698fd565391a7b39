"""When a helper says its status."""

import math
from typing import NamedTuple

from toof_shared.protocol.timings import HEARTBEAT_S

_BORROWED = 3  # Statuses that a change of the queue may run ahead of the budget.
_MAX_DEBT_S = 3 * HEARTBEAT_S


class Readings(NamedTuple):
    """The fields of a status whose change makes a new status due."""

    queue_length: int
    room: int
    cpu_ghz: float
    cqi: int
    load: float
    extras: dict[str, float] | None
    link_mbps: float | None


class Pacer:
    """On change, `status_hz` times a second on average, and at least every heartbeat.

    Decisions feed back into the queue, so news of it may borrow from the budget. A task may be waiting for a place
    in a full queue, so news of one never waits.
    """

    def __init__(self, status_hz: float) -> None:
        self.heartbeat_s = -math.inf  # When the next is due, whatever has changed.
        self._gap_s = 1 / status_hz
        self._paid_s = -math.inf  # When the budget next allows one.
        self._said: Readings | None = None
        self._told_length = 0
        self._told_full = False

    def grants(self, readings: Readings, now: float) -> bool:
        """Whether a status is to go out now. If so, it counts as sent."""
        soon = now + 1e-9  # Makes up for rounding.
        if soon < self.heartbeat_s and (
            readings == self._said or (soon < self._paid_s and soon < self._allowed_s(readings))
        ):
            return False
        self._said, self.heartbeat_s = readings, now + HEARTBEAT_S
        if self._gap_s:  # Lockstep has no budget.
            self._told_length, self._told_full = readings.queue_length, not readings.room
            # Where places come free faster than the budget allows, the debt is kept from growing without end.
            self._paid_s = min(max(self._paid_s, now), now + _MAX_DEBT_S) + self._gap_s
        return True

    def wake_at(self, readings: Readings, *, finish_s: float, queue_s: float, signals_s: float) -> float:
        """When one may next be due, given when a job next ends, the queue next changes and a signal next does."""
        return min(
            self.heartbeat_s if readings == self._said else self._allowed_s(readings),
            finish_s if self._told_full else math.inf,
            max(queue_s, self._paid_s - _BORROWED * self._gap_s),
            max(signals_s, self._paid_s),
        )

    def note_answer(self, queue_length: int, *, is_full: bool) -> None:
        """A bit or a result has told of the queue, so the next status is news even if it equals the last."""
        self._said, self._told_length = None, queue_length
        self._told_full |= is_full

    def send_soon(self) -> None:
        """Makes one due at once."""
        self.heartbeat_s = -math.inf

    def _allowed_s(self, readings: Readings) -> float:
        if self._told_full and readings.room:
            return -math.inf
        borrowed = _BORROWED if readings.queue_length != self._told_length else 0
        return min(self._paid_s - borrowed * self._gap_s, self.heartbeat_s)
