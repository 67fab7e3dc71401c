"""Names for the kinds of array that the numerical core passes around."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
# Order-preserving integers: int64, or Python ints (dtype object) where 64 bits are too few.
Keys = NDArray[Any]
