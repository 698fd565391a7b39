"""All that the task node ships to the monitor: this run's journal, and those that earlier runs have left."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from toof_shared.protocol.messages import Batch, Cursor, Message
from toof_shared.protocol.timings import REPEAT_REQUEST_S, UNRECORDED_S
from toof_task.journal.file import Journal
from toof_task.journal.shipper import Misfit, Shipper


class Outbox:
    """A shipper for each journal. An earlier run that cannot be recorded is set aside, so it never stops this one."""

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
        """Whether the monitor has this run, and every earlier one that it has answered for."""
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
        was_stalled, self._is_stalled = self._is_stalled, self.current.repeats * REPEAT_REQUEST_S >= UNRECORDED_S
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
        except Misfit as error:
            if self._shippers[run] is self.current:
                raise
            del self._shippers[run]
            self._warn(f"misfit {run}", f"going on without an earlier run: {error}")
