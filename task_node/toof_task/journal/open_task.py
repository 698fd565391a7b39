"""A task from its arrival to its outcome."""

from dataclasses import dataclass

from toof_shared.protocol.entries import Arrival, Cause, Decision, TaskEnd, Upload


@dataclass(slots=True)
class OpenTask:
    """It is in the backlog, or has an offer. An offer is at the radio, or out."""

    arrival: Arrival
    seq: int
    attempts: int = 0
    decision: Decision | None = None  # Its offer.
    upload: Upload | None = None  # That offer's, once it has ended.
    happy: bool | None = None  # That offer's bit, once it is in.
    avoid: str = ""  # The node that let it down last.
    sending_j: float | None = None  # Of all its uploads. None until it has had one.

    @property
    def answered(self) -> bool:
        return self.happy is not None

    @property
    def is_out(self) -> bool:
        """Whether its offer has left, so that a node may have it."""
        if self.upload:
            return self.upload.sent
        return self.decision is not None and not self.decision.by_radio

    @property
    def out_since_s(self) -> float:
        """When an offer that is out left."""
        assert self.decision
        return (self.upload or self.decision).time_s

    def is_at(self, node: str) -> bool:
        """Whether its offer is for that node."""
        return self.decision is not None and self.decision.node == node

    def is_out_to(self, node: str, attempt: int) -> bool:
        """Whether that offer of it is the one that is out."""
        return self.is_at(node) and self.is_out and attempt == self.attempts

    def lost(self, now: float, cause: Cause, reason: str) -> TaskEnd:
        """Its end with no result. Its uploads' energy counts; what a node that has it has spent is unknown."""
        energy_j = device_energy_j = None
        if not self.is_out:
            energy_j = device_energy_j = (self.sending_j or 0.0) if cause is Cause.DEADLINE else self.sending_j
        elif self.upload:
            device_energy_j = self.sending_j
        return TaskEnd(
            time_s=now,
            task=self.arrival.task,
            outcome="rejected" if cause is Cause.BACKLOG else "failed",
            reason=reason,
            energy_j=energy_j,
            device_energy_j=device_energy_j,
            cause=cause.value,
        )
