"""The features of many nodes at once, as policies and the referee see them."""

import numpy as np
from numpy.typing import NDArray

from toof_shared.logit import Ranges
from toof_shared.scenario import Features

Array = NDArray[np.float64]


class Scaler:
    """`Ranges` for a table with a row for each node."""

    def __init__(self, spec: Features) -> None:
        ranges = Ranges(spec)
        self._gain, self._offset = np.array(ranges.terms).T.copy()
        self._bottom, self._top = np.array(ranges.bottom), np.array(ranges.top)

    def __call__(self, raw: Array) -> Array:
        x: Array = raw * self._gain
        x += self._offset
        np.minimum(x, self._top, out=x)
        np.maximum(x, self._bottom, out=x)
        return x

    def unscale(self, x: Array) -> Array:
        """The features in their own units, as far as clipping has left them."""
        raw: Array = (x - self._offset) / self._gain
        return raw
