"""What `fastest` has learned about an uplink that it shares with other devices."""

import math
from dataclasses import dataclass

from toof_shared.model.latency import PAST_DEADLINE
from toof_task.policies.context import Outcome

_MEMORY = 5  # Uploads.
_TRUST = 30  # Decisions.
_CUT_SHORT = 1.5  # A dropped upload is assumed to have needed this many times the time that it got.


@dataclass(slots=True)
class SharedBandwidth:
    """How many times longer uploads take than their rates predict. Uploads are few, so all helpers are pooled."""

    stretch: float = 1.0
    uploads: int = 0
    seen_at: int = 0

    def stretch_at(self, now: int) -> float:
        """Without samples it decays to 1, so a device that has stayed local tries again. Time is in decisions."""
        return 1 + (self.stretch - 1) * math.exp(-(((now - self.seen_at) / _TRUST) ** 2))

    def learn(self, outcome: Outcome, promised_s: float, now: int) -> None:
        if not (outcome.transfer_s and promised_s) or outcome.outcome == "withdrawn":
            return
        before, sample = self.stretch_at(now), outcome.transfer_s / promised_s
        if was_dropped_during_upload(outcome):
            sample = max(before, _CUT_SHORT * sample)
        self.uploads += 1
        self.seen_at = now
        self.stretch = before + (sample - before) / min(self.uploads, _MEMORY)


def was_dropped_during_upload(outcome: Outcome) -> bool:
    """Whether the deadline came after the upload began and before the node answered."""
    is_answered = outcome.accepted or outcome.happy is not None
    return outcome.cause == PAST_DEADLINE and not is_answered and bool(outcome.transfer_s)
