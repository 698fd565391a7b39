"""What the monitor gathers of one task, from its arrival to its outcome."""

from dataclasses import dataclass
from typing import NamedTuple

from toof_shared.model.latency import is_on_time, rounding_s
from toof_shared.protocol.entries import Decision, TaskEnd, Upload, Withdrawal
from toof_shared.scenario.fields import ONLY_DEVICE


class Parts(NamedTuple):
    """The parts of a task's latency, as in `PARTS`. A lost task has only the first three."""

    backlog_s: float | None = None
    radio_wait_s: float | None = None
    transfer_s: float | None = None
    wait_s: float | None = None
    service_s: float | None = None
    other_s: float | None = None


@dataclass(slots=True)
class TaskFacts:
    """A task's last offer and that offer's bit, and the time that the task has spent on the device over all offers."""

    ticket: str = ""
    node: str = ""
    queue_length: int = 0
    stale_s: float = 0.0
    regret: float | None = None
    p_best: float = 0.0
    p_random: float = 0.0
    happy: bool | None = None
    deadline_s: float | None = None
    arrival_s: float | None = None  # None if a monitor before format 3 saw it arrive.
    size_kb: float = 0.0
    waiting_since_s: float | None = None  # While it is in the backlog.
    decided_s: float = 0.0
    backlog_s: float = 0.0
    radio_wait_s: float = 0.0
    airtime_s: float = 0.0
    spared_s: float = 0.0  # The wait for the radio that a free uplink has spared it.
    device: str = ONLY_DEVICE

    def is_on_time(self, latency_s: float | None) -> bool | None:
        return is_on_time(self.arrival_s or 0.0, self.deadline_s, latency_s)

    def note_decision(self, decision: Decision) -> None:
        self._leave_backlog(decision.time_s)
        self.node, self.happy, self.decided_s = decision.node, None, decision.time_s
        self.queue_length, self.stale_s = decision.queue_length, decision.stale_s

    def note_upload(self, upload: Upload) -> None:
        self.radio_wait_s += max(0.0, upload.started_s - self.decided_s)
        self.airtime_s += max(0.0, upload.ended_s - upload.started_s)

    def note_withdrawal(self, withdrawal: Withdrawal) -> None:
        self._add_real_transfers(withdrawal)
        self.waiting_since_s = withdrawal.time_s

    def note_outcome(self, end: TaskEnd) -> Parts:
        """Returns the parts of the task's latency."""
        if self.arrival_s is None:
            return Parts()
        self._leave_backlog(end.time_s)
        self._add_real_transfers(end)
        on_the_device = self.backlog_s, self.radio_wait_s, self.airtime_s + (end.transfer_s or 0.0)
        if end.latency_s is None or end.queued_s is None or end.started_s is None or end.finished_s is None:
            return Parts(*on_the_device)
        wait_s, service_s = max(0.0, end.started_s - end.queued_s), max(0.0, end.finished_s - end.started_s)
        other_s = end.latency_s - sum(on_the_device) - wait_s - service_s
        if other_s <= rounding_s(end.time_s):
            other_s = 0.0
        return Parts(*on_the_device, wait_s=wait_s, service_s=service_s, other_s=other_s)

    def _add_real_transfers(self, end: TaskEnd | Withdrawal) -> None:
        self.radio_wait_s += end.upload_wait_s
        self.airtime_s += end.upload_s + end.download_s

    def _leave_backlog(self, now: float) -> None:
        if self.waiting_since_s is not None:
            self.backlog_s += now - self.waiting_since_s
            self.waiting_since_s = None
