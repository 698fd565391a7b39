"""The task node on a network: it gathers the helpers, drives the core on either clock, and keeps the journal."""

import math
from collections import Counter, deque
from collections.abc import Sequence

from toof_shared.errors import InputError
from toof_shared.limits import HEARTBEAT_S, SILENT_S
from toof_shared.model.scenario import Scenario
from toof_shared.protocol.entries import Start
from toof_shared.protocol.messages import (
    NOT_RUNNING,
    Beacon,
    Bit,
    Confirm,
    Control,
    Cursor,
    Evict,
    Message,
    Result,
    Status,
    Step,
    Submit,
    TaskNodeState,
)
from toof_shared.protocol.roster import NAME_TAKEN, Roster
from toof_task.core import COMPLETE, TaskCore, closing_entries
from toof_task.guarded_policy import policy_for
from toof_task.journal import Journal
from toof_task.ledger import Ledger
from toof_task.lockstep import Conductor
from toof_task.resume import recover
from toof_task.shipper import Shipper

HEARS = (Status, Bit, Result, Step, Beacon, Control, Submit, Cursor)
NAME = "task-node"

_DRAIN_S = 3.0
_HAND_OVER_S = 3.0
_SNAPSHOT_S = 5.0
_RATE_WINDOW = 7  # Beacons.


