"""One mesh from several regular patterns of nodes, on a convex part of a plane or on a sphere."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.meshing import check_count
from tdbem_mpi.runtime.messages import BadKeyError

_CLOSEST = 0.617  # sizes between the nodes of two patterns
_ROUNDS = 6  # of smoothing


def plane_triangles(points: Floats, middle: Floats) -> Ints:
    """The Delaunay triangles of `points` (count, 2), anticlockwise.

    Of equal diagonals, the one that points to the `middle` wins, which keeps both its mirrors.
    The last two terms of the lift settle the cells that lie across an axis or a diagonal.
    """
    x, y = (points - middle).T / planar.size(points)
    lift = x * x + y * y - 1e-6 * np.abs(x * y) - 1e-8 * x * y + 1e-8 * x * x
    lifted = np.column_stack([x, y, lift])
    apex = [x.mean(), y.mean(), 3.0]  # keeps the hull solid
    hull = ConvexHull(np.vstack([lifted, apex]))
    below = (hull.equations[:, 2] < -1e-3) & (hull.simplices < len(points)).all(axis=1)
    found = hull.simplices[below].astype(np.int64)
    a, b, c = points[found.T]
    return np.where(planar.cross(b - a, c - a)[:, None] < 0, found[:, ::-1], found)


def in_order(elements: Ints) -> Ints:
    """The same triangles, in an order that does not depend on how they were found."""
    turned = (elements.argmin(axis=1)[:, None] + np.arange(3)) % 3
    return np.asarray(np.unique(np.take_along_axis(elements, turned, axis=1), axis=0))


def _smoothed(points: Floats, elements: Ints, size_at: Callable[[Floats], Floats]) -> Floats:
    """The mean of the centres around each node; a triangle that is too large pulls harder."""
    corners = points[elements]
    edges, centres = corners[:, 1:] - corners[:, :1], corners.mean(axis=1)
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    weights, nodes = (areas / size_at(centres) ** 2).repeat(3), elements.ravel()
    sums = [np.bincount(nodes, weights * x.repeat(3)) for x in centres.T]
    return np.asarray(np.column_stack(sums) / np.bincount(nodes, weights)[:, None])


def stitch(
    fixed: Floats,
    patterns: Iterable[Floats],
    size_at: Callable[[Floats], Floats],
    triangulate: Callable[[Floats], Ints],
    key: str,
    project: Callable[[Floats], Floats] = np.asarray,
) -> tuple[Floats, Ints]:
    """Nodes, the `fixed` ones first, and triangles. A pattern gives way to the earlier ones, and
    the nodes along the seams are smoothed. A lone fixed node, as a centre, makes no seam.
    """
    points, labels = fixed, np.zeros(len(fixed), dtype=np.int64)
    for label, pattern in enumerate(patterns, 1):
        clear = cKDTree(points).query(pattern)[0] > _CLOSEST * size_at(pattern)
        points = np.vstack([points, pattern[clear]])
        labels = np.r_[labels, np.full(np.count_nonzero(clear), label)]
        check_count(2 * len(points), key)

    def triangles() -> Ints:
        try:
            found = triangulate(points)
        except QhullError:
            found = np.zeros((0, 3), dtype=np.int64)
        if np.unique(found).size < len(points):
            raise BadKeyError(
                key,
                "the smallest elements are lost in rounding beside the largest. Keep their sizes "
                "within a factor of 10,000.",
            )
        return found

    elements = triangles()
    first, second, third = np.sort(labels[elements], axis=1).T
    seams = (second != third) | ((first != second) & (first > 0))
    loose = np.setdiff1d(elements[seams], np.arange(len(fixed)))
    for _ in range(_ROUNDS if loose.size else 0):
        points[loose] = project(_smoothed(points, elements, size_at)[loose])
        elements = triangles()
    return points, in_order(elements)
