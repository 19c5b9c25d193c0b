"""Compact groups of points, as the leaves of a binary tree. The points may have any dimension."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints

# Regular meshes offer equally good cuts. These slight preferences keep rounding from choosing.
_AXIS_BIAS = 1.0013
_SIDE_BIAS = 1.0007


def _costs(points: Floats, weights: Ints, most: int) -> Floats:
    """For the first 1, 2, ... points: the leaves that they need, times their box's diagonal."""
    extent = np.maximum.accumulate(points) - np.minimum.accumulate(points)
    leaves = -(-np.cumsum(weights) // most)
    return np.asarray(leaves * np.sqrt((extent * extent).sum(axis=1)))


def _halves(points: Floats, weights: Ints, most: int) -> tuple[Ints, Ints]:
    """Cut across the longest axis, where that leaves few and small leaves: at a gap, if any."""
    bias = _AXIS_BIAS ** np.arange(points.shape[1])
    axis = (np.ptp(points, axis=0) * bias).argmax()
    direction = 1e-3 * (bias - 0.37)  # orders the points of a side that lies square to the axis
    direction[axis] = 1
    order = np.argsort(points @ direction, kind="stable")
    before = _costs(points[order], weights[order], most)
    after = _costs(points[order[::-1]], weights[order[::-1]], most)[::-1]
    cut = int((_SIDE_BIAS * before[:-1] + after[1:]).argmin()) + 1
    return order[:cut], order[cut:]


def cluster(points: Floats, weights: Ints, most: int) -> list[Ints]:
    """Split the points (count, d) until no group weighs over `most`, or is a single point.

    The groups come in the tree's order, so that any run of them is compact too.
    """
    leaves = []
    waiting = [np.arange(len(points))]
    while waiting:
        members = waiting.pop()
        if members.size == 1 or weights[members].sum() <= most:
            leaves.append(np.sort(members))
        else:
            first, second = _halves(points[members], weights[members], most)
            waiting += [members[second], members[first]]
    return leaves
