"""Finding the pairs of triangles that may cross, in a time about proportional to their number.

CAD programs export long thin triangles, in strips and in fans. Their axis-aligned boxes overlap by
the thousand, so each box of the tree here is aligned with the triangles in it. The triangles of a
fan all meet at its *hub*. Two of them cross elsewhere only if the far edge of one meets the other,
so within a fan it is the boxes around the far edges that count.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints

_PAIRS_AT_ONCE = 20_000  # it bounds the memory
_NO_HUB = -1


class _Boxes(NamedTuple):
    """Oriented boxes, each around a run of triangles."""

    axes: Floats  # (boxes, 3, 3): a unit vector in each row
    centres: Floats  # (boxes, 3)
    halves: Floats  # (boxes, 3): half the extent along each axis


class _Level(NamedTuple):
    """One level of the tree."""

    low: Floats  # (boxes, 3): the axis-aligned boxes, which are quicker to compare
    high: Floats
    boxes: _Boxes
    far_edges: _Boxes  # around the edges opposite the hubs
    hubs: Ints  # (boxes,): the hub of all the triangles in each box, or _NO_HUB


def _tree_order(centres: Floats) -> Ints:
    """Return the triangles as the leaves of a binary tree, padded to 2^k by repeating some.

    Each run of 2^j leaves is split in half across the longest axis of its centres.
    """
    count = 1 << (len(centres) - 1).bit_length()
    order = np.arange(count) * len(centres) // count
    width = count
    while width > 2:
        runs = order.reshape(-1, width)
        axes = np.ptp(centres[runs], axis=1).argmax(axis=1)
        ranks = np.argsort(centres[runs, axes[:, None]], axis=1, kind="stable")
        order = np.take_along_axis(runs, ranks, axis=1).ravel()
        width = width // 2
    return order


def _boxes_around(along: Floats, axes: Floats, origins: Floats, tolerance: float) -> _Boxes:
    """Return the boxes around points whose coordinates along the `axes` are (boxes, 3, points)."""
    low = along.min(axis=2)
    high = along.max(axis=2)
    centres = origins + np.einsum("bk,bkc->bc", (low + high) / 2, axes)
    return _Boxes(axes, centres, (high - low) / 2 + tolerance)


def _level(corners: Floats, hubs: Ints, count: int, tolerance: float) -> _Level:
    """Return `count` boxes around equal runs of triangles, each of which lists its hub first."""
    points = np.ascontiguousarray(corners.reshape(count, -1, 3).transpose(0, 2, 1))
    origins = points.mean(axis=2)
    arms = points - origins[:, :, None]
    axes = np.linalg.eigh(arms @ arms.transpose(0, 2, 1))[1].transpose(0, 2, 1)
    along = axes @ arms
    far = along.reshape(count, 3, -1, 3)[..., 1:].reshape(count, 3, -1)
    runs = hubs.reshape(count, -1)
    return _Level(
        low=points.min(axis=2) - tolerance,
        high=points.max(axis=2),
        boxes=_boxes_around(along, axes, origins, tolerance),
        far_edges=_boxes_around(far, axes, origins, tolerance),
        hubs=np.where((runs == runs[:, :1]).all(axis=1), runs[:, 0], _NO_HUB),
    )


def _overlap(first: _Boxes, a: Ints, second: _Boxes, b: Ints) -> Bools:
    """Return whether no face of the boxes first[a] and second[b] separates them."""
    own = first.axes[a]
    other = second.axes[b]
    cosines = np.abs(own @ other.transpose(0, 2, 1))
    offsets = second.centres[b] - first.centres[a]
    own_halves = first.halves[a]
    other_halves = second.halves[b]
    own_reach = own_halves + np.einsum("pij,pj->pi", cosines, other_halves)
    other_reach = other_halves + np.einsum("pij,pi->pj", cosines, own_halves)
    within = np.abs(np.einsum("pic,pc->pi", own, offsets)) <= own_reach
    within &= np.abs(np.einsum("pic,pc->pi", other, offsets)) <= other_reach
    return np.asarray(within.all(axis=1))


def _may_cross(level: _Level, pairs: Ints) -> Ints:
    """Return those `pairs` (count, 2) of a level's boxes whose triangles may cross."""
    a, b = pairs.T
    near = (level.low[a] <= level.high[b]) & (level.low[b] <= level.high[a])
    pairs = pairs[near.all(axis=1) & (a <= b)]
    a, b = pairs.T
    keep = _overlap(level.boxes, a, level.boxes, b)
    in_fan = np.flatnonzero(keep & (level.hubs[a] == level.hubs[b]) & (level.hubs[a] != _NO_HUB))
    a, b = pairs[in_fan].T
    keep[in_fan] = _overlap(level.far_edges, a, level.boxes, b)
    keep[in_fan] |= _overlap(level.far_edges, b, level.boxes, a)
    return np.asarray(pairs[keep])


def near_pairs(points: Floats, triangles: Ints, tolerance: float) -> Iterator[Ints]:
    """Yield batches (pairs, 2) of triangles. They include all that come within `tolerance`.

    Two triangles that meet only in a common node may be left out.
    """
    valences = np.bincount(triangles.ravel())[triangles]
    hub_first = np.take_along_axis(triangles, np.argsort(-valences, axis=1, kind="stable"), axis=1)
    corners = points[hub_first] - points[triangles[0, 0]]
    order = _tree_order(corners.mean(axis=1))
    corners = corners[order]
    hubs = hub_first[order, 0]
    levels = [_level(corners, hubs, 1 << k, tolerance) for k in range(len(order).bit_length())]
    waiting = [(0, np.zeros((1, 2), dtype=np.int64))]
    while waiting:
        depth, pairs = waiting.pop()
        pairs = _may_cross(levels[depth], pairs)
        if depth == len(levels) - 1:
            yield order[pairs]
            continue
        children = (2 * pairs[:, None] + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])).reshape(-1, 2)
        waiting += [
            (depth + 1, children[k : k + _PAIRS_AT_ONCE])
            for k in range(0, len(children), _PAIRS_AT_ONCE)
        ]
