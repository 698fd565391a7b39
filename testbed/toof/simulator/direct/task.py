"""A task in the direct engine. It writes its row as it goes."""

from enum import Enum, auto

from toof.simulator.direct.node import Device, Node
from toof_helper.model.queue import Job
from toof_shared.limits import MAX_AMOUNT
from toof_shared.model.arrays import Array
from toof_shared.model.latency import is_on_time
from toof_shared.model.task_row import Cause, TaskRow
from toof_shared.scenario.fields import BITS_PER_KB
from toof_task.model import arrivals
from toof_task.model.endings import energy_at_no_node_j
from toof_task.model.radio import Airtime
from toof_task.policies.context import Outcome


class Stage(Enum):
    """Where a task is."""

    BACKLOG = auto()
    UPLOAD = auto()  # Waiting for the radio, or being sent.
    NODE = auto()
    DOWNLOAD = auto()


class Task:
    """From its arrival to its end. Its row sums the parts of its latency over all its offers."""

    # These belong to the current offer.
    node: Node
    decided_s: float
    features: Array
    airtime: Airtime | None = None  # Once its upload has ended.
    job: Job | None = None  # Once its node has accepted it.
    download_s = 0.0
    added_upload_s: float | None = None  # Once its node's answer has come: what a free uplink has added.

    def __init__(self, number: int, now: float, drawn: arrivals.Task, device: Device) -> None:
        self.device, self.arrived_s, self.result_kb = device, now, drawn.result_kb
        self.stage, self.since_s = Stage.BACKLOG, now
        self.uploads_j: float | None = None
        self.row = TaskRow(
            task=number,
            time_s=now,
            size_kb=drawn.size_kb,
            complexity=drawn.complexity,
            deadline_s=drawn.deadline_s,
            device=device.name,
            timeout_s=device.rules.timeout_s,
            backlog_s=0.0,
            radio_wait_s=0.0,
            transfer_s=0.0,
            download_s=0.0,
        )

    def is_at(self, node: Node) -> bool:
        return self.stage is not Stage.BACKLOG and self.node is node

    def note_waited(self, now: float) -> None:
        self.row.backlog_s = (self.row.backlog_s or 0.0) + (now - self.since_s)

    def note_decision(self, node: Node, now: float) -> None:
        self.node, self.decided_s = node, now
        row = self.row
        row.node, row.policy, row.happy, row.stale_s = node.name, self.device.policy.name, None, 0.0
        row.queue_length, row.cpu_ghz, row.cqi = node.queue_length, node.cpu_ghz, node.cqi
        row.link_mbps, row.extras = node.link_mbps, node.extras
        row.offers += 1

    def note_upload(self, airtime: Airtime) -> None:
        """Whether or not it is complete."""
        row, (started_s, ended_s) = self.row, airtime
        self.airtime = airtime
        self.uploads_j = min((self.uploads_j or 0.0) + self.device.rules.sending_j(ended_s - started_s), MAX_AMOUNT)
        row.radio_wait_s = (row.radio_wait_s or 0.0) + (started_s - self.decided_s)
        row.transfer_s = (row.transfer_s or 0.0) + (ended_s - started_s)

    def note_accepted(self, job: Job, *, has_bit: bool) -> None:
        self.stage, self.job = Stage.NODE, job
        self.row.happy = job.happy if has_bit else None

    def return_to_backlog(self, now: float) -> None:
        self.row.download_s = (self.row.download_s or 0.0) + self.download_s
        self.stage, self.since_s = Stage.BACKLOG, now
        self.airtime, self.job, self.download_s = None, None, 0.0

    def finish(self, now: float) -> None:
        """Its node's answer has reached the device: a result, or the news that the node has dropped it."""
        row, job, rules = self.row, self.job, self.device.rules
        assert job
        upload_s, download_s = rules.added_s(job.transfer_s, row.size_kb, 0.0 if job.error else self.result_kb)
        latency_s = min(now - row.time_s + upload_s + download_s, MAX_AMOUNT)
        self.added_upload_s = upload_s
        self.download_s += download_s
        row.transfer_s = (row.transfer_s or 0.0) + upload_s
        if job.error:
            self.lose(rules.end_of_life(row.time_s, row.deadline_s)[1])
        elif rules.is_too_late(row.time_s, row.deadline_s, latency_s):
            self.lose(Cause.DEADLINE)
        else:
            row.outcome, row.reason, row.latency_s = "done", "", latency_s
            self._close()
            row.split_latency(job.queued_s, job.started_s, job.finished_s, now)

    def lose(self, cause: Cause, reason: str = "") -> None:
        row = self.row
        row.outcome, row.cause, row.reason = cause.outcome, cause.value, reason or self.device.rules.reason(cause)
        self._close()
        if self.job is None:
            row.energy_j = row.device_energy_j = energy_at_no_node_j(self.uploads_j, cause)

    def outcome(self, now: float) -> Outcome:
        """What its policy observes of the offer that ends now. An offer is withdrawn if the task has not ended."""
        row, airtime = self.row, self.airtime
        is_withdrawn = row.outcome == "pending"
        added_s = 0.0 if airtime else (self.added_upload_s or 0.0) + self.download_s
        return Outcome(
            now_s=now,
            task=row.task,
            node=self.node.name,
            outcome="withdrawn" if is_withdrawn else "done" if row.outcome == "done" else "failed",
            response_s=now - self.decided_s + added_s,
            cycles=BITS_PER_KB * row.size_kb * row.complexity,
            cpu_ghz=row.cpu_ghz or 0.0,
            happy=row.happy,
            latency_s=row.latency_s,
            wait_s=row.wait_s,
            service_s=row.service_s,
            transfer_s=airtime.ended_s - airtime.started_s if airtime else self.added_upload_s,
            energy_j=row.energy_j,
            device_energy_j=row.device_energy_j,
            on_time=row.on_time,
            device=row.device,
            radio_wait_s=airtime.started_s - self.decided_s if airtime else 0.0,
            cause=row.cause,
            download_s=self.download_s,
            accepted=self.job is not None,
            result_kb=row.result_kb,
        )

    def _close(self) -> None:
        """Fills in what every task has at its end."""
        row, job = self.row, self.job
        row.on_time = is_on_time(row.time_s, row.deadline_s, row.latency_s)
        row.download_s = (row.download_s or 0.0) + self.download_s
        if job:
            row.result_kb = None if job.error else self.result_kb
            row.energy_j, row.device_energy_j = self.device.rules.energies_j(
                self.uploads_j, job.transfer_s, job.spent_j, is_local=self.node is self.device.local
            )
