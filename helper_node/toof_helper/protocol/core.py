"""One helper in one run. Every time here is the run's; there is no socket and no clock."""

import hashlib
import math
from collections import Counter

from toof_helper.model.background import BackgroundTasks
from toof_helper.model.conditions import Conditions
from toof_helper.model.injections import Injections
from toof_helper.model.preferences import Preferences
from toof_helper.model.queue import FifoQueue, Job, QueueSampler
from toof_helper.protocol.answers import AnswerCache
from toof_helper.protocol.link import ImpairedLink, Impairment
from toof_helper.protocol.pacer import Pacer, Readings
from toof_shared.limits import MAX_AMOUNT, MAX_INJECTIONS
from toof_shared.model.channel import transfer_s
from toof_shared.model.mobility import make_track
from toof_shared.protocol.messages import Bit, HelperMessage, Inject, NodeState, Offer, Report, Reset, Result, Status
from toof_shared.scenario.fields import BITS_PER_KB, DEAD_LINK, SLOWEST_MBPS
from toof_shared.scenario.injection import Injection
from toof_shared.scenario.scenario import Scenario

BACKGROUND_REFUSED = "own tasks of a full node"


class HelperCore:
    """Joins a queue, a link, preferences, injections and a status pacer, and moves them through time together."""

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
        # Lockstep has no wall clock to do real work by, so there it is modelled, as in the simulator.
        computes = scenario.work == "cpu" and not lockstep
        self.name, self.run, self.boot = name, run, boot
        self.now = start_s
        self.seq = 0
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.needs_report = True
        self.efficiency = 1.0  # Its measured speed, as a share of the speed it is set to.
        self.conditions = Conditions(scenario, name, start_s, appears_s)
        self.injections = Injections(scenario, name, start_s)
        self.queue = FifoQueue(spec, BackgroundTasks(scenario, name), background_is_real=computes)
        self.link = ImpairedLink(scenario.seed, name, self.dropped, lockstep=lockstep)
        self.preferences = Preferences(scenario, name, start_s)
        self.pacer = Pacer(math.inf if lockstep else scenario.status_hz)
        self._answers = AnswerCache(scenario.timeout_s)
        self._accepted: dict[tuple[int, int], bool] = {}  # The bit of each offer in the queue.
        self._has_handler = bool(spec.handler and not lockstep)
        self._works_for_real = computes or self._has_handler
        self._refresh_s = spec.refresh_s
        self._sampler = QueueSampler(spec.refresh_s, start_s) if spec.refresh_s else None
        self._has_radio = scenario.has_radio
        self._base_impairment = Impairment(delay_s=spec.delay_s)
        self._track = make_track(scenario, name, start_s) if spec.position else None
        self._shift()

    @property
    def is_quiet(self) -> bool:
        """Whether no one can be waiting for its news: it has no task of theirs, and would take one if it ever does."""
        if self._accepted or self._works_for_real or self.link.is_busy or not self.link.is_clear:
            return False
        is_open = self.queue.length < self.queue.capacity and not self.conditions.is_offline
        return is_open or not self.queue.capacity

    def knows(self, key: tuple[int, int]) -> bool:
        """Whether it has answered the offer with this task and attempt, and so needs no payload for a repeat."""
        return key in self._accepted or self._answers.find(key) is not None

    def take(self, offer: Offer, now: float) -> list[HelperMessage]:
        """An offer is sent to it now. Returns what has reached the task node."""
        self.receive(offer, now)
        self.advance(now)
        return self.link.collect(self.now)

    def tick(self, now: float) -> list[HelperMessage]:
        """Lets time pass. Returns what has reached the task node."""
        self.advance(now)
        if self.link.is_busy or not self.link.is_clear:
            self.tell_status()
            return self.link.collect(self.now)
        readings = self._readings()  # Most ticks have only a status to say, and no link to wait for.
        return [self._status(readings)] if self.pacer.grants(readings, self.now) else []

    def next_event_s(self) -> float:
        """When anything in it next changes, or a heartbeat is due."""
        return min(self.queue.next_event_s, self.conditions.until_s, self.change_s, self.pacer.heartbeat_s)

    def wake_at(self) -> float:
        """When `tick` is next needed on the real clock."""
        queue = self.queue
        status_s = self.pacer.wake_at(
            self._readings(),
            finish_s=min(queue.next_end_s, self.change_s) if queue.length else math.inf,
            queue_s=min(queue.next_event_s, self._sampler.next_s) if self._sampler else queue.next_event_s,
            signals_s=self.conditions.until_s,
        )
        # With no offloaded task here, the queue's events matter only to the next status.
        result_s = min(queue.next_event_s, self.change_s) if self._accepted or self._works_for_real else math.inf
        link_s = min(self.link.inbound.next_s, self.link.outbound.next_s)
        return max(self.now, min(status_s, result_s, link_s, self.shift_s))

    def advance(self, now: float) -> None:
        """Works out all that happens up to `now`, stopping at each change to the conditions that the queue runs in."""
        while self.change_s <= now:
            self.now = max(self.now, self.change_s)
            self._run_queue()
            if self.shift_s <= self.now:
                self._shift()
            self._follow_conditions()
            if self._sampler and self._sampler.next_s <= self.now:
                self._sampler.read(self.queue.length, self.now)
            if self.link.inbound.next_s <= self.now:
                self._answer(*self.link.inbound.pop())
            self._plan()
        if now > self.now:
            self.now = now
        if self.queue.next_event_s <= now or self.queue.finished:
            self._run_queue()
        if self.conditions.rates_until_s <= now:
            self._follow_conditions()
        elif self.conditions.until_s <= now:
            self.conditions.look(now)

    def receive(self, offer: Offer, now: float) -> None:
        """An offer is sent to it now."""
        self.advance(now)
        if self.link.is_clear:
            self._answer(offer, self.now)
        else:
            self.link.send_in(offer, self.now)
        self._plan()

    def tell_status(self) -> None:
        """Sends a status, if one is due."""
        readings = self._readings()
        if self.pacer.grants(readings, self.now):
            self.link.send(self._status(readings), self.now, urgent=self.conditions.is_offline)

    def apply(self, request: Inject | Reset, now: float) -> str:
        """Carries out a request, or says why not."""
        self.advance(now)
        if isinstance(request, Reset):
            if request.injection is not None and not self.injections.knows(request.injection):
                return f"{self.name} has no injection {request.injection!r}"
            self.injections.cancel(request.injection, self.now)
        elif self.injections.knows(request.id):
            self.dropped["duplicate"] += 1
        elif error := self.validation_error(request.injection):
            return error
        else:
            self.injections.add(request.id, request.injection, self.now)
        self._shift()
        return ""

    def finish(self, job: Job, now: float) -> None:
        """A worker has done this job, unless the queue was dropped meanwhile."""
        self.advance(now)
        if job in self.queue.running:
            self.queue.finish(job, self.now)

    def status(self) -> Status:
        """A status that goes by neither the pacer nor the link."""
        return self._status(self._readings())

    def report(self) -> Report:
        """What only the monitor may know."""
        self.needs_report = False
        dropped = {**self.dropped, BACKGROUND_REFUSED: self.queue.background_refused}
        return Report(
            node=self.name,
            boot=self.boot,
            run=self.run,
            time_s=self.now,
            model=self.preferences.model,
            models=dict(self.preferences.models),
            injections=self.injections.recent(),
            dropped={reason: count for reason, count in dropped.items() if count},
            position=self._track(self.now) if self._track and self.conditions.stay.holds(self.now) else None,
        )

    def validation_error(self, injection: Injection) -> str:
        """Why it cannot take this injection, if it cannot."""
        if injection.preferences and (error := self.preferences.validation_error(injection.preferences)):
            return error
        if injection.link_mbps is not None and injection.link_mbps < SLOWEST_MBPS and not self._has_radio:
            return f"link_mbps: {DEAD_LINK}"
        if len(self.injections.active) >= MAX_INJECTIONS:
            return f"{self.name} has {MAX_INJECTIONS} active injections, which is the limit; reset it first"
        return ""

    def _readings(self) -> Readings:
        conditions, length = self.conditions, self.queue.length
        shown = conditions.shown_length
        if shown is None:
            shown = self._sampler.length if self._sampler else length
        return (
            shown,
            self.queue.capacity - length,
            conditions.cpu_ghz * self.efficiency,
            conditions.cqi,
            conditions.load,
            conditions.extras,
            conditions.link_mbps,
        )

    def _status(self, readings: Readings) -> Status:
        self.seq += 1
        return Status(
            self.name, self.boot, self.seq, *readings, *self._standing, self.queue.background_counts, self._refresh_s
        )

    def _plan(self) -> None:
        """Sets `change_s`, the next stop of `advance`. With nothing to run, a change of speed is none."""
        conditions = self.conditions
        signals_s = (
            conditions.rates_until_s if self.queue.length or conditions.background_ghz else conditions.load_until_s
        )
        self.change_s: float = min(signals_s, self.shift_s, self.link.inbound.next_s)
        if self._sampler:
            self.change_s = min(self.change_s, self._sampler.next_s)

    def _follow_conditions(self) -> None:
        self.conditions.follow(self.now)
        self.queue.set_rates(self.now, cpu_ghz=self.conditions.true_ghz, background_ghz=self.conditions.background_ghz)

    def _shift(self) -> None:
        """Follows what can change the node at a stroke: injections, and its range. `shift_s` is the next such time."""
        started = self.injections.advance(self.now)
        overrides = self.injections.overrides()
        impairment = self._base_impairment._replace(
            **{key: overrides[key] for key in Impairment._fields if key in overrides}
        )
        if self.seq and self.link.is_clear and any(impairment):
            self.tell_status()  # Lockstep skips idle heartbeats, and that time must not count as silence.
        self.link.impair(impairment)
        self.conditions.override(overrides, self.now)
        self.shift_s: float = min(self.injections.next_change_s, self.conditions.range_until_s)
        self._follow_conditions()
        self.preferences.follow(self.injections.in_force("preferences"))
        for applied in started:
            # A node that joins late takes up what still lasts of an event, but not its burst.
            if applied.injection.burst and applied.start_s >= self.now:
                for _ in range(applied.injection.burst):
                    self.queue.add_background(self.now)
        if self.conditions.is_offline:
            self.queue.clear()
            self._accepted.clear()
        state: NodeState = "offline" if self.conditions.is_offline else "online"
        # The part of a status that changes only here.
        model, is_far, takes_chunks = self.preferences.model, self.conditions.is_out_of_range, True
        self._standing = state, model, self.run, self.queue.cores, is_far, takes_chunks, self._has_handler
        self.needs_report = True
        self.pacer.send_soon()
        self._plan()

    def _answer(self, offer: Offer, sent_s: float) -> None:
        if self.conditions.is_offline:
            return
        key = offer.task, offer.attempt
        if earlier := self._answers.find(key):
            self.link.send(earlier, self.now, urgent=isinstance(earlier, Bit))
            return
        if key not in self._accepted and offer.payload_bytes > len(offer.payload):
            return  # The task was dropped while this repeat was on the link. The next repeat fetches its payload.
        if key not in self._accepted and self.queue.length < self.queue.capacity:
            job = self._job_for(offer)
            if offer.left_s is not None:
                job.drop_s = max(self.now, sent_s + offer.left_s)
            self.queue.add(job)
            self._accepted[key] = job.happy
        bit = Bit(
            node=self.name,
            run=self.run,
            task=offer.task,
            attempt=offer.attempt,
            happy=self._accepted.get(key),
            room=self.queue.capacity - self.queue.length,
            queue_length=self._readings()[0],
            seq=self.seq,
        )
        if bit.happy is None:
            self._answers.add(bit, self.now)
        self.pacer.note_answer(bit.queue_length or 0, is_full=not bit.room)
        self.link.send(bit, self.now, urgent=bit.happy is None)

    def _job_for(self, offer: Offer) -> Job:
        queue_length, _, cpu_ghz, _, _, extras, _ = self._readings()
        cqi, link_mbps = self.conditions.channel_of(offer)
        facts = {
            "size_kb": offer.size_kb,
            "complexity": offer.complexity,
            "queue_length": queue_length,
            "cpu_ghz": cpu_ghz,
            "cqi": cqi,
            **(extras or {}),
        }
        cycles, hz = BITS_PER_KB * offer.size_kb * offer.complexity, cpu_ghz * 1e9 / self.conditions.slowdown
        sending_s = 0.0 if link_mbps is None else transfer_s(offer.size_kb, link_mbps)
        if self.preferences.model:
            happy = self.preferences.is_happy(offer.task, facts)
        else:
            expected_s = sending_s + self.queue.wait_s(self.now, hz) + cycles / hz
            happy = self.preferences.judge(offer.task, facts, expected_s, self.now)
        # Proof that the bytes arrived; a handler puts its own output in this place.
        output = hashlib.sha256(offer.payload).hexdigest().encode() if offer.payload else b""
        return Job(
            cycles, self.now, real=self._works_for_real, offer=offer, happy=happy, transfer_s=sending_s, output=output
        )

    def _run_queue(self) -> None:
        self.queue.run_until(self.now)
        while self.queue.finished:
            self._send_result(self.queue.finished.pop(0))

    def _send_result(self, job: Job) -> None:
        assert job.offer
        queue_length = self._readings()[0]
        result = Result(
            node=self.name,
            run=self.run,
            task=job.offer.task,
            attempt=job.offer.attempt,
            queued_s=job.queued_s,
            started_s=job.started_s,
            finished_s=job.finished_s,
            happy=job.happy,
            transfer_s=job.transfer_s,
            error=job.error,
            payload=job.output,
            queue_length=queue_length,
            seq=self.seq,
            energy_j=min(max(0.0, job.energy_j), MAX_AMOUNT),
        )
        del self._accepted[result.task, result.attempt]
        self._answers.add(result, self.now)
        self.pacer.note_answer(queue_length, is_full=False)
        self.link.send(result, job.finished_s)
