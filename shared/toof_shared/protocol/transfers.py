"""A large payload crosses a helper's link in chunks. Uploads and downloads both use `Sender` and `Receiver`.

A connection is one queue, so the bytes in flight delay every status and keepalive behind them. The sender therefore
keeps only a *window* of bytes in flight, and sizes the window for a queueing delay of about a quarter of a second. As
in LEDBAT (RFC 6817), the queueing delay is the one-way delay minus the smallest one-way delay seen. Traffic in the
other direction does not change this measure.

One transfer goes like this:

1. The sender begins with an empty chunk, and sends the bytes right behind it, in order.
2. The receiver keeps only bytes that leave no gap. It acknowledges each chunk with its count of bytes and its time.
3. The offer or the result follows the last chunk, with `payload_bytes` in place of its payload.

What must hold:

- Bytes are sent again only when an acknowledgement shows that they are missing. After a silence the sender sends an
  empty chunk, a *probe*, so a link that is merely slow carries nothing twice.
- A transfer ends only when its last chunk is acknowledged, so its offer or result has always been sent by then.
- Both ends forget a transfer that makes no progress. The task node's repeats of the offer then start it again.
"""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES, SMALLEST_PACKET_LIMIT
from toof_shared.protocol.messages import Ack, Chunk
from toof_shared.protocol.timings import FORGET_TRANSFER_S, GIVE_UP_ON_TRANSFER_S, PROBE_TRANSFER_S, QUEUEING_S

INLINE_BYTES = 2048  # A payload up to this size stays inside its message, which then passes any broker.

_HEADER_BYTES = 512  # Of a packet, for the topic and the chunk's fields.
_USUAL_CHUNK_BYTES, _LARGEST_CHUNK_BYTES = 8 << 10, 256 << 10
_MIN_WINDOW_BYTES, _FIRST_WINDOW_BYTES, _MAX_WINDOW_BYTES = 4 << 10, 16 << 10, 1 << 20
_CLOCK_DRIFT = 0.001  # How fast the two ends' clocks may drift apart, in seconds a second.
_ENTRY_BYTES = 1024  # What an unfinished transfer costs its receiver even while it is empty.

Key = tuple[int, int]  # A task, and the attempt of its offer.


def chunk_bytes_for(max_packet_bytes: int | None) -> int:
    """The largest chunk that is sure to pass a broker with this packet limit. None means that the limit is unknown."""
    return min(_LARGEST_CHUNK_BYTES, (max_packet_bytes or SMALLEST_PACKET_LIMIT) - _HEADER_BYTES)


class Timing(NamedTuple):
    """What a transfer took, without the link's own delay."""

    wait_s: float  # Behind earlier transfers.
    sending_s: float
    sent_bytes: int


@dataclass(slots=True)
class _Outgoing:
    payload: bytes
    added_s: float
    began_s: float | None = None  # When the transfer got the link.
    sent: int = 0
    is_all_sent: bool = False
    acknowledged: int = 0
    probe_s: float = math.inf
    failures: int = 0  # Probes and losses since the link last made progress.


class _InFlight(NamedTuple):
    key: Key
    offset: int
    end: int
    sent_s: float


