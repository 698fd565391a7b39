"""The estimates that `fastest` keeps for a node. None of them needs tuning."""

import math
from dataclasses import dataclass, field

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
        for at, rate in enumerate(_RATES):
            error = sample - self.averages[at]
            self.errors[at] += _JUDGING_RATE * (error * error - self.errors[at])
            self.averages[at] += rate * error
        self.value, self.seen_at = self.averages[self.errors.index(min(self.errors))], now

    def optimistic(self, best: float, now: int) -> float:
        """With no new samples, a bad value decays to `best`, so it is retried. A long-stable value decays later."""
        if self.value <= best:
            return self.value
        if not self.averages:
            return best
        trust = min(_MAX_TRUST, max(_MIN_TRUST, self.seen_at - self.changed_at))
        return best + (self.value - best) * math.exp(-(((now - self.seen_at) / trust) ** 2))


_KEPT = 0.95  # The share of earlier tasks' weight that remains after each new task.
_MIN_SPREAD = 0.1  # The spread of guesses, as a share of their mean, that is needed to fit a line.


@dataclass(slots=True)
class RealCycles:
    """Predicts a task's true cycles at one node from its guessed cycles, by a weighted least-squares line."""

    weight: float = 0.0
    mean_guess: float = 0.0
    mean_true: float = 0.0
    variance: float = 0.0  # Of the guesses.
    covariance: float = 0.0

    def add(self, guess: float, true: float) -> None:
        self.weight = _KEPT * self.weight + 1
        share, off_guess, off_true = 1 / self.weight, guess - self.mean_guess, true - self.mean_true
        self.mean_guess += share * off_guess
        self.mean_true += share * off_true
        self.variance = (1 - share) * (self.variance + share * off_guess**2)
        self.covariance = (1 - share) * (self.covariance + share * off_guess * off_true)

    def of(self, guess: float) -> float:
        """While all tasks have had one size, the prediction for another size is optimistic, so that it gets tried."""
        if not self.mean_guess:
            return guess
        if self.variance <= (_MIN_SPREAD * self.mean_guess) ** 2:
            return self.mean_true * min(1.0, guess / self.mean_guess)
        # Neither the slope nor the intercept may be negative.
        slope = min(max(0.0, self.covariance / self.variance), self.mean_true / self.mean_guess)
        return self.mean_true + slope * (guess - self.mean_guess)
