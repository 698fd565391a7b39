"""A task from its arrival to its end, and the `Outcome` that its policy observes when an offer ends."""

from dataclasses import dataclass, replace

from toof_shared.model.latency import is_on_time
from toof_shared.model.task_row import Cause
from toof_shared.protocol import entries
from toof_shared.protocol.entries import Arrival, Decision, TaskEnd, Upload
from toof_shared.scenario.fields import BITS_PER_KB
from toof_task.model.endings import energy_at_no_node_j
from toof_task.policies.context import Outcome


@dataclass(slots=True)
class OpenTask:
    """A task is either in the backlog or has an offer. An offer is either at the radio or *out*, which means sent."""

    arrival: Arrival
    seq: int
    attempts: int = 0
    decision: Decision | None = None  # The decision for its current offer.
    upload: Upload | None = None  # The current offer's upload, once it has ended.
    answered: bool = False  # Whether the node has accepted the current offer.
    happy: bool | None = None  # The current offer's bit, once it has arrived.
    avoid: str = ""  # The node of its last withdrawn offer.
    sending_j: float | None = None  # The energy of all its uploads. None before the first upload.

    @property
    def arrived_s(self) -> float:
        return self.arrival.time_s

    @property
    def is_out(self) -> bool:
        """Whether the offer has been sent, so that a node may have the task."""
        if self.upload:
            return self.upload.sent
        return self.decision is not None and not self.decision.by_radio

    @property
    def out_since_s(self) -> float:
        """When the offer was sent. Valid only if it `is_out`."""
        assert self.decision
        return (self.upload or self.decision).time_s

    def is_at(self, node: str) -> bool:
        """Whether the current offer is for this node."""
        return self.decision is not None and self.decision.node == node

    def is_out_to(self, node: str, attempt: int) -> bool:
        """Whether the offer with this node and attempt is the one that is out."""
        return self.is_at(node) and self.is_out and attempt == self.attempts

    def lost(self, now: float, cause: Cause, reason: str) -> TaskEnd:
        """The entry that ends the task with no result. Upload energy counts, but a node's energy is unknown."""
        energy_j = device_energy_j = None
        if not self.is_out:
            energy_j = device_energy_j = energy_at_no_node_j(self.sending_j, cause)
        elif self.upload:
            device_energy_j = self.sending_j
        return TaskEnd(
            time_s=now,
            task=self.arrival.task,
            outcome=cause.outcome,
            reason=reason,
            energy_j=energy_j,
            device_energy_j=device_energy_j,
            cause=cause.value,
        )


def observed(task: OpenTask, end: entries.TaskEnd | entries.Withdrawal) -> Outcome:
    """Built only from journal entries, so a restarted task node gives the policy the same outcome."""
    arrival, decision, upload = task.arrival, task.decision, task.upload
    assert decision
    radio_wait_s = max(0.0, upload.started_s - decision.time_s) if upload else 0.0
    airtime_s = _between(upload.started_s, upload.ended_s) if upload else None
    known = Outcome(
        now_s=end.time_s,
        task=end.task,
        node=decision.node,
        outcome="withdrawn",
        response_s=end.time_s - decision.time_s,
        cycles=BITS_PER_KB * arrival.size_kb * arrival.complexity,
        cpu_ghz=decision.cpu_ghz,
        happy=task.happy,
        accepted=task.answered,
        transfer_s=_plus(airtime_s, end.upload_s),
        device=arrival.device,
        radio_wait_s=radio_wait_s + end.upload_wait_s,
        download_s=end.download_s + end.modelled_download_s,
        real_download_s=end.download_s,
        size_kb=arrival.size_kb,
    )
    if isinstance(end, entries.Withdrawal):
        return known
    added_s = 0.0 if upload else (end.transfer_s or 0.0) + end.modelled_download_s  # By a free uplink.
    return replace(
        known,
        outcome="done" if end.outcome == "done" else "failed",
        response_s=known.response_s + added_s,
        latency_s=end.latency_s,
        wait_s=_between(end.queued_s, end.started_s),
        service_s=_between(end.started_s, end.finished_s),
        transfer_s=known.transfer_s if upload else _plus(end.transfer_s, end.upload_s),
        energy_j=end.energy_j,
        device_energy_j=end.device_energy_j,
        on_time=is_on_time(arrival.time_s, arrival.deadline_s, end.latency_s),
        cause=end.cause or None,
        result_kb=end.result_kb,
    )


def _plus(modelled_s: float | None, measured_s: float) -> float | None:
    """The total sending time. None if there is neither a modelled nor a measured part."""
    return (modelled_s or 0.0) + measured_s if measured_s else modelled_s


def _between(start_s: float | None, end_s: float | None) -> float | None:
    return None if start_s is None or end_s is None else max(0.0, end_s - start_s)
