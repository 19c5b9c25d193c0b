"""The array types of annotations, and two small numerical helpers that every layer uses."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]


def owned_range(count: int, rank: int, size: int) -> slice:
    """Return the contiguous range of `count` items that `rank` of `size` owns. It may be empty."""
    return slice(count * rank // size, count * (rank + 1) // size)


def off_round(limit: float, shift: float) -> float:
    """Return a round geometric limit, moved by a small `shift` whose digits mean nothing.

    Regular meshes have round ratios and angles. If a limit were round too, elements would lie
    exactly on it, and rounding errors would decide on which side: differently for equal elements,
    and on different machines.
    """
    return limit + shift