class Sender:
    """The transfers over one link in one direction, first come, first served."""

    def __init__(self, kind: Callable[..., Chunk], node: str, run: str, chunk_bytes: int) -> None:
        self.held_bytes = 0
        self._kind, self._node, self._run = kind, node, run
        self._chunk_bytes = chunk_bytes
        self._waiting: OrderedDict[Key, _Outgoing] = OrderedDict()
        self._begun: dict[Key, _Outgoing] = {}
        self._in_flight: dict[int, _InFlight] = {}  # By each chunk's number.
        self._last_number = 0
        self._window = float(_FIRST_WINDOW_BYTES)
        self._least_delay_s = math.inf  # One way. It includes the offset between the two clocks.
        self._least_delay_at_s = 0.0

    def __contains__(self, key: Key) -> bool:
        return key in self._begun or key in self._waiting

    @property
    def is_idle(self) -> bool:
        return not (self._begun or self._waiting)

    @property
    def unacknowledged_bytes(self) -> int:
        """The bytes that a new transfer would have to wait for."""
        return self.held_bytes - sum(transfer.acknowledged for transfer in self._begun.values())

    def add(self, key: Key, payload: bytes, now: float) -> None:
        """Queues a transfer. The key must be new."""
        if self.is_idle:  # The link may have changed since it was last used.
            self._window, self._least_delay_s = _FIRST_WINDOW_BYTES, math.inf
        self._waiting[key] = _Outgoing(payload, now)
        self.held_bytes += len(payload)

    def remove(self, key: Key, now: float) -> Timing:
        """Ends a transfer at this time, whether or not it is complete."""
        transfer = self._begun.pop(key, None) or self._waiting.pop(key)
        self.held_bytes -= len(transfer.payload)
        self._forget_chunks_of(key)
        began_s = now if transfer.began_s is None else min(transfer.began_s, now)
        return Timing(max(0.0, began_s - transfer.added_s), now - began_s, transfer.acknowledged)

    def stalled(self) -> list[Key]:
        """Every transfer, once the link has made no progress for too long. The caller must remove them.

        Time is counted in probes, so that a pause of the sender's process does not count.
        """
        if any(each.failures * PROBE_TRANSFER_S >= GIVE_UP_ON_TRANSFER_S for each in self._begun.values()):
            return [*self._begun, *self._waiting]
        return []

    def send(self, now: float) -> list[Chunk]:
        """The chunks to send now. The caller must follow each one that `is_last` with its message."""
        chunks = []
        for key, transfer in self._begun.items():
            if transfer.probe_s <= now:
                transfer.failures += 1
                chunks.append(self._next_chunk(key, 0, now))
        while self._can_send():
            unsent = self._first_unsent()
            if unsent:
                chunks.append(self._next_chunk(unsent, self._chunk_size(), now))
            else:
                key, transfer = self._waiting.popitem(last=False)
                self._begun[key], transfer.began_s = transfer, now
                chunks.append(self._next_chunk(key, 0, now))
        return chunks

    def wake_at(self) -> float:
        """When `send` next has something to return."""
        if self.is_idle:
            return math.inf
        if self._can_send():
            return -math.inf
        return min((transfer.probe_s for transfer in self._begun.values()), default=math.inf)

    def take(self, ack: Ack, now: float) -> Timing | None:
        """Handles an acknowledgement. Returns the transfer's timing if the transfer is now complete."""
        chunk = self._in_flight.get(ack.number)
        if chunk is None or chunk.key != (ack.task, ack.attempt):
            return None
        transfer = self._begun[chunk.key]
        queueing_s = self._queueing_s(ack.time_s - chunk.sent_s, now)
        self._resize_window(chunk.end - chunk.offset, queueing_s)
        # The chunks before this one have arrived too, or never will.
        self._in_flight = {number: each for number, each in self._in_flight.items() if number > ack.number}
        received = min(ack.received, len(transfer.payload))
        crossed_s = min(now, chunk.sent_s + queueing_s)
        if chunk.sent_s == transfer.began_s and not chunk.end:
            transfer.began_s = crossed_s
        if received > transfer.acknowledged:
            transfer.acknowledged, transfer.probe_s = received, now + PROBE_TRANSFER_S
            for each in self._begun.values():  # The others may only be waiting for this one.
                each.failures = 0
        if received < chunk.end:
            transfer.sent = transfer.acknowledged = received
            transfer.is_all_sent = False
            transfer.failures += 1
            self._forget_chunks_of(chunk.key)
        elif chunk.end == len(transfer.payload):
            return self.remove(chunk.key, crossed_s)
        else:  # The receiver may have more than this sender has sent, as after a restart.
            transfer.sent = max(transfer.sent, received)
        return None

    def _first_unsent(self) -> Key | None:
        return next((key for key, transfer in self._begun.items() if not transfer.is_all_sent), None)

    def _bytes_in_flight(self) -> int:
        return sum(chunk.end - chunk.offset for chunk in self._in_flight.values())

    def _can_send(self) -> bool:
        return bool(self._waiting or self._first_unsent()) and self._bytes_in_flight() < self._window

    def _chunk_size(self) -> int:
        """Smaller chunks keep a long link full, and larger ones spend less on headers."""
        quarter, half = self._window / 4, self._window / 2
        return int(min(max(quarter, _USUAL_CHUNK_BYTES), half, self._chunk_bytes))

    def _next_chunk(self, key: Key, most_bytes: int, now: float) -> Chunk:
        transfer = self._begun[key]
        offset, size = transfer.sent, len(transfer.payload)
        data = transfer.payload[offset : offset + most_bytes]
        transfer.sent += len(data)
        transfer.is_all_sent = transfer.sent == size
        transfer.probe_s = now + PROBE_TRANSFER_S
        self._last_number += 1
        self._in_flight[self._last_number] = _InFlight(key, offset, transfer.sent, now)
        return self._kind(
            node=self._node,
            run=self._run,
            task=key[0],
            attempt=key[1],
            number=self._last_number,
            offset=offset,
            size=size,
            data=data,
        )

    def _forget_chunks_of(self, key: Key) -> None:
        self._in_flight = {number: chunk for number, chunk in self._in_flight.items() if chunk.key != key}

    def _queueing_s(self, delay_s: float, now: float) -> float:
        """How much longer than the quickest chunk this one took."""
        drift_s = _CLOCK_DRIFT * (now - self._least_delay_at_s)
        self._least_delay_s, self._least_delay_at_s = min(delay_s, self._least_delay_s + drift_s), now
        return delay_s - self._least_delay_s

    def _resize_window(self, acknowledged_bytes: int, queueing_s: float) -> None:
        """In one round trip the window at most doubles or halves. It grows only while at least half of it is in use."""
        gain = max(-0.5, 1 - queueing_s / QUEUEING_S)
        if gain < 0 or 2 * self._bytes_in_flight() >= self._window:
            window = self._window + gain * acknowledged_bytes
            self._window = min(max(window, _MIN_WINDOW_BYTES), _MAX_WINDOW_BYTES)


