"""Names for the array types that the numerics pass around, and a bound on the size of temporary arrays."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Eight megabytes of doubles.
_NUMBERS_AT_ONCE = 2**20


def batches(count: int, numbers_each: int) -> list[slice]:
    """Slices that cover so many items, each with few enough of them to be worked on at once."""
    size = max(_NUMBERS_AT_ONCE // max(numbers_each, 1), 1)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