class TaskNode:
    def __init__(
        self,
        scenario: Scenario,
        journal: Journal,
        *,
        boot: str,
        now: float,
        epoch_s: float,
        version: str,
        wait_s: float,
        earlier: Sequence[Journal] = (),
    ) -> None:
        """`epoch_s` is the calendar time at `now`; `earlier` are past runs that the monitor may not have in full."""
        self.dropped: Counter[str] = Counter()
        self.shippers = {each.run: Shipper(each) for each in (journal, *earlier)}
        self.rate_held = 0.0
        self._ledger = Ledger(scenario, policy_for)
        self._ledger.policy(scenario.policy.name)  # So that a bad one is reported before anything starts.
        recover(self._ledger, journal)
        self._lockstep = scenario.clock == "lockstep"
        self.core = TaskCore(scenario, journal.run, self._ledger, lockstep=self._lockstep, dropped=self.dropped)
        self._scenario, self._journal, self._boot, self._version = scenario, journal, boot, version
        self._born, self._epoch = now, epoch_s - now
        self._expected = scenario.node_names()
        self._absent: list[str] = []
        self._roster = Roster()
        self._conductor: Conductor | None = None
        self._origin: float | None = None
        self._wait_s = min(wait_s, 1.5 * HEARTBEAT_S) if journal.last else wait_s
        self._start_by = self._stop_by = math.inf
        self._rival: tuple[str, float, float] = ("", 0.0, -math.inf)  # Its boot, first heard and last heard.
        self._beacon_at = self._snapshot_at = now
        self._counts: deque[tuple[float, int]] = deque(maxlen=_RATE_WINDOW)

    def handle(self, message: Message, now: float) -> list[Message]:
        out: list[Message] = []
        if isinstance(message, Status):
            out = self._observe(message, now)
        elif isinstance(message, Bit | Result) and self._origin is not None and not self._lockstep:
            self.core.handle(message, self._run_time(now))
        elif isinstance(message, Step) and self._conductor:
            self._conductor.take(message)
        elif isinstance(message, Cursor) and message.run in self.shippers:
            self.shippers[message.run].take(message, now)
        elif isinstance(message, Control):
            out = self._control(message, now)
        elif isinstance(message, Submit):
            error = NOT_RUNNING if self._origin is None else self.core.submit(message, self._run_time(now))
            out = [Confirm(NAME, message.id, error)]
        elif isinstance(message, Beacon):
            self._hear_beacon(message, now)
        else:
            self.dropped["stale"] += 1
        self._write()
        return out

    def tick(self, now: float) -> list[Message]:
        out: list[Message] = []
        if self._origin is None and self._may_start(now):
            self._start(now)
            out += self.announce(now)
        if self._origin is not None:
            if now >= self._stop_by:
                for entry in closing_entries(self._ledger, self._run_time(now), "the run was stopped first"):
                    self.core.log(entry)
            if self._conductor:
                out += self._conductor.tick(now, self._roster.alive(now))
            else:
                out += self.core.tick(self._run_time(now))
            self._write()
        if now >= self._beacon_at:
            out += self.announce(now)
        for shipper in self.shippers.values():
            out += shipper.tick(now)
        if now >= self._snapshot_at:
            self._snapshot(now)
        return out

    def wake_at(self) -> float:
        wake = min(self._beacon_at, *(shipper.wake_at for shipper in self.shippers.values()))
        if self._origin is None:
            return wake
        return min(wake, self._conductor.wake_at() if self._conductor else self._origin + self.core.wake_at())

    def stop(self, now: float) -> list[Message]:
        """Makes no more tasks, and gives those under way a few seconds."""
        self.core.stopping = True
        self._stop_by = min(self._stop_by, now + _DRAIN_S)
        return self.tick(now)

    def is_finished(self, now: float) -> bool:
        """True once the monitor has all of an ended run, or a stop has waited long enough for that."""
        if self._origin is None:
            return self.core.stopping
        delivered = self.shippers[self.core.run].is_done
        return bool(self._ledger.ended) and (delivered or now >= self._stop_by + _HAND_OVER_S)

    def beacon(self, now: float) -> Beacon:
        beacon = Beacon(
            self.core.run, self._boot, self._scenario.clock, "running", self._run_time(now), now - self._born
        )
        if self._origin is None:
            beacon.state = "starting"
        elif self._ledger.ended:
            beacon.state = "ended"
        elif self.core.stopping or self._ledger.generated == self._scenario.tasks:
            beacon.state = "draining"
        elif self._ledger.paused:
            beacon.state = "paused"
        return beacon

    def take_absent(self) -> list[str]:
        """The scenario's helpers that were not there at the start, once."""
        absent, self._absent = self._absent, []
        return absent

    def rate_asked(self) -> float | None:
        return None if self._lockstep or self._scenario.workload.arrivals != "even" else self._ledger.rate

    def is_behind(self, now: float) -> bool:
        """Whether the machine has failed to hold the rate over the last seconds."""
        if not self.rate_asked() or len(self._counts) < _RATE_WINDOW or self.beacon(now).state != "running":
            return False
        return self.rate_held < 0.9 * self._ledger.rate - 1

    def _run_time(self, now: float) -> float:
        if self._origin is not None and not self._lockstep:
            return now - self._origin + 1e-9
        if self._lockstep or not self._journal.last:
            return self.core.now
        # A restarted run's time has gone on without it.
        return max(self.core.now, float(self._epoch + now - self._journal.get("started_at")))

    def _observe(self, status: Status, now: float) -> list[Message]:
        if status.run not in ("", self.core.run):
            if self._rival[2] < now - SILENT_S:
                self._beacon_at = min(self._beacon_at, now + 0.05)  # A helper is waiting to hear of this run.
        elif reason := self._roster.observe(status, now):
            self.dropped[reason] += 1
            if reason == NAME_TAKEN:
                return [Evict(status.node, status.boot)]
        elif self._origin is not None and not self._lockstep:
            self.core.handle(status, self._run_time(now))
        return []

    def _hear_beacon(self, beacon: Beacon, now: float) -> None:
        if beacon.boot == self._boot or beacon.state == "ended" or beacon.uptime_s < now - self._born:
            return
        since = self._rival[1] if self._rival[0] == beacon.boot and now - self._rival[2] < SILENT_S else now
        self._rival = beacon.boot, since, now
        if now - since > SILENT_S:  # A late beacon of this node's own last life would not go on that long.
            raise InputError(f"another task node is already using this broker, for run {beacon.run}")

    def _control(self, request: Control, now: float) -> list[Message]:
        if self._origin is None:
            return [Confirm(NAME, request.id, "the run has not started yet")]
        error = self.core.control(request, self._run_time(now))
        self._counts.clear()
        if self._conductor and request.policy and not error:
            self._conductor.mark_unreproducible("the policy was switched by hand")
        return [*self.announce(now), Confirm(NAME, request.id, error)]

    def _may_start(self, now: float) -> bool:
        self._start_by = min(self._start_by, now + self._wait_s)
        if self.core.stopping or now - self._rival[2] < SILENT_S:
            return False
        return now >= self._start_by or self._roster.alive(now).keys() >= set(self._expected)

    def _start(self, now: float) -> None:
        time_s, restarted = self._run_time(now), self._journal.last > 0
        self._origin = now - time_s
        if not restarted:
            self._absent = [node for node in self._scenario.helper_names() if node not in self._roster.members]
            self._journal.put("started_at", self._epoch + now)
            self.core.log(Start(0.0, self._scenario.resolved(), self._version, self._epoch + now))
        elif self._ledger.ended != COMPLETE:
            self.core.restart(time_s)
        self._counts.clear()
        if self._lockstep:
            self._conductor = Conductor(self.core, self._boot, self._expected)
            if restarted:
                self._conductor.mark_unreproducible("the task node was restarted")
        else:
            for status in self._roster.alive(now).values():
                self.core.handle(status, time_s)

    def announce(self, now: float) -> list[Message]:
        self._beacon_at = now + (0.1 if self._origin is None else HEARTBEAT_S / 2)
        ledger, counts = self._ledger, self._counts
        if not counts or now - counts[-1][0] >= HEARTBEAT_S / 2.1:
            counts.append((now, ledger.tasks))
        if now > counts[0][0] + 0.4:
            self.rate_held = (ledger.tasks - counts[0][1]) / (now - counts[0][0])
        beacon = self.beacon(now)
        weights = ledger.policy(ledger.policy_name).weights(list(self._roster.members))
        insight = TaskNodeState(
            beacon, ledger.policy_name, self.core.policy_names, self.rate_asked(), self.rate_held,
            self.is_behind(now), len(ledger.backlog), weights, dict(self.dropped),
        )  # fmt: skip
        return [beacon, insight]

    def _write(self) -> None:
        if self.core.entries:
            self._journal.append(self.core.entries)
            self.core.entries.clear()

    def _snapshot(self, now: float) -> None:
        self._snapshot_at = now + _SNAPSHOT_S
        if self._origin is not None and (snapshot := self._ledger.snapshot()):
            self._journal.put("snapshot", snapshot)
            self._journal.trim(min(snapshot["needs_from"], self.shippers[self.core.run].stored))