@dataclass(slots=True)
class _Incoming:
    size: int
    began_s: float
    grown_s: float  # When it last made progress.
    data: bytearray = field(default_factory=bytearray)


class Receiver:
    """Holds payloads that are arriving, or waiting for their message. Rejected chunks are counted in `dropped`."""

    def __init__(self, dropped: Counter[str]) -> None:
        self.held_bytes = 0
        self._dropped = dropped
        self._transfers: dict[Key, _Incoming] = {}

    def take(self, chunk: Chunk, now: float) -> int | None:
        """Returns the bytes received of this payload so far. None if the chunk is dropped, and so gets no answer."""
        key = chunk.task, chunk.attempt
        transfer = self._transfers.get(key)
        if chunk.offset + len(chunk.data) > chunk.size or (transfer and transfer.size != chunk.size):
            self._dropped["malformed"] += 1
            return None
        if self.held_bytes + _ENTRY_BYTES + len(chunk.data) > MAX_OPEN_PAYLOAD_BYTES:
            self._dropped["chunks that found no room"] += 1
            return None
        if transfer is None:
            transfer = self._transfers[key] = _Incoming(chunk.size, began_s=now, grown_s=now)
            self.held_bytes += _ENTRY_BYTES
        have = len(transfer.data)
        if chunk.offset <= have < chunk.offset + len(chunk.data):
            transfer.data += chunk.data[have - chunk.offset :]
            transfer.grown_s = now
            self.held_bytes += len(transfer.data) - have
        return len(transfer.data)

    def payload(self, key: Key, size: int) -> bytes | None:
        """None unless the payload is complete, and has the size that its message states."""
        transfer = self._transfers.get(key)
        if transfer and len(transfer.data) == transfer.size == size:
            return bytes(transfer.data)
        return None

    def discard(self, key: Key) -> float:
        """Forgets a transfer. Returns how long its bytes took to arrive."""
        transfer = self._transfers.pop(key, None)
        if transfer is None:
            return 0.0
        self.held_bytes -= _ENTRY_BYTES + len(transfer.data)
        return transfer.grown_s - transfer.began_s

    def discard_stalled(self, now: float) -> None:
        """Call it about once a second."""
        for key in [key for key, each in self._transfers.items() if each.grown_s + FORGET_TRANSFER_S <= now]:
            self.discard(key)


def acknowledge(kind: Callable[..., Ack], chunk: Chunk, received: int, now: float) -> Ack:
    """To decline a payload, a receiver acknowledges all of its bytes."""
    return kind(
        node=chunk.node,
        run=chunk.run,
        task=chunk.task,
        attempt=chunk.attempt,
        number=chunk.number,
        received=received,
        time_s=now,
    )
