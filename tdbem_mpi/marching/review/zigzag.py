"""An oscillation from step to step that grows at a crack's front.

That is how thin rings there blow up. They hold too little of the solution for the watch in
health.py to see it before K is far off.
"""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats

_ORDER = 8  # of the differences; a wave of 6 steps to a period keeps 0.4% of its height in them
_PARTS, _LEAST = 16, 4  # of the history, and the steps in each
_RISING = 6  # parts at the end
_LARGE = 0.02  # of the greatest K without the oscillation


def growing_zigzags(factors: Floats) -> Bools:
    """For each tip, whether its `factors` (rows, tips, modes) end in one."""
    length = max(len(factors) // _PARTS, _LEAST)
    rows = _RISING * length + _ORDER
    if len(factors) < rows:
        return np.zeros(factors.shape[1], dtype=bool)
    zigzag = np.abs(np.diff(factors[-rows:], _ORDER, axis=0)) / 2**_ORDER
    # The median passes over a lone kink.
    heights = np.median(zigzag.reshape(_RISING, length, *factors.shape[1:]), axis=1)
    smooth = np.abs(factors[2:] + 2 * factors[1:-1] + factors[:-2]).max() / 4
    rising = (np.diff(heights, axis=0) > 0).all(axis=0)
    return np.asarray((rising & (heights[-1] > _LARGE * smooth)).any(axis=1))
