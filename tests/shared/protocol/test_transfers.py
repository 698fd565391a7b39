"""A sender and a receiver on a fake clock, over a link whose rate and delay are known."""

import heapq
import math
import random
from collections import Counter
from dataclasses import replace
from itertools import count

import pytest

from toof_shared.limits import MAX_OPEN_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES
from toof_shared.protocol import wire
from toof_shared.protocol.messages import UploadAck, UploadChunk
from toof_shared.protocol.transfers import Receiver, Sender, acknowledge, chunk_bytes_for


class Path:
    """Chunks wait their turn on the link. The receiver's clock is another, and acknowledgements take `back_s`."""

    def __init__(self, mbps, delay_s=0.001, back_s=None, limit=1 << 20, is_lost=lambda _: False):
        self.sender, self.receiver = Sender(UploadChunk, "h", "run", chunk_bytes_for(limit)), Receiver(Counter())
        self.byte_s, self.delay_s, self.back_s, self.is_lost = 8e-6 / mbps, delay_s, back_s or delay_s, is_lost
        self.now = self.free_s = self.longest_queue_s = self.stalls_until_s = 0.0
        self.events, self.order, self.packets, self.data_bytes = [], count(), [], 0
        self.timings, self.arrived = {}, {}

    def carry(self, *payloads):
        for task, payload in enumerate(payloads):
            self.sender.add((task, 1), payload, self.now)
        while not (self.sender.is_idle or self.sender.stalled()):
            if self.events and self.events[0][0] <= self.sender.wake_at():
                self.now, _, message = heapq.heappop(self.events)
                self.receive(message) if isinstance(message, UploadChunk) else self.take(message)
            else:
                self.now = max(self.now, self.sender.wake_at())
                for chunk in self.sender.send(self.now):
                    self.send(chunk)
        return self

    def send(self, chunk):
        self.packets.append(size := len(wire.topic_of(chunk)) + len(wire.encode(chunk)) + 7)
        self.data_bytes += len(chunk.data)
        self.free_s = max(self.free_s, self.now, self.stalls_until_s) + size * self.byte_s
        self.longest_queue_s = max(self.longest_queue_s, self.free_s - self.now)
        self.post(self.free_s + self.delay_s, chunk)

    def post(self, at_s, message):
        if not self.is_lost(message):
            heapq.heappush(
                self.events, (at_s, next(self.order), wire.decode(wire.topic_of(message), wire.encode(message)))
            )

    def receive(self, chunk):
        self.post(self.now + self.back_s, acknowledge(UploadAck, chunk, self.receiver.take(chunk, 0), self.now + 777))
        if chunk.is_last and (payload := self.receiver.payload((chunk.task, 1), chunk.size)):
            self.arrived[chunk.task] = payload

    def take(self, ack):
        if timing := self.sender.take(ack, self.now):
            self.timings[ack.task] = timing


def some_bytes(size, seed=0):
    return random.Random(seed).randbytes(size)


@pytest.mark.parametrize("delay_s", [0.0005, 0.02, 0.15])
@pytest.mark.parametrize("mbps", [0.25, 1, 10])
def test_a_payload_crosses_once_at_the_links_rate_and_holds_nothing_up(mbps, delay_s):
    payload = some_bytes(MAX_PAYLOAD_BYTES)
    path = Path(mbps, delay_s).carry(payload)
    assert (path.arrived, path.data_bytes, path.sender.held_bytes) == ({0: payload}, len(payload), 0)
    # The window takes a few round trips to open, as TCP's does. A long link is not kept quite full.
    assert path.now < (1.05 if delay_s < 0.1 else 1.25) * len(payload) * path.byte_s + 8 * 2 * delay_s
    assert path.longest_queue_s < 0.8


def test_the_measured_times_leave_out_the_links_delay():
    path = Path(8, delay_s=0.2).carry(some_bytes(10_000))
    assert path.timings[0][:2] == pytest.approx((0, 0.01), abs=0.001)
    path = Path(2, delay_s=0.02).carry(some_bytes(500_000), some_bytes(250_000))
    assert path.timings[0][:2] == pytest.approx((0, 2), rel=0.02, abs=0.01)
    assert path.timings[1][:2] == pytest.approx((2, 1), rel=0.02)


