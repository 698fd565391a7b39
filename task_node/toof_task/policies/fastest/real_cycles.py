"""How much work a handler has with a task. Its `cycles` are only a guess from its size, and much work ignores size."""

from dataclasses import dataclass

_KEPT = 0.95  # Of the earlier tasks' weight, with each new one.
_LEAST_SPREAD = 0.1  # Of the guesses, as a share of their mean, for a line to be fitted.


@dataclass(slots=True)
class RealCycles:
    """A weighted least-squares line through one node's tasks: a fixed part, and one that grows with the guess."""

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
        """While all tasks were of one size, it hopes for the best of another size, so that such a task gets tried."""
        if not self.mean_guess:
            return guess
        if self.variance <= (_LEAST_SPREAD * self.mean_guess) ** 2:
            return self.mean_true * min(1.0, guess / self.mean_guess)
        slope = min(max(0.0, self.covariance / self.variance), self.mean_true / self.mean_guess)  # Neither part is < 0.
        return self.mean_true + slope * (guess - self.mean_guess)
