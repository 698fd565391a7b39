"""The estimates that `fastest` keeps for a node. None of them needs tuning."""

import math
from dataclasses import dataclass, field

from toof_shared.model.line_fit import LineFit

_RATES = (1.0, 0.3, 0.05)
_JUDGING_RATE = 0.05
_MIN_TRUST, _MAX_TRUST = 60, 600  # Decisions.


@dataclass(slots=True)
class Estimate:
    """Three moving averages, fast to slow. `value` is the one that has predicted best. Time is in decisions."""

    value: float
    averages: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=lambda: [0.0] * len(_RATES))
    seen_at: int = 0
    changed_at: int = 0

    def add(self, sample: float, now: int) -> None:
        if not self.averages or abs(sample - self.value) > 0.5 * max(sample, self.value):
            self.changed_at = now
        self.averages = self.averages or [sample] * len(_RATES)
        averages, errors = self.averages, self.errors
        for at, rate in enumerate(_RATES):
            error = sample - averages[at]
            errors[at] += _JUDGING_RATE * (error * error - errors[at])
            averages[at] += rate * error
        self.value, self.seen_at = averages[errors.index(min(errors))], now

    def optimistic(self, best: float, now: int) -> float:
        """With no new samples, a bad value decays to `best`, so it is retried. A long-stable value decays later."""
        if self.value <= best:
            return self.value
        if not self.averages:
            return best
        trust = min(_MAX_TRUST, max(_MIN_TRUST, self.seen_at - self.changed_at))
        return best + (self.value - best) * math.exp(-(((now - self.seen_at) / trust) ** 2))


@dataclass(slots=True)
class RealCycles(LineFit):
    """Predicts a task's true cycles at one node from its guessed cycles."""

    def of(self, guess: float) -> float:
        return self.at(guess) if self.weight else guess
