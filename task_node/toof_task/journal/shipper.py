"""Sends journals to the monitor, a batch at a time, from the entry that the monitor asks for."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from toof_shared.errors import ToofError
from toof_shared.model.task_row import Cause
from toof_shared.protocol.entries import Arrival, Entry, TaskEnd
from toof_shared.protocol.messages import Batch, Cursor, Message
from toof_shared.protocol.timings import (
    GATHER_BATCH_S,
    HURRIED_BATCH_S,
    MISMATCHED_CURSOR_S,
    REPEAT_REQUEST_S,
    UNRECORDED_S,
)
from toof_task.journal.file import Journal

_BATCH_BYTES = 256 << 10


class RecordMismatch(ToofError):
    """The monitor's record and the journal cannot be joined."""


class UnknownRun(RecordMismatch):
    """The monitor has nothing of this run, and the journal no longer has its beginning."""


class Shipper:
    """Sends one journal. One batch is in transit at a time, and is repeated until the monitor answers with a cursor."""

    def __init__(self, journal: Journal, max_packet_bytes: int | None = None) -> None:
        self.journal = journal
        self.stored = 1
        self.wake_at = 0.0
        self.is_answered = False  # Whether the monitor has sent a cursor that fits the journal.
        self.mismatch_since = math.inf
        self.repeats = 0  # How often the current batch has been sent.
        self._next = journal.last + 1  # An empty batch asks the monitor for its cursor.
        self._send_at_once = True  # Whether to send the next batch without waiting for more entries.
        self._batch_bytes = min(_BATCH_BYTES, (max_packet_bytes or math.inf) * 0.9)
        self._replacements: dict[int, Entry] = {}  # For an entry that the broker cannot carry.

    @property
    def is_done(self) -> bool:
        return self.stored > self.journal.last

    def take(self, cursor: Cursor, now: float) -> None:
        """Takes the monitor's cursor. Raises if the cursors have not fitted the journal for too long."""
        self.repeats = 0
        if cursor.next > self.journal.last + 1 or cursor.next < self.journal.first():
            self.mismatch_since = min(self.mismatch_since, now)
            if now - self.mismatch_since < MISMATCHED_CURSOR_S:
                return
            raise (UnknownRun if cursor.next == 1 else RecordMismatch)(
                f"the monitor's record of run {cursor.run} does not fit the journal: it wants entry {cursor.next}, "
                f"and {self.journal.path} holds {self.journal.first()} to {self.journal.last}. "
                "Give the monitor its record back, or move the journal away"
            )
        self.is_answered, self.mismatch_since = True, math.inf
        self.stored = max(self.stored, min(cursor.stored, cursor.next))
        if cursor.next != self._next:
            self._next = cursor.next
            self.wake_at = now if self._send_at_once else now + GATHER_BATCH_S

    def send_soon(self, now: float) -> None:
        """Sends the next batch early, because a user is waiting for one of its entries."""
        self._send_at_once = True
        if not self.repeats:
            self.wake_at = min(self.wake_at, now + HURRIED_BATCH_S)

    def tick(self, now: float) -> list[Message]:
        """The next batch, if one is due."""
        if now < self.wake_at:
            return []
        self._next = max(self._next, self.journal.first())
        entries = [self._to_ship(seq, entry) for seq, entry in self.journal.read(self._next, self._batch_bytes)]
        self._send_at_once = not entries or self._next + len(entries) <= self.journal.last
        self.wake_at = now + (REPEAT_REQUEST_S if entries else GATHER_BATCH_S)
        self.repeats += bool(entries)
        return [] if self.is_done else [Batch(run=self.journal.run, first=self._next, entries=entries)]

    def too_large(self, batch: Batch, cause: str, now: float) -> None:
        """The broker cannot carry this batch. A result that is too large even alone makes its task fail."""
        entry = batch.entries[0]
        self.wake_at = now
        if len(batch.entries) > 1:
            self._batch_bytes = self._batch_bytes // 2
        elif isinstance(entry, TaskEnd) and entry.payload:
            reason = f"its result cannot pass: {cause}"
            failed = replace(entry, outcome="failed", cause=Cause.SIZE.value, reason=reason)
            self._replacements[batch.first] = replace(failed, latency_s=None, payload=b"")
        else:
            raise RecordMismatch(f"run {batch.run} cannot be recorded, as its {entry.kind} entry cannot pass: {cause}")

    def _to_ship(self, seq: int, entry: Entry) -> Entry:
        if isinstance(entry, Arrival) and entry.payload:
            return replace(entry, payload=b"")  # The record keeps only results.
        return self._replacements.get(seq, entry)


class Outbox:
    """A shipper for each journal. An earlier run that cannot be recorded is skipped, so it never stops this run."""

    def __init__(
        self,
        journal: Journal,
        earlier: Sequence[Journal],
        *,
        max_packet_bytes: int | None,
        warn: Callable[[str, str], None],
    ) -> None:
        self._shippers = {each.run: Shipper(each, max_packet_bytes) for each in (journal, *earlier)}
        self.current = self._shippers[journal.run]
        self._warn = warn
        self._is_stalled = False

    @property
    def is_done(self) -> bool:
        """Whether the monitor has this run, and every earlier run for which it has sent a cursor."""
        return self.current.is_done and all(each.is_done for each in self._shippers.values() if each.is_answered)

    def has_run(self, run: str) -> bool:
        return run in self._shippers

    def is_recorded(self, run: str) -> bool:
        return self.has_run(run) and self._shippers[run].is_done

    def take(self, cursor: Cursor, now: float) -> None:
        with self._shipper_of(cursor.run) as shipper:
            shipper.take(cursor, now)

    def too_large(self, batch: Batch, cause: str, now: float) -> None:
        with self._shipper_of(batch.run) as shipper:
            shipper.too_large(batch, cause, now)

    def tick(self, now: float) -> list[Message]:
        """The batches that are due."""
        was_stalled = self._is_stalled
        self._is_stalled = self.current.repeats * REPEAT_REQUEST_S >= UNRECORDED_S
        if self._is_stalled and not was_stalled:
            self._warn(
                "unrecorded",
                f"nothing has been recorded for {UNRECORDED_S:g} s, and the journal keeps it for later: the monitor "
                "is away, or the broker drops large messages (see --max-packet-bytes)",
            )
        return [batch for shipper in self._shippers.values() for batch in shipper.tick(now)]

    def wake_at(self) -> float:
        return min([shipper.wake_at for shipper in self._shippers.values()])

    @contextmanager
    def _shipper_of(self, run: str) -> Iterator[Shipper]:
        try:
            yield self._shippers[run]
        except RecordMismatch as error:
            if self._shippers[run] is self.current:
                raise
            del self._shippers[run]
            self._warn(f"misfit {run}", f"going on without an earlier run: {error}")
