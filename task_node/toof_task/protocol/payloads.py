"""Large payloads on the real network, at the task node's end. `toof_shared/protocol/transfers.py` explains chunks.

A helper that takes no chunks gets a payload whole, inside the offer. The progress of that transfer is unknown, so the
offer is repeated only after the time that a slow link would need. After the bit, repeats leave the payload out. But
such a helper forgets its tasks when it goes offline, and would then run a repeat with no bytes. So if one of its
statuses has been missed, the next repeat has the payload again.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import TypeVar

from toof_shared.protocol.entries import TaskEnd, Withdrawal
from toof_shared.protocol.messages import (
    Chunk,
    DownloadAck,
    DownloadChunk,
    Message,
    Offer,
    Result,
    Status,
    UploadAck,
    UploadChunk,
)
from toof_shared.protocol.transfers import INLINE_BYTES, Key, Receiver, Sender, Timing, acknowledge
from toof_task.protocol.views import StatusTable

_SLOW_BYTES_A_SECOND = 80_000  # As base64, that is a little under 1 Mbit/s.
_KEPT = 0.9  # The share of earlier measurements' weight that remains after each new one.

End = TypeVar("End", TaskEnd, Withdrawal)


@dataclass(slots=True)
class _LinkSpeed:
    """A least-squares fit of time to size. Large uploads count most, as a link may pass a small one in a burst."""

    squares: float = 0.0
    products: float = 0.0

    def add(self, timing: Timing) -> None:
        self.squares = _KEPT * self.squares + timing.sent_bytes**2
        self.products = _KEPT * self.products + timing.sent_bytes * timing.sending_s

    def seconds_for(self, size: int) -> float:
        return size * self.products / self.squares if self.squares else 0.0


@dataclass(slots=True)
class _LargeOffer:
    """An offer with a large payload."""

    node: str
    key: Key
    wait_s: float = 0.0  # As measured so far.
    sending_s: float = 0.0
    arrives_by_s: float = -math.inf  # If it was sent whole and has no bit yet.
    missed_statuses: int = -1  # The helper's count when the payload was last sent whole.


class Payloads:
    """The transfers of the offers that are out to helpers. Each offer must end in one call of `close`."""

    def __init__(self, run: str, helpers: StatusTable, chunk_bytes: int, dropped: Counter[str]) -> None:
        self.uploads: dict[str, Sender] = {}  # By helper, while it has uploads.
        self.downloads = Receiver(dropped)
        self.large: dict[int, _LargeOffer] = {}  # By task.
        self._run, self._helpers, self._chunk_bytes = run, helpers, chunk_bytes
        self._speeds: defaultdict[str, _LinkSpeed] = defaultdict(_LinkSpeed)
        self._missed_statuses: Counter[str] = Counter()

    def forecast_s(self, node: str, size: int) -> tuple[float, float]:
        """A payload's wait for the node's link, and its upload time. Both are 0 until an upload has been measured."""
        speed, sender = self._speeds.get(node), self.uploads.get(node)
        if speed is None or size <= INLINE_BYTES:
            return 0.0, 0.0
        return speed.seconds_for(sender.unacknowledged_bytes if sender else 0), speed.seconds_for(size)

    def prepare(self, offer: Offer, now: float, *, is_first: bool, is_answered: bool = False) -> Offer | None:
        """The offer as it is to be sent. None if an upload begins; the offer then follows the last chunk."""
        if len(offer.payload) <= INLINE_BYTES or offer.node not in self._helpers.known:
            return offer
        large = self.large.setdefault(offer.task, _LargeOffer(offer.node, (offer.task, offer.attempt)))
        if not self._helpers.known[offer.node].status.takes_chunks:
            return self._prepare_whole(offer, large, now, is_answered)
        if not is_first:
            return without_payload(offer)
        if offer.node not in self.uploads:
            self.uploads[offer.node] = Sender(UploadChunk, offer.node, self._run, self._chunk_bytes)
        self.uploads[offer.node].add(large.key, offer.payload, now)
        return None

    def is_under_way(self, task: int, now: float) -> bool:
        """Whether the task's payload may still be crossing the link, so that no answer is due."""
        large = self.large.get(task)
        if large is None:
            return False
        return large.key in self.uploads.get(large.node, ()) or now < large.arrives_by_s

    def note_status(self, status: Status) -> None:
        """Call it before the helpers' table takes the status."""
        node = self._helpers.known.get(status.node)
        if node and status.seq > node.status.seq + 1:
            self._missed_statuses[status.node] += 1

    def note_bit(self, task: int, now: float) -> None:
        """The helper has the payload, even if the last acknowledgement was lost."""
        if large := self.large.get(task):
            large.arrives_by_s = -math.inf
            self._stop_upload(large, now)

    def stalled(self) -> list[int]:
        """The tasks whose uploads have stalled."""
        return [task for sender in self.uploads.values() for task, _ in sender.stalled()]

    def send(self, now: float) -> list[Chunk]:
        self.uploads = {node: sender for node, sender in self.uploads.items() if not sender.is_idle}
        return [chunk for sender in self.uploads.values() for chunk in sender.send(now)]

    def wake_at(self) -> float:
        return min((sender.wake_at() for sender in self.uploads.values()), default=math.inf)

    def take_ack(self, ack: UploadAck, now: float) -> None:
        sender = self.uploads.get(ack.node)
        timing = sender.take(ack, now) if sender else None
        if timing:
            self._count(self.large[ack.task], timing)

    def take_chunk(self, chunk: DownloadChunk, now: float, *, is_wanted: bool) -> list[Message]:
        received = self.downloads.take(chunk, now) if is_wanted else chunk.size
        return [] if received is None else [acknowledge(DownloadAck, chunk, received, now)]

    def with_payload(self, result: Result) -> Result | None:
        """The result with its payload. None if chunks are missing; the result is sent again after them."""
        payload = self.downloads.payload((result.task, result.attempt), result.payload_bytes)
        return None if payload is None else replace(result, payload=payload)

    def close(self, end: End, attempt: int) -> End:
        """Frees an offer's transfers. Returns the entry that ends the offer, with the transfers' times added."""
        if self.downloads.held_bytes:
            end = replace(end, download_s=self.downloads.discard((end.task, attempt)))
        large = self.large.pop(end.task, None)
        if large is None:
            return end
        self._stop_upload(large, end.time_s)
        return replace(end, upload_wait_s=large.wait_s, upload_s=large.sending_s)

    def _prepare_whole(self, offer: Offer, large: _LargeOffer, now: float, is_answered: bool) -> Offer:
        missed_statuses = self._missed_statuses[offer.node]
        if is_answered and large.missed_statuses == missed_statuses:
            return without_payload(offer)
        ahead_s = [each.arrives_by_s for each in self.large.values() if each.node == offer.node and each is not large]
        large.arrives_by_s = max([now, *ahead_s]) + len(offer.payload) / _SLOW_BYTES_A_SECOND
        large.missed_statuses = missed_statuses
        return offer

    def _stop_upload(self, large: _LargeOffer, now: float) -> None:
        if large.key in self.uploads.get(large.node, ()):
            self._count(large, self.uploads[large.node].remove(large.key, now))

    def _count(self, large: _LargeOffer, timing: Timing) -> None:
        large.wait_s += timing.wait_s
        large.sending_s += timing.sending_s
        if timing.sent_bytes:
            self._speeds[large.node].add(timing)


def without_payload(offer: Offer) -> Offer:
    return replace(offer, payload=b"", payload_bytes=len(offer.payload))
