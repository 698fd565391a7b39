"""Sends a journal to the monitor, a batch at a time, from wherever the monitor says it stands."""

import math

from toof_shared.errors import ToofError
from toof_shared.protocol.messages import Batch, Cursor, Message
from toof_shared.protocol.timings import GATHER_BATCH_S, MISFIT_CURSOR_S, REPEAT_REQUEST_S
from toof_task.journal import Journal

_BATCH_BYTES = 256 << 10


class Shipper:
    """Keeps one batch on its way, and repeats it until a cursor answers."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.stored = 1
        self.wake_at = 0.0
        self._next = journal.last + 1  # An empty batch asks the monitor where it stands.
        self._misfit_since = math.inf
        self._more = True  # Whether the last batch left entries behind.

    @property
    def is_done(self) -> bool:
        return self.stored > self.journal.last

    def take(self, cursor: Cursor, now: float) -> None:
        """Notes where the monitor stands."""
        if cursor.next > self.journal.last + 1 or cursor.next < self.journal.first():
            self._misfit_since = min(self._misfit_since, now)
            if now - self._misfit_since < MISFIT_CURSOR_S:
                return
            raise ToofError(
                f"the monitor's record of run {cursor.run} does not fit the journal: it wants entry {cursor.next}, "
                f"and {self.journal.path} holds {self.journal.first()} to {self.journal.last}. "
                "Give the monitor its record back, or move the journal away to begin a new run"
            )
        self._misfit_since = math.inf
        self.stored = max(self.stored, min(cursor.stored, cursor.next))
        if cursor.next != self._next:
            self._next = cursor.next
            self.wake_at = now if self._more else now + GATHER_BATCH_S

    def tick(self, now: float) -> list[Message]:
        """The next batch, if one is due."""
        if now < self.wake_at:
            return []
        self._next = max(self._next, self.journal.first())
        entries = [entry for _, entry in self.journal.read(self._next, _BATCH_BYTES)]
        self._more = not entries or self._next + len(entries) <= self.journal.last
        self.wake_at = now + (REPEAT_REQUEST_S if entries else GATHER_BATCH_S)
        return [] if self.is_done else [Batch(self.journal.run, self._next, entries)]
