"""What `fastest` has learned of air that it shares with other devices."""

import math
from dataclasses import dataclass

from toof_shared.model.latency import PAST_DEADLINE
from toof_task.policies.context import Outcome, upload_s

_MEMORY = 5  # Uploads.
_TRUST = 30  # Decisions.
_CUT_SHORT = 1.5  # A dropped upload is taken to have needed so many times what it had.


@dataclass(slots=True)
class SharedBandwidth:
    """How many times longer uploads take than their rates promise. A device makes few, so all cells count."""

    stretch: float = 1.0
    uploads: int = 0
    seen_at: int = 0

    def stretch_at(self, now: int) -> float:
        """Unchecked it fades, so that a device which has stayed at home tries again. Time counts decisions."""
        return 1 + (self.stretch - 1) * math.exp(-(((now - self.seen_at) / _TRUST) ** 2))

    def learn(self, outcome: Outcome, promised_s: float, now: int) -> None:
        if not (outcome.transfer_s and promised_s) or outcome.outcome == "withdrawn":
            return
        before, sample = self.stretch_at(now), upload_s(outcome) / promised_s
        if was_dropped_during_upload(outcome):
            sample = max(before, _CUT_SHORT * sample)
        self.uploads, self.seen_at = self.uploads + 1, now
        self.stretch = before + (sample - before) / min(self.uploads, _MEMORY)


def was_dropped_during_upload(outcome: Outcome) -> bool:
    """Its upload had begun, and its node never answered."""
    return outcome.cause == PAST_DEADLINE and outcome.happy is None and bool(outcome.transfer_s)
