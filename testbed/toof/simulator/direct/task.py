"""A task in the direct engine, the row that it leaves, and what its policy observes of each offer."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING

from toof_helper.model.queue import Job
from toof_shared.limits import capped
from toof_shared.model.arrays import Array
from toof_shared.model.latency import is_on_time
from toof_shared.model.task_row import Cause, TaskRow
from toof_shared.scenario.fields import BITS_PER_KB
from toof_task.model.endings import energy_at_no_node_j
from toof_task.policies.context import Outcome

if TYPE_CHECKING:
    from toof.simulator.direct.node import Device, Node


class Stage(Enum):
    """Where a task is."""

    BACKLOG = auto()
    UPLOAD = auto()  # Waiting for the radio, or being sent.
    NODE = auto()
    DOWNLOAD = auto()


@dataclass(slots=True)
class Offer:
    """One attempt to have a task run, from its decision on."""

    node: Node
    decided_s: float
    features: Array | None = None  # Kept for a policy that learns from the bit.
    radio_wait_s: float = 0.0
    airtime_s: float | None = None  # Once its upload has ended, complete or not.
    job: Job | None = None  # Once its node has accepted it.
    added_upload_s: float | None = None  # Once its node has answered: what a free uplink adds for sending.
    download_s: float = 0.0


@dataclass(slots=True)
class Task:
    """From its arrival to its end."""

    row: TaskRow
    device: Device
    result_kb: float
    features: bytes  # The task's own part of each row of features.
    arrived_s: float
    stage: Stage = Stage.BACKLOG
    since_s: float = 0.0  # When it last entered the backlog, or began its download.
    # These are sums over all its offers.
    backlog_s: float = 0.0
    radio_wait_s: float = 0.0
    transfer_s: float = 0.0
    download_s: float = 0.0
    uploads_j: float | None = None
    offer: Offer = field(init=False)  # Its latest.

    def decide(self, node: Node, now: float) -> Offer:
        row = self.row
        row.node, row.policy, row.happy, row.stale_s = node.name, self.device.policy.name, None, 0.0
        row.queue_length, row.cpu_ghz, row.cqi = node.queue_length, node.cpu_ghz, node.cqi
        row.link_mbps, row.extras = node.link_mbps, node.extras
        row.offers += 1
        self.offer = Offer(node, now)
        return self.offer

    def note_upload(self, started_s: float, ended_s: float) -> None:
        offer = self.offer
        offer.radio_wait_s, offer.airtime_s = started_s - offer.decided_s, ended_s - started_s
        self.radio_wait_s += offer.radio_wait_s
        self.transfer_s += offer.airtime_s
        self.uploads_j = self.device.rules.with_upload_j(self.uploads_j, offer.airtime_s)

    def note_download(self, seconds: float) -> None:
        self.offer.download_s = seconds
        self.download_s += seconds

    def finish(self, job: Job, now: float) -> None:
        """Its node's answer has reached the device: a result, or the news that the node has dropped it."""
        row, rules = self.row, self.device.rules
        upload_s, download_s = rules.added_s(job.transfer_s, row.size_kb, 0.0 if job.error else self.result_kb)
        self.offer.added_upload_s = upload_s
        self.transfer_s += upload_s
        if download_s:
            self.note_download(download_s)
        latency_s = capped(now - self.arrived_s + upload_s + download_s)
        if job.error:
            _, cause = rules.end_of_life(self.arrived_s, row.deadline_s)
            return self.lose(cause)
        row.on_time = is_on_time(self.arrived_s, row.deadline_s, latency_s)
        if rules.drops_late and row.on_time is False:
            return self.lose(Cause.DEADLINE)
        row.outcome, row.reason, row.latency_s = "done", "", latency_s
        self._close(job)
        row.split_latency(job.queued_s, job.started_s, job.finished_s, now)

    def lose(self, cause: Cause, reason: str = "") -> None:
        """`reason` replaces the cause's usual words."""
        row = self.row
        row.outcome, row.cause, row.reason = cause.outcome, cause.value, reason or self.device.rules.reason(cause)
        row.on_time = is_on_time(self.arrived_s, row.deadline_s, None)
        row.energy_j = row.device_energy_j = energy_at_no_node_j(self.uploads_j, cause)
        self._close(None if self.stage is Stage.BACKLOG else self.offer.job)

    def outcome(self, now: float) -> Outcome:
        """Of the offer that ends now. It was withdrawn if the task has not ended with it."""
        row, offer = self.row, self.offer
        by_radio = offer.airtime_s is not None
        added_s = 0.0 if by_radio else (offer.added_upload_s or 0.0) + offer.download_s
        return Outcome(
            now_s=now,
            task=row.task,
            node=offer.node.name,
            outcome="withdrawn" if row.outcome == "pending" else "done" if row.outcome == "done" else "failed",
            response_s=now - offer.decided_s + added_s,
            cycles=BITS_PER_KB * row.size_kb * row.complexity,
            cpu_ghz=row.cpu_ghz or 0.0,
            happy=row.happy,
            latency_s=row.latency_s,
            wait_s=row.wait_s,
            service_s=row.service_s,
            transfer_s=offer.airtime_s if by_radio else offer.added_upload_s,
            energy_j=row.energy_j,
            device_energy_j=row.device_energy_j,
            on_time=row.on_time,
            device=row.device,
            radio_wait_s=offer.radio_wait_s,
            cause=row.cause,
            download_s=offer.download_s,
            accepted=offer.job is not None,
            result_kb=row.result_kb,
            size_kb=row.size_kb,
        )

    def _close(self, job: Job | None) -> None:
        """`job` is given if a node has ended the task."""
        row = self.row
        row.backlog_s, row.radio_wait_s = self.backlog_s, self.radio_wait_s
        row.transfer_s, row.download_s = self.transfer_s, self.download_s
        if job:
            row.result_kb = None if job.error else self.result_kb
            row.energy_j, row.device_energy_j = self.device.rules.energies_j(
                self.uploads_j, job.transfer_s, job.spent_j, is_local=self.offer.node is self.device.local
            )
