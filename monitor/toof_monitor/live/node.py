"""The monitor as a node: it receives journals and reports, and tracks which nodes are present."""

import json
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

from pydantic import ValidationError

from toof_monitor.record.recorder import Recorder
from toof_monitor.record.tables import Record
from toof_shared.errors import InputError
from toof_shared.limits import MAX_DEVICES, MAX_MODELS, MAX_NODES
from toof_shared.protocol.entries import Decision, Entry, Start
from toof_shared.protocol.messages import (
    TOO_LARGE,
    Batch,
    Confirm,
    Cursor,
    DeviceError,
    DeviceResult,
    DeviceTask,
    Message,
    Report,
    Status,
    Submit,
    TaskNodeState,
)
from toof_shared.protocol.roster import Roster
from toof_shared.protocol.timings import COMMIT_S, REPEAT_REQUEST_S, SILENT_S
from toof_shared.scenario.features import NAMES
from toof_shared.scenario.fields import LOCAL
from toof_shared.scenario.groups import Groups
from toof_shared.scenario.recorded import RecordedScenario

SUBSCRIPTIONS = (Status, Report, Confirm, TaskNodeState, Batch)

_MODELS_A_NODE = 256
_OPEN_RUNS = 8


class MonitorNode:
    """A `Node`, with a recorder for each run that it receives entries of."""

    def __init__(self, open_record: Callable[[str], Record], *, records_earlier_runs: bool = True) -> None:
        """Turn `records_earlier_runs` off if there is only one folder, which the current run needs."""
        self.dropped: Counter[str] = Counter()
        self.roster = Roster()
        self.reports: dict[str, Report] = {}
        self.task_node: TaskNodeState | None = None
        self.task_node_at = 0.0
        self.on_confirm: Callable[[Confirm], None] = lambda _: None
        self.on_device_task: Callable[[DeviceTask], None] = lambda _: None
        self.on_ticket: list[Callable[[str], None]] = []  # Each is called when a submitted task has ended.
        self._open_record = open_record
        self._records_earlier_runs = records_earlier_runs
        self._recorders: dict[str, Recorder] = {}
        self._models: dict[str, dict[str, list[float]]] = {}
        self._misses: Counter[tuple[str, str]] = Counter()  # By node and model: batches that waited for its weights.
        self._reported_at: dict[str, float] = {}
        self._commit_at = 0.0

    @property
    def recorder(self) -> Recorder | None:
        """The recorder of the current run."""
        return self._recorders.get(self.task_node.beacon.run) if self.task_node else None

    @property
    def record(self) -> Record | None:
        return self.recorder.record if self.recorder else None

    @property
    def groups(self) -> Groups:
        return self.recorder.figures.by_group.groups if self.recorder else Groups()

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.recorder.scenario.features.use if self.recorder and self.recorder.scenario else NAMES

    def ticket(self, ticket: str) -> tuple[dict[str, Any], bytes] | None:
        """What is known of a submitted task of this run, and its result."""
        query = "SELECT answer, payload FROM tickets WHERE ticket = ?"
        row = self.record.db.execute(query, (ticket,)).fetchone() if self.record else None
        return (json.loads(row[0]), row[1]) if row else None

    def run_time(self, now: float) -> float:
        """The run's time. On the real clock it goes on while the task node is silent."""
        if self.task_node is None or self.recorder is None:
            return 0.0
        if self.task_node.beacon.clock == "lockstep":  # Its time jumps, so the beacon may be far from the record.
            return float(self.recorder.figures.about.get("span_s", 0.0))
        return self.task_node.beacon.time_s + now - self.task_node_at

    def is_reachable(self, node: str, now: float) -> bool:
        """Reports bypass an injected link fault, so a node that such a fault has silenced can still be reset."""
        member = self.roster.members.get(node)
        if member is None or member.state(now) in ("left", "lost"):
            return False
        return member.is_alive(now) or now - self._reported_at.get(node, -math.inf) <= SILENT_S

    def handle(self, message: Message, now: float) -> list[Message]:
        if isinstance(message, Status):
            if reason := self.roster.observe(message, now):
                self.dropped[reason] += 1
        elif isinstance(message, Batch):
            return self._take(message)
        elif isinstance(message, Report):
            self._handle_report(message, now)
        elif isinstance(message, TaskNodeState):
            self._handle_task_node_state(message, now)
        elif isinstance(message, Confirm):
            self.on_confirm(message)
        elif isinstance(message, DeviceTask):
            self.on_device_task(message)
        return []

    def tick(self, now: float) -> list[Message]:
        if now >= self._commit_at:
            self._commit_at = now + COMMIT_S
            self.commit()
        return []

    def too_large(self, message: Message, cause: str, now: float) -> list[Message]:
        if isinstance(message, Submit):
            self.on_confirm(Confirm(node="task-node", id=message.id, error=f"{TOO_LARGE}: {cause}"))
        elif isinstance(message, DeviceResult):
            return [
                DeviceError(device=message.device, id=message.id, payload=f"its result cannot pass: {cause}".encode())
            ]
        return []

    def wake_at(self) -> float:
        return self._commit_at

    def commit(self) -> None:
        """Writes all that has been received to disk."""
        for recorder in self._recorders.values():
            if recorder.stored < recorder.next or (recorder.record and recorder.record.has_pending_rows):
                recorder.commit()

    def close(self) -> None:
        for run in list(self._recorders):
            self._close(run)

    def _close(self, run: str) -> None:
        recorder = self._recorders.pop(run)
        assert recorder.record
        recorder.record.close()

    def _handle_task_node_state(self, task_node: TaskNodeState, now: float) -> None:
        run, known = task_node.beacon.run, self.task_node
        if known and known.beacon.run != run and known.beacon.state != "ended" and now - self.task_node_at < SILENT_S:
            return  # From a second task node, which is about to find out and stop.
        self.task_node, self.task_node_at = task_node, now
        if task_node.beacon.state != "starting":
            self._recorder(run)

    def _handle_report(self, report: Report, now: float) -> None:
        member = self.roster.members.get(report.node)
        if len(self.reports) >= MAX_NODES and report.node not in self.reports:
            for gone in self.reports.keys() - self.roster.members.keys():
                del self.reports[gone], self._models[gone], self._reported_at[gone]
            if member is None:
                self.dropped["too many nodes"] += 1
                return
        models = self._models.get(report.node, {}) | report.models
        kept = 2 * MAX_MODELS if report.node == LOCAL else _MODELS_A_NODE
        self._models[report.node] = dict(list(models.items())[-kept:])
        known = self.reports.get(report.node)
        self.reports[report.node] = report
        self._reported_at[report.node] = now
        recorder = self._recorders.get(report.run)
        if recorder and (known is None or (known.run, known.injections) != (report.run, report.injections)):
            recorder.note_injections(report)

    def _recorder(self, run: str) -> Recorder:
        if run not in self._recorders:
            if len(self._recorders) >= _OPEN_RUNS:
                self.commit()
                self._close(next(name for name, each in self._recorders.items() if each is not self.recorder))
            recorder = Recorder(run, self._open_record(run), lambda node, model: self._models.get(node, {}).get(model))
            recorder.on_end = lambda row, _: self._notify_ticket(row.ticket)
            self._recorders[run] = recorder
            for report in self.reports.values():
                if report.run == run:
                    recorder.note_injections(report)
        return self._recorders[run]

    def _notify_ticket(self, ticket: str) -> None:
        if ticket:
            for listener in self.on_ticket:
                listener(ticket)

    def _take(self, batch: Batch) -> list[Message]:
        is_current = self.task_node is not None and self.task_node.beacon.run == batch.run
        if not (is_current or self._records_earlier_runs or batch.run in self._recorders):
            return []
        try:
            recorder = self._recorder(batch.run)
        except InputError:  # For the run going on, `_handle_task_node_state` reports this and stops.
            self.dropped["unrecordable"] += 1
            return []
        if batch.first <= recorder.next:
            ready: list[Entry] = []
            scenario = recorder.scenario
            for seq, entry in enumerate(batch.entries[recorder.next - batch.first :], recorder.next):
                if isinstance(entry, Start):
                    scenario = _scenario_of(entry)
                if scenario is None or not _is_valid(entry, seq, scenario):
                    self.dropped["malformed"] += 1
                    break
                if isinstance(entry, Decision) and self._awaits_weights(recorder, entry):
                    break
                ready.append(entry)
            recorder.apply(ready)
        if recorder.figures.about.get("ended") and recorder.stored < recorder.next:
            recorder.commit()
        return [Cursor(run=batch.run, next=recorder.next, stored=recorder.stored)]

    def _awaits_weights(self, recorder: Recorder, decision: Decision) -> bool:
        """A restarted monitor waits briefly for the helpers' weights, so that it can score the decisions it missed."""
        if recorder.referee.weights(decision):
            return False
        missing = [key for key in zip(decision.nodes, decision.models, strict=True) if key[1]]
        missing = [key for key in missing if recorder.weights(*key) is None]
        if len(self._misses) > 2 * (MAX_NODES + MAX_DEVICES):
            self._misses.clear()
        self._misses.update(missing)
        # The wait is counted in batches, not seconds: a slow policy blocks both the batches and the reports of `local`.
        return any(self._misses[key] <= SILENT_S / REPEAT_REQUEST_S for key in missing)


def _scenario_of(start: Start) -> RecordedScenario | None:
    try:
        return RecordedScenario.model_validate(start.scenario)
    except ValidationError:
        return None


def _is_valid(entry: Entry, seq: int, scenario: RecordedScenario) -> bool:
    if isinstance(entry, Start) != (seq == 1):
        return False
    return not isinstance(entry, Decision) or entry.is_consistent(len(scenario.features.use))