def test_small_payloads_do_not_wait_a_round_trip_for_each_other():
    assert Path(100, delay_s=0.1).carry(*[some_bytes(5000)] * 100).now < 8 * 0.2


def test_acknowledgements_that_wait_behind_a_download_do_not_starve_an_upload():
    assert Path(2, back_s=0.4).carry(some_bytes(2_000_000)).timings[0].sending_s < 1.25 * 8


def test_a_link_that_stands_still_carries_nothing_twice():
    path = Path(1)
    path.stalls_until_s = 8
    assert path.carry(some_bytes(100_000)).data_bytes == 100_000 == len(path.arrived[0])


@pytest.mark.parametrize("seed", range(20))
def test_lost_chunks_and_acknowledgements_are_made_up_for(seed):
    rng, payloads = random.Random(seed), [some_bytes(size, size) for size in (3000, 200_000, 17_000, 90_000)]
    path = Path(10, is_lost=lambda _: rng.random() < 0.15).carry(*payloads)
    assert (path.arrived, path.sender.is_idle) == (dict(enumerate(payloads)), True)


def test_a_restarted_sender_goes_on_from_what_the_receiver_has():
    payload, path = some_bytes(1_000_000), Path(10)
    path.receiver.take(UploadChunk("h", "run", 0, 1, 1, 0, len(payload), payload[:900_000]), 0)
    assert path.carry(payload).arrived == {0: payload}
    assert path.data_bytes < 130_000


@pytest.mark.parametrize("is_lost", [lambda _: True, lambda each: getattr(each, "data", b"")], ids=["all", "the bytes"])
def test_a_transfer_with_no_progress_is_given_up(is_lost):
    path = Path(10, is_lost=is_lost).carry(some_bytes(100_000), some_bytes(100_000))
    assert path.sender.stalled() == [(0, 1), (1, 1)]
    assert path.now <= 10


@pytest.mark.parametrize("limit", [None, 4096, 20_000])
def test_chunks_fit_the_brokers_limit_with_the_longest_names(limit):
    most = 2**53 - 1
    chunk = UploadChunk("n" * 64, "r" * 64, most, most, most, MAX_PAYLOAD_BYTES, MAX_PAYLOAD_BYTES)
    packet = len(wire.topic_of(chunk)) + len(wire.encode(chunk)) + 7 + chunk_bytes_for(limit)
    assert max(packet, *Path(100, limit=limit).carry(some_bytes(300_000)).packets) <= (limit or 4096)


def test_a_receiver_is_bounded_in_bytes_and_time_and_counts_what_it_drops():
    receiver = Receiver(dropped := Counter())
    half = UploadChunk("h", "run", 0, 1, 1, 0, MAX_PAYLOAD_BYTES, bytes(MAX_PAYLOAD_BYTES // 2))
    assert receiver.take(replace(half, offset=MAX_PAYLOAD_BYTES - 1), 0) is None
    answers = [receiver.take(replace(half, task=task), 0) for task in range(130)]
    assert receiver.take(replace(half, size=5, data=b""), 0) is None
    assert dropped == {"malformed": 2, "chunks that found no room": answers.count(None)} and answers[-1] is None
    assert receiver.held_bytes <= MAX_OPEN_PAYLOAD_BYTES
    assert receiver.payload((0, 1), MAX_PAYLOAD_BYTES) is None
    receiver.discard_stalled(14)
    assert receiver.held_bytes
    receiver.discard_stalled(15)
    assert (receiver.held_bytes, Sender(UploadChunk, "h", "run", 1).wake_at()) == (0, math.inf)


def test_a_transfer_that_starts_again_does_not_make_the_one_behind_it_look_stalled():
    def forget_once(chunk):
        if getattr(chunk, "is_last", False) and chunk.task == 0 and path.now < 20:
            path.receiver.discard((0, 1))

    path = Path(1, is_lost=forget_once)
    assert len(path.carry(some_bytes(2_000_000), some_bytes(500_000)).arrived) == 2
