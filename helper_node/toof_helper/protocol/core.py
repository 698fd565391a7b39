"""One helper in one run: the protocol around a `Server`. All times are the run's time."""

import hashlib
import math
from collections import Counter
from collections.abc import Mapping

from toof_helper.model.injections import TimedInjection
from toof_helper.model.queue import Job
from toof_helper.model.server import Server
from toof_helper.protocol.answers import AnswerCache
from toof_helper.protocol.link import ImpairedLink, Impairment
from toof_helper.protocol.pacer import Pacer
from toof_shared.protocol.messages import Applied, Bit, HelperMessage, Inject, Offer, Report, Reset, Result, Status
from toof_shared.scenario.scenario import Scenario

BACKGROUND_REFUSED = "own tasks of a full node"


class HelperCore:
    """Turns offers into the server's tasks, and the server's events into bits, results and statuses. It does no I/O."""

    def __init__(
        self,
        scenario: Scenario,
        name: str,
        *,
        run: str,
        boot: str,
        lockstep: bool,
        start_s: float = 0.0,
        appears_s: float = 0.0,
        dropped: Counter[str] | None = None,
    ) -> None:
        spec = scenario.node(name)
        self.name, self.run, self.boot = name, run, boot
        self.seq = 0
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.needs_report = True
        self.is_undisturbed = True  # Until a request from outside the scenario comes.
        # Real work needs a wall clock, so lockstep models it, as the simulator does.
        self.server = Server(scenario, name, start_s=start_s, appears_s=appears_s, is_live=not lockstep)
        self.link = ImpairedLink(scenario.seed, name, self.dropped, lockstep=lockstep)
        self.pacer = (
            Pacer(math.inf, counts_too=scenario.has_clear_link(name)) if lockstep else Pacer(scenario.status_hz)
        )
        self._answers = AnswerCache(scenario.timeout_s)
        self._accepted: dict[tuple[int, int], bool] = {}  # The bit of each offer in the queue.
        self._refresh_s = spec.refresh_s
        self._base_impairment = Impairment(delay_s=spec.delay_s)
        self.server.listener = self
        self.before_overrides(self.server.injections.overrides())

    @property
    def can_sleep(self) -> bool:
        """Whether no device can be waiting for this node: it holds no offloaded task, and has room or no capacity."""
        server = self.server
        if self._accepted or server.does_real_work or self.link.is_busy or not self.link.is_clear:
            return False
        is_open = server.room > 0 and not server.conditions.is_offline
        return is_open or not server.queue.capacity

    @property
    def next_stop_s(self) -> float:
        """When the server's conditions next change, or a delayed offer arrives."""
        return min(self.server.next_stop_s, self.link.inbound.next_s)

    def knows(self, key: tuple[int, int]) -> bool:
        """Whether the offer with this task and attempt has been answered, so that a repeat needs no payload."""
        return key in self._accepted or self._answers.find(key) is not None

    def take(self, offer: Offer, now: float) -> list[HelperMessage]:
        """Calls `receive`, and returns the messages that have reached the task node."""
        self.receive(offer, now)
        self.advance(now)
        return self.link.collect(self.server.now)

    def tick(self, now: float) -> list[HelperMessage]:
        """Lets time pass. Returns the messages that have reached the task node."""
        self.advance(now)
        if self.link.is_busy or not self.link.is_clear:
            self.send_status()
            return self.link.collect(self.server.now)
        status = self._due_status()  # Most ticks have only a status to send, and no link to wait for.
        return [status] if status else []

    def next_event_s(self) -> float:
        """When anything in the node next changes, or a heartbeat is due."""
        server = self.server
        return min(
            server.queue.next_event_s,
            server.conditions.until_s,
            server.next_stop_s,
            self.link.inbound.next_s,
            self.pacer.heartbeat_s,
        )

    def wake_at(self) -> float:
        """When `tick` is next needed on the real clock."""
        server, queue, stop_s = self.server, self.server.queue, self.next_stop_s
        status_s = self.pacer.wake_at(
            self._next_status(),
            finish_s=min(queue.next_end_s, stop_s) if queue.length else math.inf,
            queue_s=min(queue.next_event_s, server.sampler.next_s) if server.sampler else queue.next_event_s,
            signals_s=server.conditions.until_s,
        )
        # With no offloaded task here, the queue's events matter only to the next status.
        result_s = min(queue.next_event_s, stop_s) if self._accepted or server.does_real_work else math.inf
        link_s = min(self.link.inbound.next_s, self.link.outbound.next_s)
        return max(server.now, min(status_s, result_s, link_s, server.next_overrides_s))

    def advance(self, now: float) -> None:
        """Moves the server to `now`, and delivers each delayed offer at its arrival time."""
        inbound = self.link.inbound
        while inbound.next_s <= now:
            self.server.advance(inbound.next_s)
            self._answer(*inbound.pop())
        self.server.advance(now)

    def receive(self, offer: Offer, now: float) -> None:
        """Takes an offer that the task node sends at `now`. The link may delay or lose it."""
        self.advance(now)
        if self.link.is_clear:
            self._answer(offer, self.server.now)
        else:
            self.link.send_in(offer, self.server.now)

    def send_status(self) -> None:
        """Sends a status, if one is due."""
        if status := self._due_status():
            self.link.send(status, self.server.now, urgent=status.state == "offline")

    def apply(self, request: Inject | Reset, now: float) -> str:
        """Carries out a request, or returns why it cannot."""
        self.advance(now)
        self.is_undisturbed = False
        server = self.server
        if isinstance(request, Reset):
            if request.injection is not None and not server.injections.knows(request.injection):
                return f"{self.name} has no injection {request.injection!r}"
            server.reset(request.injection)
            return ""
        if server.injections.knows(request.id):
            self.dropped["duplicate"] += 1
        elif error := server.validation_error(request.injection):
            return error
        server.inject(request.id, request.injection)
        return ""

    def finish(self, job: Job, now: float) -> None:
        """A worker has finished this job."""
        self.advance(now)
        self.server.finish(job)

    def status(self) -> Status:
        """A status that bypasses the pacer and the link."""
        status = self._next_status()
        self.seq += 1
        return status

    def report(self) -> Report:
        """The facts that only the monitor may know, such as the true weights."""
        self.needs_report = False
        server = self.server
        dropped = {**self.dropped, BACKGROUND_REFUSED: server.queue.background_refused}
        return Report(
            node=self.name,
            boot=self.boot,
            run=self.run,
            time_s=server.now,
            model=server.preferences.model,
            models=dict(server.preferences.models),
            injections=[as_applied(each) for each in server.injections.recent()],
            dropped={reason: count for reason, count in dropped.items() if count},
            position=server.position,
        )

    # The server calls the next three methods.

    def job_ended(self, job: Job) -> None:
        assert job.task is not None
        queue_length = self.server.reported_length
        result = Result(
            node=self.name,
            run=self.run,
            task=job.task,
            attempt=job.attempt,
            queued_s=job.queued_s,
            started_s=job.started_s,
            finished_s=job.finished_s,
            happy=job.happy,
            transfer_s=job.transfer_s,
            error=job.error,
            payload=job.output,
            queue_length=queue_length,
            seq=self.seq,
            energy_j=job.spent_j,
        )
        del self._accepted[job.task, job.attempt]
        self._answers.add(result, self.server.now)
        self.pacer.note_answer(queue_length, is_full=False)
        self.link.send(result, job.finished_s)

    def before_overrides(self, overrides: Mapping[str, float]) -> None:
        injected = {key: overrides[key] for key in Impairment._fields if key in overrides}
        impairment = self._base_impairment._replace(**injected)
        if self.seq and self.link.is_clear and any(impairment):
            self.send_status()  # Lockstep skips idle heartbeats, and that time must not count as silence.
        self.link.impair(impairment)

    def after_overrides(self) -> None:
        if self.server.conditions.is_offline:
            self._accepted.clear()
        self.needs_report = True
        self.pacer.send_soon()

    def _due_status(self) -> Status | None:
        status = self._next_status()
        if not self.pacer.should_send(status, self.server.now):
            return None
        self.seq += 1
        return status

    def _next_status(self) -> Status:
        """The status that it would send now. Naming its fields would slow a simulation by up to 5%."""
        server, conditions = self.server, self.server.conditions
        takes_chunks = True
        return Status(
            self.name,
            self.boot,
            self.seq + 1,
            server.reported_length,
            server.room,
            server.reported_ghz,
            conditions.cqi,
            conditions.load,
            conditions.extras,
            conditions.link_mbps,
            "offline" if conditions.is_offline else "online",
            server.preferences.model,
            self.run,
            server.queue.cores,
            conditions.is_out_of_range,
            takes_chunks,
            server.has_handler,
            server.queue.background_counts,
            self._refresh_s,
        )

    def _answer(self, offer: Offer, sent_s: float) -> None:
        server, key = self.server, (offer.task, offer.attempt)
        if server.conditions.is_offline:
            return
        if earlier := self._answers.find(key):
            self.link.send(earlier, server.now, urgent=isinstance(earlier, Bit))
            return
        if key not in self._accepted:
            if offer.payload_bytes > len(offer.payload):
                return  # The task was dropped while this repeat was on the link. The next repeat fetches its payload.
            if server.room > 0:
                self._accepted[key] = self._accept(offer, sent_s).happy
        bit = Bit(
            node=self.name,
            run=self.run,
            task=offer.task,
            attempt=offer.attempt,
            happy=self._accepted.get(key),
            room=server.room,
            queue_length=server.reported_length,
            seq=self.seq,
        )
        is_refusal = bit.happy is None
        if is_refusal:
            self._answers.add(bit, server.now)
        self.pacer.note_answer(server.reported_length, is_full=not bit.room)
        self.link.send(bit, server.now, urgent=is_refusal)

    def _accept(self, offer: Offer, sent_s: float) -> Job:
        job = self.server.accept(
            offer.task,
            size_kb=offer.size_kb,
            complexity=offer.complexity,
            sender_cqi=offer.cqi,
            drop_s=math.inf if offer.left_s is None else sent_s + offer.left_s,
        )
        job.attempt, job.payload = offer.attempt, offer.payload
        if offer.payload:  # The hash proves that the bytes arrived. A handler replaces it with its own output.
            job.output = hashlib.sha256(offer.payload).hexdigest().encode()
        return job


def as_applied(timed: TimedInjection) -> Applied:
    """An injection as a report carries it."""
    return Applied(
        id=timed.id, injection=timed.injection, start_s=timed.start_s, end_s=timed.end_s, active=timed.active
    )
