"""A least-squares line through recent points, for predicting how long real work takes."""

from dataclasses import dataclass

_KEPT = 0.95  # The share of earlier points' weight that remains after each new point.
MIN_SPREAD = 0.1  # The standard deviation of x, as a share of its mean, that is needed to fit a slope.


@dataclass(slots=True)
class LineFit:
    """Neither the slope nor the intercept is ever negative. Before the first point, it predicts 0."""

    weight: float = 0.0
    mean_x: float = 0.0
    mean_y: float = 0.0
    variance: float = 0.0  # Of x.
    covariance: float = 0.0

    def add(self, x: float, y: float) -> None:
        self.weight = _KEPT * self.weight + 1
        share, off_x, off_y = 1 / self.weight, x - self.mean_x, y - self.mean_y
        self.mean_x += share * off_x
        self.mean_y += share * off_y
        self.variance = (1 - share) * (self.variance + share * off_x**2)
        self.covariance = (1 - share) * (self.covariance + share * off_x * off_y)

    def at(self, x: float) -> float:
        """While all points have had one x, the prediction for another x is optimistic, so that it gets tried."""
        if not self.mean_x:
            return self.mean_y
        if self.variance <= (MIN_SPREAD * self.mean_x) ** 2:
            return self.mean_y * min(1.0, x / self.mean_x)
        slope = min(max(0.0, self.covariance / self.variance), self.mean_y / self.mean_x)
        return self.mean_y + slope * (x - self.mean_x)
