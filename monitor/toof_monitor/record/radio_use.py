"""How much a run uses the device's radio, or would if it had one."""

from dataclasses import dataclass

from toof_shared.model.channel import transfer_s
from toof_shared.protocol.entries import Decision, Upload


@dataclass(slots=True)
class RadioUse:
    """Counted from `since_s`, the end of the warm-up."""

    since_s: float = 0.0
    airtime_s: float = 0.0
    free_s: float = 0.0  # When the radio that a free uplink does without would next be free.

    def add(self, upload: Upload) -> None:
        self.airtime_s += max(0.0, upload.ended_s - max(upload.started_s, self.since_s))

    def busy(self, now: float) -> float | None:
        """The share of the time so far."""
        return self.airtime_s / (now - self.since_s) if now > self.since_s else None

    def spared_s(self, decision: Decision, size_kb: float) -> float:
        """How long this offer would have waited for one radio that it did not have to wait for."""
        if decision.by_radio or decision.link_mbps is None:
            return 0.0
        start_s = max(self.free_s, decision.time_s)
        self.free_s = start_s + transfer_s(size_kb, decision.link_mbps)
        return start_s - decision.time_s
