"""NumPy's types for features and scores."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
FLOAT = np.dtype("<f8")  # As the journal holds them.
