"""The features of many nodes at once, as policies and the referee see them."""

import numpy as np
from numpy.typing import NDArray

from toof_shared.model.logit import NAMES, Ranges
from toof_shared.model.scenario import Features

Array = NDArray[np.float64]
FLOAT = np.dtype("<f8")  # As the journal holds them.


class Scaler:
    """`Ranges` for a table with a row for each node."""

    def __init__(self, spec: Features) -> None:
        ranges = Ranges(spec)
        self._gain, self._offset = np.array(ranges.terms).T.copy()
        self._bottom, self._top = np.array(ranges.bottom), np.array(ranges.top)
        self._gains = self._offsets = np.zeros(0)

    def __call__(self, raw: list[float]) -> Array:
        """`raw` holds one row after another."""
        size = len(raw)
        if size > len(self._gains):  # Tiled, since broadcasting would cost more than the arithmetic.
            self._gains, self._offsets = np.resize(self._gain, size), np.resize(self._offset, size)
        x = np.fromiter(raw, FLOAT, size)
        x *= self._gains[:size]
        x += self._offsets[:size]
        np.minimum(x, self._top, out=x)
        np.maximum(x, self._bottom, out=x)
        return x.reshape(-1, len(NAMES))

    def unscale(self, x: Array) -> Array:
        """The features in their own units, as far as clipping has left them."""
        raw: Array = (x - self._offset) / self._gain
        return raw
