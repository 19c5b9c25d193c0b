"""Places as short text, which still tells them apart far from the origin."""

import numpy as np

from tdbem_mpi.arrays import Floats

_LEAST, _MOST = 4, 9


def digits_among(points: Floats) -> int:
    """The significant digits that resolve about a thousandth of the extent of some `points`."""
    extent, farthest = np.ptp(points, axis=0).max(), np.abs(points).max()
    if farthest >= extent * 10 ** (_MOST - _LEAST):
        return _MOST
    return _LEAST + int(np.log10(max(farthest / extent, 1)))


def place_among(point: Floats, points: Floats) -> str:
    """As in "(0.25, 0)". A coordinate that is only rounding beside the others is 0."""
    digits = digits_among(points)
    shown = np.where(abs(point) > 0.1 ** (digits + 1) * abs(point).max(), point, 0.0)
    return f"({', '.join(f'{x:.{digits}g}' for x in shown)})"
