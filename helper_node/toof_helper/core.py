"""One helper in one run. Every time here is the run's; there is no socket and no clock."""

import hashlib
import math
from collections import Counter

from toof_helper.answers import Answers
from toof_helper.fifo import BITS_PER_KB, Fifo, Job
from toof_helper.injections import Injections
from toof_helper.preferences import Preferences
from toof_helper.radio import Lane, transfer_s
from toof_shared.limits import HEARTBEAT_S, MAX_INJECTIONS
from toof_shared.model.draws import Draws
from toof_shared.model.fields import LOCAL
from toof_shared.model.scenario import Scenario
from toof_shared.model.signal_specs import SignalSpec
from toof_shared.model.signals import Replay, Signal, make_signal
from toof_shared.protocol.messages import Bit, Inject, Offer, Report, Reset, Result, Status

Said = Status | Bit | Result

_HEARTBEAT_DUE_S = HEARTBEAT_S - 1e-9
_BORROWED_STATUSES = 3


class HelperCore:
    def __init__(
        self,
        scenario: Scenario,
        name: str,
        *,
        run: str,
        boot: str,
        lockstep: bool,
        start_s: float = 0.0,
        dropped: Counter[str] | None = None,
    ) -> None:
        def signal(spec: SignalSpec, quantity: str) -> Signal | Replay:
            return make_signal(spec, scenario.seed, name, quantity, scenario.slot_s, start_s)

        spec = scenario.node(name)
        self.name, self.run, self.boot = name, run, boot
        self.now = start_s
        self.seq = 0
        self.dropped: Counter[str] = Counter() if dropped is None else dropped
        self.has_news = True  # Whether the monitor needs a new report.
        # Lockstep has no wall clock to do real work by, so there it is modelled, as in the simulator.
        computes = scenario.work == "cpu" and not lockstep
        self.works_for_real = computes or bool(spec.handler and not lockstep)
        self.efficiency = 1.0  # Its measured speed, as a share of the speed it is set to.
        self.queue = Fifo(scenario, name, own_are_real=computes)
        self.preferences = Preferences(scenario, name, start_s)
        self._lockstep = lockstep
        self._bandwidth_mhz = math.inf if name == LOCAL else scenario.bandwidth_mhz
        self._cpu, self._cqi = signal(spec.cpu_ghz, "cpu_ghz"), signal(spec.cqi, "cqi")
        self._load = signal(spec.load, "load")
        self._shown_queue = None if spec.queue_length is None else signal(spec.queue_length, "queue_length")
        self._injections = Injections(scenario, name, start_s)
        self._overrides: dict[str, float] = {}
        self._inbound: Lane[Offer] = Lane(Draws(scenario.seed, name, "link in"), self.dropped)
        self._outbound: Lane[Said] = Lane(Draws(scenario.seed, name, "link out"), self.dropped)
        self._out: list[Said] = []
        self._accepted: dict[tuple[int, int], bool] = {}  # The bit of each offer in the queue.
        self._answers = Answers(scenario.timeout_s)
        self._status_gap_s = 0.0 if lockstep else 1 / scenario.status_hz
        self._said_s = self._paid_s = -math.inf
        self._told_length = 0
        self._said: tuple[int, int, float, int, float] | None = None
        self._injections_at_s = self._change_at_s = start_s
        self._follow_injections(start_s)
        self._follow_signals(start_s)

    def take(self, offer: Offer, now: float) -> list[Said]:
        self._advance(now)
        if self._inbound.shaped:
            self._inbound.put(offer, self.now)
            self._change_at_s = min(self._change_at_s, self._inbound.next_s)
            self._advance(now)
        else:
            self._receive(offer, self.now)
        return self._collect()

    def tick(self, now: float) -> list[Said]:
        if self.now <= now < self._change_at_s and now < self.queue.next_event_s and not self.queue.finished:
            self.now = now  # Most ticks find nothing due.
        else:
            self._advance(now)
            now = self.now
        state = self._state()
        if (
            state != self._said and (self._lockstep or now >= self._may_say_at(state) - 1e-9)
        ) or now - self._said_s >= _HEARTBEAT_DUE_S:
            self._said, self._said_s = state, now
            if not self._lockstep:
                self._told_length, self._paid_s = state[0], max(self._paid_s, now) + self._status_gap_s
            if not (self._out or self._outbound.shaped or self._outbound.next_s <= now):
                return [self._status(state)]
            self._say(self._status(state), now)
        return self._collect()

    def wake_at(self) -> float:
        state = self._state()
        queue_s = min(self.queue.next_event_s, self._shown_queue.until if self._shown_queue else math.inf)
        other_s = self.now if state != self._said else min(self._change_at_s, self._cqi.until)
        status_s = min(
            max(queue_s, self._paid_s - _BORROWED_STATUSES * self._status_gap_s),
            max(other_s, self._may_say_at(state)),
            self._said_s + HEARTBEAT_S,
        )
        # With no offloaded task here, the queue's events matter only to the next status.
        result_s = (
            min(self.queue.next_event_s, self._change_at_s) if self._accepted or self.works_for_real else math.inf
        )
        return min(status_s, result_s, self._injections_at_s, self._inbound.next_s, self._outbound.next_s)

    def apply(self, request: Inject | Reset, now: float) -> str:
        """Carries out a request, or says why not."""
        self._advance(now)
        known = {applied.id for applied in self._injections.recent()}
        if isinstance(request, Reset):
            if request.injection is not None and request.injection not in known:
                return f"{self.name} has no injection {request.injection!r}"
            self._injections.cancel(request.injection, self.now)
        elif request.id in known:
            self.dropped["duplicate"] += 1
        elif request.injection.preferences and not self.preferences.model:
            return f"{self.name} does not follow the logit model, so it has no weights to change"
        elif len(self._injections.active) >= MAX_INJECTIONS:
            return f"{self.name} has {MAX_INJECTIONS} active injections, which is the limit; reset it first"
        else:
            self._injections.add(request.id, request.injection, self.now)
        self._follow_injections(self.now)
        self._follow_signals(self.now)
        return ""

    def finish(self, job: Job, now: float) -> None:
        """A worker has done this job, unless the queue was dropped meanwhile."""
        self._advance(now)
        if self.queue.jobs and self.queue.jobs[0] is job:
            self.queue.finish(self.now)

    def status(self) -> Status:
        return self._status(self._state())

    def report(self) -> Report:
        self.has_news = False
        dropped = {**self.dropped, "own tasks of a full node": self.queue.own_refused}
        return Report(
            self.name, self.boot, self.run, self.now, self.preferences.model, dict(self.preferences.models),
            self._injections.recent(), {reason: count for reason, count in dropped.items() if count},
        )  # fmt: skip

    def _may_say_at(self, state: tuple[int, int, float, int, float]) -> float:
        """Statuses average `status_hz`. A change of the queue, which decisions feed back into, may go out early."""
        return self._paid_s - (state[0] != self._told_length) * _BORROWED_STATUSES * self._status_gap_s

    def _state(self) -> tuple[int, int, float, int, float]:
        """Queue length, room, CPU, CQI and load."""
        length = len(self.queue.jobs)
        shown = int(self._shown_queue.at(self.now)) if self._shown_queue else length
        cqi = self._cqi.at(self.now)
        if self._overrides:
            cqi = self._overrides.get("cqi", cqi)
        return shown, self.queue.capacity - length, self.cpu_ghz * self.efficiency, int(cqi), self._load_now

    def _status(self, state: tuple[int, int, float, int, float]) -> Status:
        self.seq += 1
        length, room, cpu_ghz, cqi, load = state
        return Status(
            self.name, self.boot, self.seq, length, room, cpu_ghz, cqi, load, "offline" if self._offline else "online",
            self.preferences.model, self.run,
        )  # fmt: skip

    def _advance(self, now: float) -> None:
        queue = self.queue
        while self._change_at_s <= now:
            at = self.now = max(self._change_at_s, self.now)
            self._run_queue(at)
            if self._injections_at_s <= at:
                self._follow_injections(at)
            self._follow_signals(at)
            if self._inbound.next_s <= at:
                self._receive(self._inbound.pop(), at)
                self._follow_signals(at)
        if now > self.now:
            self.now = now
        if queue.next_event_s <= now or queue.finished:
            self._run_queue(now)

    def _follow_signals(self, now: float) -> None:
        nominal_ghz = self._cpu.at(now)
        self.cpu_ghz = self._overrides.get("cpu_ghz", nominal_ghz)
        self._load_now = self._overrides.get("load", self._load.at(now))
        self.queue.set_rates(now, self.cpu_ghz, 0.0 if self._offline else self._load_now * nominal_ghz)
        self._change_at_s = min(self._cpu.until, self._load.until, self._injections_at_s, self._inbound.next_s)

    def _follow_injections(self, now: float) -> None:
        started = self._injections.advance(now)
        self._injections_at_s = self._injections.next_change_s()
        self._overrides = overrides = self._injections.overrides()
        self._offline = "offline" in overrides
        self.preferences.follow(self._injections.ruling("preferences"))
        for lane in (self._inbound, self._outbound):
            lane.shape(overrides.get("delay_s", 0), overrides.get("jitter_s", 0), overrides.get("loss", 0))
        for applied in started:
            for _ in range(applied.injection.burst or 0):
                self.queue.add_own(now)
        if self._offline:
            self.queue.clear()
            self._accepted.clear()
        self.has_news = True
        self._said, self._said_s = None, -math.inf

    def _receive(self, offer: Offer, now: float) -> None:
        if self._offline:
            return
        key = offer.task, offer.attempt
        if answer := self._answers.find(key):
            self._say(answer, now)
            return
        length, room, cpu_ghz, cqi, _ = self._state()
        happy = self._accepted.get(key)
        if happy is None and room:
            features, hz = (offer.size_kb, offer.complexity, length, cpu_ghz, cqi), cpu_ghz * 1e9
            cycles = BITS_PER_KB * offer.size_kb * offer.complexity
            sending_s = transfer_s(offer.size_kb, cqi, self._bandwidth_mhz)
            if self.preferences.model:
                happy = self.preferences.is_happy(offer.task, features)
            else:
                happy = self.preferences.judge(
                    offer.task, features, sending_s + self.queue.work_s(now, hz) + cycles / hz, now
                )
            # Proof that the bytes arrived; a handler puts its own output in this place.
            output = hashlib.sha256(offer.payload).hexdigest().encode() if offer.payload else b""
            self.queue.add(Job(cycles, now, offer, happy, sending_s, output=output, real=self.works_for_real))
            self._accepted[key] = happy
            room -= 1
        bit = Bit(self.name, self.run, *key, happy, room, self._fresh_length())
        if happy is None:
            self._answers.add(bit, now)
        self._say(bit, now)
        self._said = None  # The bit told of the room, so the next status is news even if it equals the last.

    def _fresh_length(self) -> int | None:
        """None in lockstep, where the status is never stale."""
        if self._lockstep:
            return None
        self._said, self._told_length = None, self._state()[0]
        return self._told_length

    def _run_queue(self, now: float) -> None:
        self.queue.run_until(now)
        for job in self.queue.finished:
            assert job.offer
            key = job.offer.task, job.offer.attempt
            result = Result(
                self.name, self.run, *key, job.queued_s, job.started_s, job.finished_s,
                job.happy, job.transfer_s, 0.0, job.error, job.output, self._fresh_length(),
            )  # fmt: skip
            del self._accepted[key]
            self._answers.add(result, now)
            self._say(result, job.finished_s)
        self.queue.finished.clear()

    def _say(self, message: Said, now: float) -> None:
        if self._outbound.shaped or (self._lockstep and type(message) is Result):
            self._outbound.put(message, now)
        else:
            self._out.append(message)

    def _collect(self) -> list[Said]:
        out, self._out = self._out, []
        while (due_s := self._outbound.next_s) <= self.now:
            message = self._outbound.pop()
            if self._lockstep and type(message) is Result:
                message.held_s = self.now - due_s
            out.append(message)
        return out
