"""An estimate of a quantity that may be steady, noisy, or jump, with nothing to tune."""

import math
from dataclasses import dataclass, field

_RATES = (1.0, 0.3, 0.05)
_JUDGING_RATE = 0.05
_LEAST_TRUST, _MOST_TRUST = 60, 600  # Decisions.


@dataclass(slots=True)
class Estimate:
    """Three moving averages, from quick to slow; `value` is the one that has predicted best. Time counts decisions."""

    value: float
    averages: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=lambda: [0.0] * len(_RATES))
    seen_at: int = 0
    changed_at: int = 0

    def add(self, sample: float, now: int) -> None:
        if not self.averages or abs(sample - self.value) > 0.5 * max(sample, self.value):
            self.changed_at = now
        self.averages = self.averages or [sample] * len(_RATES)
        for at, rate in enumerate(_RATES):
            error = sample - self.averages[at]
            self.errors[at] += _JUDGING_RATE * (error * error - self.errors[at])
            self.averages[at] += rate * error
        self.value, self.seen_at = self.averages[self.errors.index(min(self.errors))], now

    def hopeful(self, best: float, now: int) -> float:
        """Unchecked, a bad value gives way to `best`, so that it gets checked. One that has long held does so later."""
        if self.value <= best:
            return self.value
        if not self.averages:
            return best
        trust = min(_MOST_TRUST, max(_LEAST_TRUST, self.seen_at - self.changed_at))
        return best + (self.value - best) * math.exp(-(((now - self.seen_at) / trust) ** 2))
