"""How coarsely a file has rounded the coordinates of a mesh that lies far from the origin.

Files keep a fixed number of significant digits, often seven. In map coordinates that may leave
only whole metres, which distorts a small body or makes its surface cross itself.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats

_FAR = 10  # times its size: a mesh that is nearer to the origin loses at most one digit
_DIGITS = range(6, 13)  # no exporter writes fewer, and more are always enough
_SAMPLES = 1000  # nodes that are examined
_SINGLE_BITS = 24  # in the mantissa of a single-precision number


class Rounding(NamedTuple):
    """The step to which the largest coordinates may have been rounded."""

    step: float = 0.0
    certain: bool = False  # if not, the coordinates may just as well be exact round numbers


def _are_multiples(values: Floats, steps: Floats) -> bool:
    ratios = values / steps
    return bool((np.abs(ratios - np.round(ratios)) < 1e-3).all())


def rounding_of(points: Floats) -> Rounding:
    """Return the rounding of `points` (nodes, 3), in decimal digits or to single precision.

    It is certain if the coordinates along at least two axes need the very last digit.
    """
    sample = points[:: -(-len(points) // _SAMPLES) or 1]
    if not sample.size or not np.isfinite(sample).all():
        return Rounding()
    if np.abs(sample).max() <= _FAR * np.ptp(sample, axis=0).max():
        return Rounding()
    magnitudes = np.maximum(np.abs(sample), 1e-30)
    formats = [(10.0, digits) for digits in _DIGITS]
    formats.insert(2, (2.0, _SINGLE_BITS))  # which is between seven digits and eight
    for base, digits in formats:
        steps = base ** (np.floor(np.log(magnitudes) / np.log(base)) + 1 - digits)
        if _are_multiples(sample, steps):
            full = [not _are_multiples(sample[:, k], base * steps[:, k]) for k in range(3)]
            return Rounding(float(steps.max()), certain=sum(full) > 1)
    return Rounding()
