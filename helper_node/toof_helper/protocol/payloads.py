"""A helper's end of the transfers in one run: large payloads come in, and large results go out."""

from dataclasses import replace

from toof_helper.protocol.core import HelperCore
from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES
from toof_shared.protocol.messages import (
    Bit,
    DownloadAck,
    DownloadChunk,
    HelperMessage,
    Message,
    Offer,
    Result,
    UploadAck,
    UploadChunk,
)
from toof_shared.protocol.transfers import INLINE_BYTES, Key, Receiver, Sender, acknowledge

_NO_ROOM = f"over {MAX_OPEN_PAYLOAD_BYTES >> 20} MiB of results were waiting for its link, so this one was dropped"


class HelperPayloads:
    """Sits between the core and the network, so that the core sees only whole offers and results.

    Each `now` is wall-clock time. If `chunk_bytes` is 0, the task node takes no chunks, and results are sent whole.
    """

    def __init__(self, core: HelperCore, chunk_bytes: int) -> None:
        self.uploads = Receiver(core.dropped)
        self.downloads = Sender(DownloadChunk, core.name, core.run, chunk_bytes)
        self._core = core
        self._sends_chunks = chunk_bytes > 0
        self._results: dict[Key, Result] = {}  # For each download: the result that is sent after its last chunk.

    def take_offer(self, offer: Offer, run_time_s: float, now: float) -> list[Message]:
        """Gives the core an offer with its payload, or asks for the payload if that is missing."""
        key = offer.task, offer.attempt
        if key in self._results:
            return [self._bit_of(self._results[key])]
        if offer.payload_bytes and not self._core.knows(key):
            payload = self.uploads.payload(key, offer.payload_bytes)
            if payload is None:
                return [
                    UploadAck(
                        node=offer.node,
                        run=offer.run,
                        task=offer.task,
                        attempt=offer.attempt,
                        number=0,
                        received=0,
                        time_s=now,
                    )
                ]
            offer = replace(offer, payload=payload)
        return self.pass_on(self._core.take(offer, run_time_s), now)

    def take_chunk(self, chunk: UploadChunk, now: float) -> list[Message]:
        is_wanted = not self._core.knows((chunk.task, chunk.attempt))
        received = self.uploads.take(chunk, now) if is_wanted else chunk.size
        return [] if received is None else [acknowledge(UploadAck, chunk, received, now)]

    def take_ack(self, ack: DownloadAck, now: float) -> list[Message]:
        if self.downloads.take(ack, now):
            del self._results[ack.task, ack.attempt]
        return self._send(now)

    def pass_on(self, messages: list[HelperMessage], now: float) -> list[Message]:
        """Returns the core's messages, with each large result replaced by chunks."""
        out: list[Message] = []
        for message in messages:
            if isinstance(message, Bit | Result):  # Until now, a lost offer's repeat could need the payload.
                self.uploads.discard((message.task, message.attempt))
            if isinstance(message, Result) and len(message.payload) > INLINE_BYTES and self._sends_chunks:
                out += self._queue(message, now)
            else:
                out.append(message)
        return out + self._send(now) if self._results else out

    def _queue(self, result: Result, now: float) -> list[Message]:
        key, size = (result.task, result.attempt), len(result.payload)
        if key in self._results:
            return []
        if self.downloads.held_bytes + size > MAX_OPEN_PAYLOAD_BYTES:
            return [replace(result, payload=b"", error=_NO_ROOM)]
        self.downloads.add(key, result.payload, now)
        self._results[key] = replace(result, payload=b"", payload_bytes=size)
        return []

    def _send(self, now: float) -> list[Message]:
        for key in self.downloads.stalled():
            self.downloads.remove(key, now)
            del self._results[key]
        out: list[Message] = []
        for chunk in self.downloads.send(now):
            out += [chunk, self._results[chunk.task, chunk.attempt]] if chunk.is_last else [chunk]
        return out

    def _bit_of(self, result: Result) -> Bit:
        """The first bit may have been lost, and without a bit the task node withdraws the offer."""
        room = self._core.server.room
        return Bit(
            node=result.node, run=result.run, task=result.task, attempt=result.attempt, happy=result.happy, room=room
        )
