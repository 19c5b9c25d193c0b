"""Where a surface of triangles crosses or touches itself."""

from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.solid.files.surface import area_vectors

_BLOCK = 20_000  # pairs at a time, to bound the memory
_FOLD = 1e-6  # the angle between two neighbours that lie on each other


def _tree_order(centres: Floats) -> Ints:
    """2^k triangles, some of them twice. Each run of 2^j is halved across its longest axis."""
    count = 1 << (len(centres) - 1).bit_length()
    order, width = np.arange(count) * len(centres) // count, count
    while width > 2:
        runs = order.reshape(-1, width)
        axes = np.ptp(centres[runs], axis=1).argmax(axis=1)
        ranks = np.argsort(centres[runs, axes[:, None]], axis=1, kind="stable")
        order, width = np.take_along_axis(runs, ranks, axis=1).ravel(), width // 2
    return order


def _near_pairs(corners: Floats, slack: float) -> Iterator[Ints]:
    """Pairs (pairs, 2) of triangles whose boxes meet, from a descent through a tree of boxes."""
    order = _tree_order(corners.mean(axis=1))
    levels = [(corners.min(axis=1)[order] - slack, corners.max(axis=1)[order])]
    while len(levels[-1][0]) > 1:
        low, high = levels[-1]
        levels.append((np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])))
    waiting = [(len(levels) - 1, np.zeros((1, 2), dtype=np.int64))]
    while waiting:
        level, pairs = waiting.pop()
        (low, high), (a, b) = levels[level], pairs.T
        pairs = pairs[((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1) & (a <= b)]
        if level == 0:
            yield order[pairs]
            continue
        children = (2 * pairs[:, None] + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])).reshape(-1, 2)
        waiting += [(level - 1, children[k : k + _BLOCK]) for k in range(0, len(children), _BLOCK)]


def _axes(first: Floats, second: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Pairs of vectors. If two triangles are apart, a plane along some pair parts them."""
    own, other = (np.roll(t, -1, axis=1) - t for t in (first, second))
    normal = area_vectors(second)
    yield other[:, 0], other[:, 1]
    for edge in (*other.transpose(1, 0, 2), *own.transpose(1, 0, 2)):
        yield normal, edge
    yield own[:, 0], own[:, 1]
    for i, j in np.ndindex(3, 3):
        yield own[:, i], other[:, j]


def _meet(first: Floats, second: Floats, slack: float) -> Bools:
    """For pairs of triangles (pairs, 3, 3). The first may be a segment with one end twice."""
    left = np.arange(len(first))
    first, second = first - second[:, :1], second - second[:, :1]
    for u, v in _axes(first, second):
        axis = np.cross(u[left], v[left])
        a, b = (np.einsum("pkc,pc->kp", t[left], axis) for t in (first, second))
        gap = np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0))
        left = left[gap <= slack * np.linalg.norm(axis, axis=1)]
    return np.isin(np.arange(len(first)), left)


def _common_point(first: Floats, second: Floats, slack: float) -> Floats:
    """Of a triangle or segment that meets another: keep a quarter that still does, and repeat."""
    for _ in range(30):
        nodes = np.concatenate([first, (first + np.roll(first, -1, axis=0)) / 2])
        quarters = nodes[[[3, 4, 5], [0, 3, 5], [3, 1, 4], [5, 4, 2]]]
        first = quarters[_meet(quarters, np.array([second] * 4), slack).argmax()]
    return np.asarray(first.mean(axis=0))


def _crossing_among(points: Floats, pairs: Ints, slack: float) -> Floats | None:
    """`pairs` (pairs, 2, 3) holds the nodes of the triangles."""
    equal = pairs[:, 0, :, None] == pairs[:, 1, None, :]
    shared = np.stack([equal.any(axis=2), equal.any(axis=1)], axis=1)
    count = shared[:, 0].sum(axis=1)
    pairs = np.take_along_axis(pairs, np.argsort(shared, axis=2, kind="stable"), axis=2)
    # The shared corners now come last. Two triangles with one in common meet elsewhere only if
    # the far edge of one meets the other.
    apart, fanned, hinged = (pairs[count == k] for k in range(3))
    first = points[np.concatenate([apart[:, 0], fanned[:, 0, [0, 1, 1]], fanned[:, 1, [0, 1, 1]]])]
    second = points[np.concatenate([apart[:, 1], fanned[:, 1], fanned[:, 0]])]
    for k in np.flatnonzero(_meet(first, second, slack))[:1]:
        return _common_point(first[k], second[k], slack)
    start, end = points[hinged[:, 0, 1]], points[hinged[:, 0, 2]]
    wings = np.cross((end - start)[:, None], points[hinged[:, :, 0]] - start[:, None])
    wings /= np.maximum(np.linalg.norm(wings, axis=2, keepdims=True), 1e-300)
    for k in np.flatnonzero(np.linalg.norm(wings[:, 0] - wings[:, 1], axis=1) < _FOLD)[:1]:
        return np.asarray((start[k] + end[k]) / 2)
    return None


def find_crossing(points: Floats, triangles: Ints, slack: float) -> Floats | None:
    """A point where triangles come within `slack`, other than in the nodes and edges they share."""
    for pairs in _near_pairs(points[triangles], slack):
        if (point := _crossing_among(points, triangles[pairs], slack)) is not None:
            return point
    return None
