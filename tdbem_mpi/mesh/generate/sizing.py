"""The size of triangles around zones of refinement, and rings of nodes that have that size.

One mesh from several regular patterns of nodes, on a convex part of a plane or on a sphere.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate.refinement_2d import Zone
from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS, check_count, whole_count
from tdbem_mpi.runtime.messages import BadKeyError

GROWTH = 0.47  # of the size, with the distance from a zone: a ring then has 12 nodes
ROW = 0.9  # the distance between two rows of nodes, in sizes
SAME_NODE = 0.31  # in sizes: places that are closer get one node
OWN_REGION = 1.07  # a zone's rings go on while its size is below this times that of the others
_MOST_RINGS = 1000


@dataclass(frozen=True)
class Sizing:
    h: float  # away from the zones
    zones: Sequence[Zone]
    key: str  # for messages

    def at(self, points: Floats) -> Floats:
        """The edge of the triangles around `points` (count, 3)."""
        sizes = np.full(len(points), self.h)
        for zone in self.zones:
            beyond = np.maximum(np.linalg.norm(points - zone.at, axis=1) - zone.radius, 0)
            sizes = np.minimum(sizes, zone.h + GROWTH * beyond)
        return sizes

    def centres(self, foot_of: Callable[[Floats], Floats]) -> Iterator[tuple[Floats, "Sizing"]]:
        """The zones' feet on some surface, the finest first, each with all that share it."""
        feet = [(foot_of(np.array(zone.at)), zone) for zone in self.zones]
        feet.sort(key=lambda pair: replace(self, zones=[pair[1]]).at(pair[0][None])[0])
        while feet:
            foot, first = feet[0]
            shared = [zone for at, zone in feet if math.dist(at, foot) < SAME_NODE * first.h]
            feet = [pair for pair in feet if pair[1] not in shared]
            yield foot, replace(self, zones=shared)

    def along(self, start: Floats, end: Floats) -> Floats:
        """Fractions of a straight line from 0 to below 1, at equal steps of the integral of
        1 / size.
        """
        cuts = np.array([0.0, 1.0])
        length = math.dist(start, end)
        while True:
            middles = (cuts[:-1] + cuts[1:]) / 2
            shares = length * np.diff(cuts) / self.at(start + middles[:, None] * (end - start))
            if shares.size > MAX_ELEMENTS:
                raise self.too_fine()
            if shares.max() < 0.237:
                break
            cuts = np.sort(np.r_[cuts, middles[shares >= 0.237]])
        totals = np.r_[0, np.cumsum(shares)]
        count = int(whole_count(totals[-1] - 0.23))
        return np.asarray(np.interp(totals[-1] * np.arange(count) / count, totals, cuts))

    def too_fine(self) -> BadKeyError:
        return BadKeyError(
            self.key,
            f"this gives too many elements; the limit is {MAX_ELEMENTS:,}. Raise its h or lower "
            "its radius, and check the units.",
        )


class Rings(NamedTuple):
    """Nodes around a centre, which is not among them."""

    distances: Floats
    angles: Floats


def row_distances(size_at: Callable[[float], float], end: float, sizing: Sizing) -> Floats:
    """From 0 to the first beyond `end`."""
    rows = [0.0]
    while rows[-1] <= end:
        step = ROW * size_at(rows[-1])
        rows.append(rows[-1] + ROW * size_at(rows[-1] + step / 2))
        if len(rows) > _MOST_RINGS:
            raise sizing.too_fine()
    return np.array(rows)


def ending_at(rows: Floats, end: float, kept: int = 0) -> Floats:
    """The rows, with those after the first `kept` ones spread so that the last is at `end`."""
    index = np.arange(rows.size, dtype=float)
    last = float(np.interp(end, rows, index))
    count = max(round(last), 1)
    kept = kept if kept < count - 3 else 0
    return np.interp(np.interp(index[: count + 1], [0, kept, count], [0, kept, last]), index, rows)


def rings(distances: Floats, girths: Floats) -> Rings:
    """With the symmetry of a hexagon. `girths` are the rings' lengths, in sizes.

    On a mirror, a ring has a node or the middle of an edge. Two middles in a row would make a
    trapezium, whose diagonal breaks the symmetry.
    """
    angles = []
    before = (False, False)
    count = 1
    for girth in girths:
        wanted = max(1, round(girth / 6))
        count = wanted + (all(before) and wanted % 2) * (1 if count > wanted else -1) or 2
        choices = [(shifted, shifted != (count % 2 == 1)) for shifted in (False, True)]
        allowed = [c for c in choices if not np.logical_and(c, before).any()]
        before = allowed[int(np.not_equal(allowed, before).sum(axis=1).argmax())]
        angles.append(np.pi / 3 * (np.arange(6 * count) + before[0] / 2) / count)
    counts = [ring.size for ring in angles]
    return Rings(np.repeat(distances, counts), np.concatenate([np.zeros(0), *angles]))


_CLOSEST = 0.617  # sizes between the nodes of two patterns
_ROUNDS = 6  # of smoothing


def plane_triangles(points: Floats, middle: Floats) -> Ints:
    """The Delaunay triangles of `points` (count, 2), anticlockwise.

    Of equal diagonals, the one that points to the `middle` wins, which keeps both its mirrors.
    The last two terms of the lift settle the cells that lie across an axis or a diagonal.
    """
    x, y = (points - middle).T / polygons.size(points)
    lift = x * x + y * y - 1e-6 * np.abs(x * y) - 1e-8 * x * y + 1e-8 * x * x
    lifted = np.column_stack([x, y, lift])
    apex = [x.mean(), y.mean(), 3.0]  # keeps the hull solid
    hull = ConvexHull(np.vstack([lifted, apex]))
    below = (hull.equations[:, 2] < -1e-3) & (hull.simplices < len(points)).all(axis=1)
    found = hull.simplices[below].astype(np.int64)
    a, b, c = points[found.T]
    return np.where(polygons.cross(b - a, c - a)[:, None] < 0, found[:, ::-1], found)


def in_order(elements: Ints) -> Ints:
    """The same triangles, in an order that does not depend on how they were found."""
    turned = (elements.argmin(axis=1)[:, None] + np.arange(3)) % 3
    return np.asarray(np.unique(np.take_along_axis(elements, turned, axis=1), axis=0))


def _smoothed(points: Floats, elements: Ints, size_at: Callable[[Floats], Floats]) -> Floats:
    """The mean of the centres around each node; a triangle that is too large pulls harder."""
    corners = points[elements]
    edges = corners[:, 1:] - corners[:, :1]
    centres = corners.mean(axis=1)
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    weights = (areas / size_at(centres) ** 2).repeat(3)
    nodes = elements.ravel()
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
    points = fixed
    labels = np.zeros(len(fixed), dtype=np.int64)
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
