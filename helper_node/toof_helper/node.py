"""A helper across runs: it follows the task node's beacon, and keeps a core on that run's clock."""

import math
from collections import Counter
from dataclasses import replace

from toof_helper.model.queue import Job
from toof_helper.protocol.core import HelperCore
from toof_helper.protocol.lockstep import Stepper
from toof_helper.protocol.payloads import HelperPayloads
from toof_shared.errors import InputError
from toof_shared.protocol.messages import (
    Beacon,
    Confirm,
    DownloadAck,
    Evict,
    Inject,
    Message,
    Offer,
    Reset,
    Result,
    Slot,
    Status,
    Step,
    Turn,
    UploadChunk,
)
from toof_shared.protocol.timings import HEARTBEAT_S, SILENT_S, WAITING_STATUS_S
from toof_shared.protocol.transfers import chunk_bytes_for
from toof_shared.scenario.scenario import Scenario

SUBSCRIPTIONS = (Offer, Turn, Evict, Inject, Reset, Beacon, Slot, UploadChunk, DownloadAck)

_NO_RUN = "none"


class HelperNode:
    """A `Node`. Each `now` is wall-clock time, which the node converts to the run's time for the core."""

    def __init__(
        self, scenario: Scenario, name: str, boot: str, now: float, max_packet_bytes: int | None = None
    ) -> None:
        self.name, self.boot = name, boot
        self.dropped: Counter[str] = Counter()
        self.core = HelperCore(scenario, name, run=_NO_RUN, boot=boot, lockstep=False, dropped=self.dropped)
        self.payloads = HelperPayloads(self.core, chunk_bytes=0)
        self._scenario, self._max_packet_bytes = scenario, max_packet_bytes
        self._origin: float | None = now  # None while the run's time does not follow the wall clock.
        self._lockstep = False
        self._followed_until = -math.inf
        self._step: Step | None = None
        self._report_at = self._status_at = now

    def handle(self, message: Message, now: float) -> list[Message]:
        if isinstance(message, Beacon):
            return self._follow_beacon(message, now)
        if isinstance(message, Inject | Reset):
            error = self.core.apply(message, self._run_time(now))
            self._status_at = now
            return [*self.tick(now), Confirm(node=self.name, id=message.id, error=error)]
        if isinstance(message, Evict):
            if message.boot == self.boot:
                raise InputError(f"another helper is already named {self.name!r}; give this one another name")
        elif isinstance(message, Offer) and self._origin is not None and self._is_mine(message):
            return self.payloads.take_offer(message, self._run_time(now), now)
        elif isinstance(message, UploadChunk) and message.run == self.core.run:
            return self.payloads.take_chunk(message, now)
        elif isinstance(message, DownloadAck) and message.run == self.core.run:
            return self.payloads.take_ack(message, now)
        elif isinstance(message, Slot):
            return self._play(message, [])
        elif isinstance(message, Turn):
            return self._play(message.slot, message.offers)
        else:
            self.dropped["stale"] += 1
        return []

    def tick(self, now: float) -> list[Message]:
        out: list[Message] = []
        if self._origin is not None:
            out += self.payloads.pass_on(self.core.tick(self._run_time(now)), now)
        elif now >= self._status_at:
            self._status_at = now + WAITING_STATUS_S
            out.append(self.core.status())
        if self.core.needs_report or now >= self._report_at:
            self._report_at = now + HEARTBEAT_S
            self.payloads.uploads.discard_stalled(now)
            out.insert(0, self.core.report())  # First, so that the referee has the weights before they are used.
        return out

    def too_large(self, message: Message, cause: str, now: float) -> list[Message]:
        if isinstance(message, Result) and message.payload:
            return [replace(message, payload=b"", error=f"its result cannot pass: {cause}")]
        return []

    def wake_at(self) -> float:
        if self.core.needs_report:
            return 0.0
        if self._origin is None:
            return min(self._report_at, self._status_at)
        return min(self._report_at, self._origin + self.core.wake_at(), self.payloads.downloads.wake_at())

    def finish(self, job: Job, now: float) -> list[Message]:
        """A worker has finished this job."""
        self.core.finish(job, self._run_time(now))
        return self.tick(now)

    def final_status(self, *, lost: bool) -> Status:
        """The helper's last status: its MQTT will if `lost`, and otherwise the status of a clean exit."""
        return replace(self.core.status(), state="lost" if lost else "left", run="")

    def _run_time(self, now: float) -> float:
        # The nanosecond makes up for rounding: a node woken at `wake_at` must find its work due.
        return self.core.server.now if self._origin is None else now - self._origin + 1e-9

    def _is_mine(self, offer: Offer) -> bool:
        return offer.run == self.core.run and offer.boot == self.boot

    def _follow_beacon(self, beacon: Beacon, now: float) -> list[Message]:
        if beacon.run != self.core.run:
            if now < self._followed_until or beacon.state == "ended":
                return []  # A second task node must not take the helpers of a run that is going on.
            seq, self._lockstep = self.core.seq, beacon.clock == "lockstep"
            self.core = HelperCore(
                self._scenario,
                self.name,
                run=beacon.run,
                boot=self.boot,
                lockstep=self._lockstep,
                start_s=beacon.time_s,
                dropped=self.dropped,
            )
            self.core.seq, self._origin, self._step, self._status_at = seq, None, None, now
            own_limit = chunk_bytes_for(self._max_packet_bytes) if self._max_packet_bytes else beacon.chunk_bytes
            self.payloads = HelperPayloads(self.core, min(beacon.chunk_bytes, own_limit))
        self._followed_until = now if beacon.state == "ended" else now + SILENT_S
        if self._origin is None and not self._lockstep and beacon.state != "starting":
            self._origin = now - beacon.time_s
        return self.tick(now)

    def _play(self, slot: Slot, offers: list[Offer]) -> list[Message]:
        last = self._step.slot if self._step else None
        if not self._lockstep or slot.run != self.core.run:
            return []
        if last and last.boot == slot.boot and slot.round < last.round:
            self.dropped["stale"] += 1
            return []
        if self._step is None or slot != last:
            self._step = Stepper(self.core).step(slot, filter(self._is_mine, offers))
        return [self.core.report(), self._step] if self.core.needs_report else [self._step]
