"""Group points into compact clusters, by recursive bisection in any dimension."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round

# Regular meshes offer equally good cuts. A slight preference for later axes, and for one side of a
# cut, keeps rounding errors from choosing among them.
_AXIS_BIAS = off_round(1, 0.0013)
_SIDE_BIAS = off_round(1, 0.0007)


def _costs(points: Floats, weights: Ints, capacity: int) -> Floats:
    """Return, for each n, the cost of making the first n `points` one part of a bisection.

    It is the number of clusters that their `weights` fill, times their bounding box's diagonal.
    """
    extent = np.maximum.accumulate(points) - np.minimum.accumulate(points)
    leaves = -(-np.cumsum(weights) // capacity)
    return np.asarray(leaves * np.sqrt((extent * extent).sum(axis=1)))


def _bisect(points: Floats, weights: Ints, capacity: int) -> tuple[Ints, Ints]:
    """Return the indices of two parts, cut across the longest axis where that costs least.

    The cut favours few and small clusters, so it falls into a gap if there is one.
    """
    bias = _AXIS_BIAS ** np.arange(points.shape[1])
    axis = (np.ptp(points, axis=0) * bias).argmax()
    # A slight tilt orders the points of a side that is perpendicular to the axis.
    direction = 1e-3 * (bias - off_round(0.4, -0.03))
    direction[axis] = 1
    order = np.argsort(points @ direction, kind="stable")
    before = _costs(points[order], weights[order], capacity)
    after = _costs(points[order[::-1]], weights[order[::-1]], capacity)[::-1]
    cut = int((_SIDE_BIAS * before[:-1] + after[1:]).argmin()) + 1
    return order[:cut], order[cut:]


def cluster(points: Floats, weights: Ints, capacity: int) -> list[Ints]:
    """Return the indices of each cluster of `points` (count, d).

    A cluster's `weights` (count,) sum to at most `capacity`, unless it is a single point. The
    clusters are the leaves of a binary tree, in order, so consecutive ones lie close together.
    """
    leaves = []
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        if members.size == 1 or weights[members].sum() <= capacity:
            leaves.append(np.sort(members))
        else:
            first, second = _bisect(points[members], weights[members], capacity)
            pending += [members[second], members[first]]
    return leaves
