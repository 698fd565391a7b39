"""Builds each task's row from the journal's entries."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from toof_shared.model.latency import is_on_time
from toof_shared.model.task_row import Cause, TaskRow
from toof_shared.protocol.entries import Arrival, Decision, LateEnergy, TaskEnd, Upload, Withdrawal
from toof_shared.protocol.timings import ENERGY_REPORT_S


@dataclass(slots=True)
class RowBuilder:
    """An open task's row, and the time that the task has spent on its device over all its offers."""

    row: TaskRow
    waiting_since_s: float | None = None  # While it is in the backlog.
    decided_s: float = 0.0
    backlog_s: float = 0.0
    radio_wait_s: float = 0.0
    airtime_s: float = 0.0
    download_s: float = 0.0
    has_parts: bool = True  # False if its arrival was missed, or was recorded before format 3.

    @classmethod
    def begin(cls, arrival: Arrival) -> "RowBuilder":
        row = TaskRow(
            task=arrival.task,
            time_s=arrival.time_s,
            size_kb=arrival.size_kb,
            complexity=arrival.complexity,
            deadline_s=arrival.deadline_s,
            device=arrival.device,
            ticket=arrival.ticket,
        )
        return cls(row, waiting_since_s=arrival.time_s)

    @classmethod
    def load(cls, task: int, saved: dict[str, Any]) -> "RowBuilder":
        """Before version 0.4.0, a record held the fields of the row and of the builder side by side."""
        if "row" in saved:
            return cls(TaskRow(**saved.pop("row")), **saved)
        own = {name: saved.pop(name) for name in cls.__slots__ if name in saved}
        arrival_s = saved.pop("arrival_s", None)
        if not saved.get("node"):
            saved |= dict.fromkeys(["node", "queue_length", "stale_s"])
        if saved.get("regret") is None:
            saved |= dict.fromkeys(["p_best", "p_random"])
        return cls(TaskRow(task=task, time_s=arrival_s or 0.0, **saved), has_parts=arrival_s is not None, **own)

    def note_decision(self, decision: Decision) -> None:
        self._leave_backlog(decision.time_s)
        self.decided_s = decision.time_s
        row = self.row
        row.node, row.offers, row.policy, row.happy = decision.node, decision.attempt, decision.policy, None
        row.queue_length, row.cpu_ghz, row.cqi = decision.queue_length, decision.cpu_ghz, decision.cqi
        row.link_mbps, row.extras, row.stale_s = decision.link_mbps, decision.extras, decision.stale_s

    def note_upload(self, upload: Upload) -> None:
        self.radio_wait_s += max(0.0, upload.started_s - self.decided_s)
        self.airtime_s += max(0.0, upload.ended_s - upload.started_s)

    def note_withdrawal(self, withdrawal: Withdrawal) -> None:
        self._add_transfers(withdrawal)
        self.waiting_since_s = withdrawal.time_s

    def finish(self, end: TaskEnd) -> TaskRow:
        row = self.row
        row.outcome, row.reason, row.cause, row.latency_s = end.outcome, end.reason, end.cause or None, end.latency_s
        row.energy_j, row.device_energy_j, row.result_kb = end.energy_j, end.device_energy_j, end.result_kb
        row.on_time = is_on_time(row.time_s, row.deadline_s, end.latency_s)
        if self.has_parts:
            self._set_parts(end)
        return row

    def _set_parts(self, end: TaskEnd) -> None:
        self._leave_backlog(end.time_s)
        self._add_transfers(end)
        row = self.row
        row.backlog_s, row.radio_wait_s, row.download_s = self.backlog_s, self.radio_wait_s, self.download_s
        row.transfer_s = self.airtime_s + (end.transfer_s or 0.0)
        if end.latency_s is None or end.queued_s is None or end.started_s is None or end.finished_s is None:
            return
        row.split_latency(end.queued_s, end.started_s, end.finished_s, end.time_s)

    def _add_transfers(self, end: TaskEnd | Withdrawal) -> None:
        self.radio_wait_s += end.upload_wait_s
        self.airtime_s += end.upload_s
        self.download_s += end.download_s + end.modelled_download_s

    def _leave_backlog(self, now: float) -> None:
        if self.waiting_since_s is not None:
            self.backlog_s += now - self.waiting_since_s
            self.waiting_since_s = None


class CompleteRows:
    """Passes on each row as the export will have it. A dropped task's energy may be reported after its end."""

    def __init__(self, take: Callable[[TaskRow], None]) -> None:
        self._take = take
        self._waiting: OrderedDict[int, tuple[TaskRow, float]] = OrderedDict()  # Each with the time of its end.

    def add(self, row: TaskRow, ended_s: float) -> None:
        if row.cause in (Cause.DEADLINE, Cause.TIMEOUT) and row.energy_j is None:
            self._waiting[row.task] = row, ended_s
        else:
            self._take(row)
        if self._waiting:
            self.release(ended_before_s=ended_s - 2 * ENERGY_REPORT_S)

    def add_late_energy(self, late: LateEnergy) -> None:
        if late.task in self._waiting:
            row, _ = self._waiting.pop(late.task)
            row.energy_j = late.energy_j
            if row.device_energy_j is None:
                row.device_energy_j = late.device_energy_j
            self._take(row)

    def release(self, ended_before_s: float) -> None:
        """Gives up on the energy of these tasks."""
        while self._waiting and next(iter(self._waiting.values()))[1] < ended_before_s:
            self._take(self._waiting.popitem(last=False)[1][0])
