"""The task node on a network: it waits for the helpers, drives the core on either clock, and writes the journal."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from toof_shared.protocol import timings
from toof_shared.protocol.entries import Start
from toof_shared.protocol.messages import (
    TOO_LARGE,
    Batch,
    Beacon,
    BeaconState,
    Bit,
    Confirm,
    Control,
    Cursor,
    DownloadChunk,
    Evict,
    Message,
    Offer,
    Result,
    Status,
    Step,
    Submit,
    TaskNodeState,
    UploadAck,
)
from toof_shared.protocol.roster import NAME_TAKEN, Roster
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.scenario import Scenario
from toof_shared.warnings import live
from toof_task.journal.device_policies import DevicePolicies
from toof_task.journal.file import Journal
from toof_task.journal.ledger import Ledger
from toof_task.journal.resume import recover
from toof_task.journal.shipper import Outbox
from toof_task.protocol import reporting
from toof_task.protocol.clocks import LockstepClock, RealClock
from toof_task.protocol.controls import Controls
from toof_task.protocol.core import TaskCore
from toof_task.protocol.device import LocalQueues
from toof_task.protocol.duplicates import DuplicateDetector
from toof_task.protocol.reporting import RateMeter
from toof_task.protocol.state import Change, RunState

SUBSCRIPTIONS = (Status, Bit, Result, Step, Beacon, Control, Submit, Cursor, UploadAck, DownloadChunk)
NAME = "task-node"

_DEVICES_A_SNAPSHOT = 100
_HAS_HANDLER = "has_handler"  # A journal key, set if a helper has a handler that the scenario does not name.
_BEACON_STATES: dict[RunState, BeaconState] = {
    RunState.STARTING: "starting",
    RunState.CANCELLED: "starting",
    RunState.RUNNING: "running",
    RunState.PAUSED: "paused",
    RunState.DRAINING: "draining",
    RunState.STOPPING: "draining",
    RunState.ENDED: "ended",
}


class TaskNode:
    """A `Node`. Each `now` is wall-clock time. Entries are written before the messages that depend on them leave."""

    def __init__(
        self,
        scenario: Scenario,
        journal: Journal,
        make_queues: Callable[[float], LocalQueues],
        *,
        boot: str,
        now: float,
        epoch_s: float,
        version: str,
        wait_s: float,
        earlier: Sequence[Journal] = (),
        max_packet_bytes: int | None = None,
        may_be_saved: bool = False,
        warn: Callable[[str, str], None] = lambda _kind, _text: None,
    ) -> None:
        """`epoch_s` is the calendar time at `now`; `earlier` are past runs that the monitor may not have in full.

        `make_queues` is given the run's time at which the local queues begin.
        """
        self.policies = DevicePolicies(scenario, may_be_saved=may_be_saved)
        ledger = Ledger(scenario, self.policies)
        recover(ledger, journal)
        self.dropped: Counter[str] = Counter()
        self._journal, self._boot, self._version, self._warn = journal, boot, version, warn
        self._started_at, self._epoch_s = now, epoch_s - now
        start_s = self._resumed_s(ledger.time_s, now) if scenario.clock == "real" else ledger.time_s
        self.core = TaskCore(
            scenario, journal.run, ledger, make_queues(start_s), dropped=self.dropped, max_packet_bytes=max_packet_bytes
        )
        self.core.helpers.run_has_handler |= bool(journal.get(_HAS_HANDLER))
        self._warned_no_handler: set[str] = set()
        self.outbox = Outbox(journal, earlier, max_packet_bytes=max_packet_bytes, warn=warn)
        self._roster = Roster()
        self._controls = Controls(self.core)
        self._duplicates = DuplicateDetector(boot, now)
        self._meter = RateMeter()
        self._clock: RealClock | LockstepClock | None = None  # None until the run starts.
        self._wait_s = min(wait_s, timings.REJOIN_S) if journal.last else wait_s
        self._start_by = self._drain_by = self._expected_by = math.inf
        self._wake_at = self._beacon_at = self._snapshot_at = now
        self._tickets_ended = ledger.tickets_ended
        self._first_device = scenario.first_device()

    @property
    def is_on_the_wall_clock(self) -> bool:
        """Whether the run's time is passing by itself."""
        return isinstance(self._clock, RealClock)

    def handle(self, message: Message, now: float) -> list[Message]:
        self._discount_own_pause(now)
        out: list[Message] = []
        if isinstance(message, Status):
            out = self._observe(message, now)
        elif isinstance(message, Bit | Result | Step) and self._clock:
            self._clock.receive(message, now)
        elif isinstance(message, UploadAck | DownloadChunk) and self.is_on_the_wall_clock:
            out = self.core.dispatcher.receive_transfer(message, self.run_time(now))
        elif isinstance(message, Cursor) and self.outbox.has_run(message.run):
            self.outbox.take(message, now)
        elif isinstance(message, Control):
            out = self._control(message, now)
        elif isinstance(message, Submit):
            out = [Confirm(node=NAME, id=message.id, error=self.core.submit(message, self.run_time(now)))]
        elif isinstance(message, Beacon):
            self._duplicates.receive(message, now)
        else:
            self.dropped["stale"] += 1
        if out:  # Otherwise no message depends on the entries yet, so they can be written later.
            self._write()
        self._plan(now)
        return out

    def tick(self, now: float) -> list[Message]:
        self._discount_own_pause(now)
        out: list[Message] = []
        if self.core.state is RunState.STARTING and self._may_start(now):
            self._start(now)
        if self._clock:
            if now >= self._drain_by:
                self.core.abandon("the run was stopped first", self.run_time(now))
            out += self._clock.tick(now)
        if now >= self._beacon_at:
            out = self.announce(now) + out  # First, so that helpers know of the run before its first offer.
        if out or now >= min(self.outbox.wake_at(), self._snapshot_at):
            self._write()
        out += self.outbox.tick(now)
        if now >= self._snapshot_at:
            self._snapshot(now)
        self._plan(now)
        return out

    def too_large(self, message: Message, cause: str, now: float) -> list[Message]:
        if isinstance(message, Offer):
            self.core.fail_too_large(message.task, f"{TOO_LARGE}: {cause}", self.run_time(now))
        elif isinstance(message, Batch) and self.outbox.has_run(message.run):
            self.outbox.too_large(message, cause, now)
        elif isinstance(message, TaskNodeState) and (message.weights or message.groups or message.positions):
            return [replace(message, weights={}, groups={}, positions={})]
        self._plan(now)
        return []

    def wake_at(self) -> float:
        return self._wake_at

    def stop(self, now: float) -> list[Message]:
        """Stops generating tasks, and gives the open tasks a few seconds to finish."""
        self.core.change(Change.STOP, self.run_time(now))
        self._drain_by = min(self._drain_by, now + timings.DRAIN_S)
        return self.tick(now)

    def is_finished(self, now: float) -> bool:
        """True once the monitor has recorded all of an ended run, or a stop has waited long enough for the monitor."""
        if self.core.state is RunState.ENDED:
            is_recorded = self.outbox.is_done and not self.core.entries
            return is_recorded or now >= self._drain_by + timings.HAND_OVER_S
        return self.core.state is RunState.CANCELLED

    def announce(self, now: float) -> list[Message]:
        """The beacon for the helpers, and the working state for the monitor."""
        core, ledger = self.core, self.core.ledger
        self._beacon_at = now + (timings.BEACON_S if self._clock else timings.STARTING_BEACON_S)
        rate_asked = reporting.rate_asked(core)
        self._meter.count(ledger.tasks, now, asked=rate_asked or 0)
        # Even if each device's arrivals are regular, their total varies like a random count.
        is_random = len(core.devices) > 1 or core.devices[self._first_device].scenario.workload.arrivals != "even"
        is_below = self._meter.is_below(rate_asked or 0, is_random=is_random)
        behind = is_below and core.state is RunState.RUNNING
        if behind and rate_asked:
            core.warnings |= live.rate_not_held(self._meter.held, rate_asked)
        without_handler = reporting.without_handler(core)
        untold = [node for node in without_handler if node not in self._warned_no_handler]
        if untold:  # The log suppresses repeats of a key, so each new node gets its own key.
            core.warnings[f"handler {untold[0]}"] = live.lacking_handler(untold)["handler"]
        self._warned_no_handler = set(without_handler)
        while core.warnings:
            self._warn(*core.warnings.popitem())
        beacon = Beacon(
            run=core.run,
            boot=self._boot,
            clock=core.scenario.clock,
            state=_BEACON_STATES[core.state],
            time_s=self.run_time(now),
            uptime_s=now - self._started_at,
            chunk_bytes=core.chunk_bytes,
        )
        state = TaskNodeState(
            beacon=beacon,
            policy=ledger.devices[self._first_device].policy_name,
            policies=self._controls.policy_names,
            rate_asked=rate_asked,
            rate_held=self._meter.held,
            behind=behind,
            backlog=ledger.waiting,
            weights=ledger.policy_of(self._first_device).weights(
                [*self._roster.members, LOCAL], len(core.scenario.features.use)
            ),
            in_ms=self.policies.in_ms(),
            dropped=dict(self.dropped),
            set_aside=reporting.set_aside(core),
            without_handler=without_handler,
            device=self._first_device,
            rate_each=reporting.rate_each(core),
            groups=reporting.group_states(core),
            positions=core.distances.positions(core.present()) if core.distances else {},
        )
        return [beacon, state]

    def _plan(self, now: float) -> None:
        """Computes when the node next has work."""
        if self._tickets_ended < self.core.ledger.tickets_ended:  # A user is waiting for the result.
            self._tickets_ended = self.core.ledger.tickets_ended
            self.outbox.current.send_soon(now)
        clock_at = self._clock.wake_at() if self._clock else math.inf
        self._wake_at = min(self._beacon_at, clock_at, self.outbox.wake_at())
        self._expected_by = max(now, self._wake_at)

    def _discount_own_pause(self, now: float) -> None:
        """While a policy retrains or the process is paused, nothing is received. That is not a helper's silence."""
        late_s = now - self._expected_by
        if late_s > timings.LATE_S:
            self._expected_by = now
            self._roster.discount_pause(late_s, now)
            if self._clock:
                self._clock.discount_pause(late_s, now)

    def run_time(self, now: float) -> float:
        if self._clock:
            return self._clock.run_time(now)
        return self.core.now if self.core.lockstep else self._resumed_s(self.core.now, now)

    def _resumed_s(self, last_s: float, now: float) -> float:
        """The run's time at `now`. It includes the time for which a restarted task node was down."""
        if not self._journal.last:
            return last_s
        return max(last_s, float(self._epoch_s + now - self._journal.get("started_at")))

    def _observe(self, status: Status, now: float) -> list[Message]:
        if status.run not in ("", self.core.run):
            if not self._duplicates.is_other_running(now):
                self._beacon_at = min(self._beacon_at, now + timings.PROMPT_BEACON_S)
        elif reason := self._roster.observe(status, now):
            self.dropped[reason] += 1
            if reason == NAME_TAKEN:
                return [Evict(status.node, status.boot)]
        elif self._clock:
            self._note_handler(status)
            self._clock.receive(status, now)
        return []

    def _note_handler(self, status: Status) -> None:
        if status.has_handler and not self.core.helpers.run_has_handler:
            self.core.helpers.run_has_handler = True
            self._journal.put(_HAS_HANDLER, True)

    def _control(self, request: Control, now: float) -> list[Message]:
        switches = self._controls.switches
        error = self._controls.apply(request, self.run_time(now))
        self._meter.reset()
        if isinstance(self._clock, LockstepClock) and self._controls.switches > switches:
            self._clock.mark_unreproducible("the policy was switched by hand")
        return [*self.announce(now), Confirm(node=NAME, id=request.id, error=error)]

    def _may_start(self, now: float) -> bool:
        self._start_by = min(self._start_by, now + self._wait_s)
        shipper = self.outbox.current
        if self._duplicates.is_other_running(now) or shipper.mismatch_since < math.inf:
            return False
        if now >= self._start_by:
            return True
        if self._journal.last and not shipper.is_answered:
            return False  # Leave the journal unchanged until the monitor has had a chance to refuse it.
        return self._roster.alive(now).keys() >= set(self.core.scenario.helper_names())

    def _start(self, now: float) -> None:
        core = self.core
        restarted = self._journal.last > 0
        if restarted:
            core.restart(self.run_time(now))
        else:
            absent = [node for node in core.scenario.helper_names() if node not in self._roster.members]
            core.warnings |= live.absent_helpers(absent)
            self._journal.put("started_at", self._epoch_s + now)
            core.log(Start.of(core.scenario, version=self._version, started_at=self._epoch_s + now))
            core.change(Change.BEGIN, 0.0)
        if core.lockstep:
            self._clock = LockstepClock(core, self._roster, self._boot)
            if restarted:
                self._clock.mark_unreproducible("the task node was restarted")
        else:
            for status in self._roster.alive(now).values():
                self._note_handler(status)
            self._clock = RealClock(core, self._roster, now)
        self._meter.reset()
        self._beacon_at = now

    def _write(self) -> None:
        if self.core.entries:
            self._journal.append(self.core.entries)
            self.core.entries.clear()

    def _snapshot(self, now: float) -> None:
        # A snapshot holds every device's policy, so with many devices it is taken less often.
        self._snapshot_at = now + timings.SNAPSHOT_S * max(1, len(self.core.devices) / _DEVICES_A_SNAPSHOT)
        snapshot = self.core.ledger.snapshot() if self._clock else None
        if snapshot:
            self._journal.put("snapshot", snapshot)
            self._journal.trim(min(snapshot["needs_from"], self.outbox.current.stored))
