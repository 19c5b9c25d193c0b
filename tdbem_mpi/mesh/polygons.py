"""Vector algebra on arrays of 2D vectors, and the search for segments that cross or touch."""

from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.proximity import project_on_segments

_PAIRS_AT_ONCE = 500_000  # bounds the memory
# The direction of the sweep, at 1 radian: sides are unlikely to be perpendicular to it.
_SWEEP_DIRECTION = np.array([np.cos(1.0), np.sin(1.0)])


def cross(a: Floats, b: Floats) -> Floats:
    """Return the scalar cross product of vectors (..., 2)."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: Floats, b: Floats) -> Floats:
    """Return the dot product of vectors (..., 2)."""
    return np.asarray(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1], dtype=float)


def norm(a: Floats) -> Floats:
    """Return the length of vectors (..., 2)."""
    return np.hypot(a[..., 0], a[..., 1])


def _sweep(start: Floats, end: Floats, margin: float, direction: Floats) -> tuple[Ints, Ints]:
    """Sort segments along a direction, and count the pairs whose projections on it overlap.

    Return the order, and the cumulative number of later segments that each one overlaps.
    """
    low, high = np.sort([dot(start, direction), dot(end, direction)], axis=0)
    order = np.argsort(low)
    reached = np.searchsorted(low[order], high[order] + margin, "right")
    return order, np.cumsum(reached - np.arange(len(low)) - 1)


def close_pairs(start: Floats, end: Floats, margin: float) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of candidate pairs of segments, by sweep and prune.

    The segments run from `start` to `end` (count, 2). Every pair that is closer than `margin`
    is among the candidates.
    """
    order, totals = _sweep(start, end, margin, _SWEEP_DIRECTION)
    if totals[-1] > _PAIRS_AT_ONCE:  # a long side may be perpendicular to the sweep after all
        across = _sweep(start, end, margin, _SWEEP_DIRECTION[::-1] * [-1, 1])
        order, totals = min((order, totals), across, key=lambda sweep: sweep[1][-1])
    for first in range(0, int(totals[-1]), _PAIRS_AT_ONCE):
        pair = np.arange(first, min(first + _PAIRS_AT_ONCE, totals[-1]))
        row = np.searchsorted(totals, pair, "right")
        yield order[row], order[row + totals[row] - pair]


def crossing(a: Floats, b: Floats, c: Floats, d: Floats, margin: float) -> Floats | None:
    """Return the first point at which a segment a-b crosses the segment c-d of the same row.

    The ends are (count, 2). Each must lie over `margin` from the other segment's line, so
    segments that only touch do not cross. Return None if no pair crosses.
    """
    height_a, height_b = cross(d - c, np.array([a - c, b - c])) / norm(d - c)
    height_c, height_d = cross(b - a, np.array([c - a, d - a])) / norm(b - a)
    clear = np.abs([height_a, height_b, height_c, height_d]).min(axis=0) > margin
    crossed = np.flatnonzero((height_a * height_b < 0) & (height_c * height_d < 0) & clear)
    if not crossed.size:
        return None
    i = crossed[0]
    return np.asarray(a[i] + (b[i] - a[i]) * height_a[i] / (height_a[i] - height_b[i]))


def self_intersection(points: Floats, elements: Ints, margin: float) -> Floats | None:
    """Return a point where two segments cross, or touch other than at a common node; or None."""
    start, end = points[elements.T]
    for i, j in close_pairs(start, end, margin):
        nodes = np.concatenate([elements[i], elements[j]]).T
        other = np.concatenate([j, i])
        touching = norm(project_on_segments(points[nodes], start[other], end[other])[1]) <= margin
        touching &= (nodes != elements[other, 0]) & (nodes != elements[other, 1])
        if touching.any():
            return points[nodes[touching][0]]
        point = crossing(start[i], end[i], start[j], end[j], margin)
        if point is not None:
            return point
    return None
