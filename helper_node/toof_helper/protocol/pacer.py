"""Decides when a helper sends its status."""

import math
from operator import attrgetter

from toof_shared.protocol.messages import Status
from toof_shared.protocol.timings import HEARTBEAT_S

_MAX_BORROWED = 3  # How many statuses ahead of the budget a change of the queue may be reported.
_MAX_DEBT_S = 3 * HEARTBEAT_S
# The fields of a status whose change makes a new status due.
_READINGS = ("queue_length", "room", "cpu_ghz", "cqi", "load", "extras", "link_mbps")


class Pacer:
    """Allows a status on each change, within a budget of `status_hz` a second, and at least one every heartbeat.

    Decisions depend on the queue's length and also change it, so a new length may borrow from the budget. A task may
    be waiting for a full queue, so a place that comes free in a full queue is reported at once.
    """

    def __init__(self, status_hz: float, *, counts_too: bool = False) -> None:
        """With `counts_too`, each background task is a change, so that the task node's counts are never behind."""
        self._readings_of = attrgetter(*_READINGS, "own_tasks") if counts_too else attrgetter(*_READINGS)
        self.heartbeat_s = -math.inf  # When the next status is due even if nothing has changed.
        self._gap_s = 1 / status_hz
        self._budget_s = -math.inf  # When the budget next allows a status.
        self._last_sent: tuple[object, ...] | None = None  # Its readings.
        self._reported_length = 0
        self._reported_full = False

    def should_send(self, status: Status, now: float) -> bool:
        """Whether to send this status now. If so, the status counts as sent."""
        readings = self._readings_of(status)
        soon = now + 1e-9  # Makes up for rounding.
        if soon < self.heartbeat_s and (
            readings == self._last_sent or (soon < self._budget_s and soon < self._allowed_s(status))
        ):
            return False
        self._last_sent, self.heartbeat_s = readings, now + HEARTBEAT_S
        if self._gap_s:  # Lockstep has no budget.
            self._reported_length, self._reported_full = status.queue_length, not status.room
            # The debt is capped, as places may come free faster than the budget allows.
            self._budget_s = min(max(self._budget_s, now), now + _MAX_DEBT_S) + self._gap_s
        return True

    def wake_at(self, status: Status, *, finish_s: float, queue_s: float, signals_s: float) -> float:
        """When a status may next be due, given the next end of a job, change of the queue and change of a signal."""
        return min(
            self.heartbeat_s if self._readings_of(status) == self._last_sent else self._allowed_s(status),
            finish_s if self._reported_full else math.inf,
            max(queue_s, self._budget_s - _MAX_BORROWED * self._gap_s),
            max(signals_s, self._budget_s),
        )

    def note_answer(self, queue_length: int, *, is_full: bool) -> None:
        """A bit or a result has reported the queue, so the next status is sent even if it equals the previous one."""
        self._last_sent, self._reported_length = None, queue_length
        self._reported_full |= is_full

    def send_soon(self) -> None:
        """Makes a status due at once."""
        self.heartbeat_s = -math.inf

    def _allowed_s(self, status: Status) -> float:
        if self._reported_full and status.room:
            return -math.inf
        borrowed = _MAX_BORROWED if status.queue_length != self._reported_length else 0
        return min(self._budget_s - borrowed * self._gap_s, self.heartbeat_s)
