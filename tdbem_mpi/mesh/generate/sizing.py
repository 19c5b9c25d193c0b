"""The size field of a 3D mesh with refinement zones, and triangulations that follow it.

A generator lays out regular *patterns* of nodes: rings around each zone, and a grid or further
rings elsewhere. `stitch` merges them into one Delaunay triangulation, on a convex part of a plane
or on a sphere. Regular patterns keep the symmetries of a problem, which a general mesher would not.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate.refinement_2d import SAMPLE_SPACING, Zone
from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS, check_count, element_count
from tdbem_mpi.mesh.proximity import bounding_diagonal
from tdbem_mpi.runtime.messages import BadKeyError

# These values were chosen by trial.
# The increase of the element size per unit of distance from a zone. A ring then has 12 nodes.
GROWTH = off_round(0.5, -0.03)
# The rings of a zone go on while its size is below this factor times that of the other zones.
ZONE_OVERLAP = off_round(1.1, -0.03)
# In units of the local element size:
_ROW_SPACING = 0.9  # between two rows of nodes; equilateral triangles have 0.87
SAME_NODE = off_round(0.3, 0.01)  # the centres of zones that are closer get one node
MIN_CENTRE_DISTANCE = off_round(0.3, -0.01)  # a centre that is closer to a fixed node gets none
_MIN_NODE_DISTANCE = off_round(0.6, 0.017)  # between the nodes of two patterns
_COUNT_TOLERANCE = off_round(0.2, 0.03)  # a line gets no further element for a shorter remainder
_MAX_RINGS = 1000  # around one zone; more would exceed the limit on the elements
_SMOOTHING_PASSES = 6  # over the nodes on the seams between patterns


@dataclass(frozen=True)
class Sizing:
    """A size field: the wanted edge length of the triangles, as a function of position."""

    h: float  # the size away from the zones
    zones: Sequence[Zone]
    key: str  # the key of the case that messages blame

    def at(self, points: Floats) -> Floats:
        """Return the wanted edge length at `points` (count, 3)."""
        sizes = np.full(len(points), self.h)
        for zone in self.zones:
            beyond = np.maximum(np.linalg.norm(points - zone.at, axis=1) - zone.radius, 0)
            sizes = np.minimum(sizes, zone.h + GROWTH * beyond)
        return sizes

    def centres(self, project: Callable[[Floats], Floats]) -> Iterator[tuple[Floats, "Sizing"]]:
        """Yield the zones' centres, projected on a surface by `project`, the finest first.

        Zones with nearly the same projection are merged. Each centre comes with the size field of
        its own zones alone.
        """
        projected = [(project(np.array(zone.at)), zone) for zone in self.zones]
        projected.sort(key=lambda pair: replace(self, zones=[pair[1]]).at(pair[0][None])[0])
        while projected:
            centre, first = projected[0]
            shared = [zone for at, zone in projected if math.dist(at, centre) < SAME_NODE * first.h]
            projected = [pair for pair in projected if pair[1] not in shared]
            yield centre, replace(self, zones=shared)

    def along(self, start: Floats, end: Floats) -> Floats:
        """Return the nodes of a straight line, as fractions in [0, 1) of its length.

        They lie at equal steps of the integral of 1 / size.
        """
        cuts = np.array([0.0, 1.0])
        length = math.dist(start, end)
        while True:
            middles = (cuts[:-1] + cuts[1:]) / 2
            sizes = self.at(start + middles[:, None] * (end - start))
            element_counts = length * np.diff(cuts) / sizes
            if element_counts.size > MAX_ELEMENTS:
                raise self.too_fine()
            if element_counts.max() < SAMPLE_SPACING:
                break
            cuts = np.sort(np.r_[cuts, middles[element_counts >= SAMPLE_SPACING]])
        totals = np.r_[0, np.cumsum(element_counts)]
        count = int(element_count(totals[-1] - _COUNT_TOLERANCE))
        return np.asarray(np.interp(totals[-1] * np.arange(count) / count, totals, cuts))

    def too_fine(self) -> BadKeyError:
        """Return the error for a zone that asks for too many elements."""
        return BadKeyError(
            self.key,
            f"this gives too many elements; the limit is {MAX_ELEMENTS:,}. Use larger elements "
            "or a smaller region, and check the units.",
        )


class Rings(NamedTuple):
    """The polar coordinates of nodes on concentric rings, without their centre."""

    distances: Floats
    angles: Floats


def row_distances(size_at: Callable[[float], float], end: float, sizing: Sizing) -> Floats:
    """Return the distances of successive rows or rings of nodes, from 0 to the first beyond `end`.

    `size_at` gives the element size at a distance. `sizing` only words the error for too many rows.
    """
    rows = [0.0]
    while rows[-1] <= end:
        step = _ROW_SPACING * size_at(rows[-1])
        rows.append(rows[-1] + _ROW_SPACING * size_at(rows[-1] + step / 2))
        if len(rows) > _MAX_RINGS:
            raise sizing.too_fine()
    return np.array(rows)


def rows_ending_at(rows: Floats, end: float, fixed: int = 0) -> Floats:
    """Respace the distances `rows` so that the last is `end`, and the first `fixed` ones stay."""
    index = np.arange(rows.size, dtype=float)
    last = float(np.interp(end, rows, index))
    count = max(round(last), 1)
    if fixed >= count - 3:  # too few rows would be left to take up the change
        fixed = 0
    respaced = np.interp(index[: count + 1], [0, fixed, count], [0, fixed, last])
    return np.interp(respaced, index, rows)


def rings(distances: Floats, circumferences: Floats) -> Rings:
    """Return nodes on rings of the radii `distances`, with the symmetry of a regular hexagon.

    `circumferences` are in units of the element size. Each of the hexagon's two kinds of mirror
    line meets a ring in a node, or in the midpoint of an edge. Midpoints in two consecutive rings
    are avoided: they would make a trapezium, whose diagonal breaks the symmetry.
    """
    angles = []
    midpoints = (False, False)  # whether the last ring has one on each kind of mirror line
    count = 1  # of the last ring's nodes, in each sixth of it
    for circumference in circumferences:
        wanted = max(1, round(circumference / 6))
        if all(midpoints) and wanted % 2:  # an odd count always has a midpoint on one kind
            wanted += 1 if count > wanted else -1
        count = wanted or 2
        choices = [(shifted, shifted != (count % 2 == 1)) for shifted in (False, True)]
        allowed = [choice for choice in choices if not np.logical_and(choice, midpoints).any()]
        midpoints = allowed[int(np.not_equal(allowed, midpoints).sum(axis=1).argmax())]
        shift = 0.5 if midpoints[0] else 0.0
        angles.append(np.pi / 3 * (np.arange(6 * count) + shift) / count)
    counts = [ring.size for ring in angles]
    return Rings(np.repeat(distances, counts), np.concatenate([np.zeros(0), *angles]))


def delaunay_triangles(points: Floats, middle: Floats) -> Ints:
    """Return the Delaunay triangles of `points` (count, 2), anticlockwise.

    They are the lower convex hull of the points lifted to a paraboloid. Small terms in the lift
    break ties: of a cell's two equal diagonals, the one that points to `middle` wins, which keeps
    both mirror symmetries about it. The last two terms decide the cells that lie across an axis or
    a diagonal.
    """
    x, y = (points - middle).T / bounding_diagonal(points)
    lift = x * x + y * y - 1e-6 * np.abs(x * y) - 1e-8 * x * y + 1e-8 * x * x
    lifted = np.column_stack([x, y, lift])
    apex = [x.mean(), y.mean(), 3.0]  # keeps the hull from being flat
    hull = ConvexHull(np.vstack([lifted, apex]))
    below = (hull.equations[:, 2] < -1e-3) & (hull.simplices < len(points)).all(axis=1)
    found = hull.simplices[below].astype(np.int64)
    a, b, c = points[found.T]
    return np.where(polygons.cross(b - a, c - a)[:, None] < 0, found[:, ::-1], found)


def sorted_triangles(elements: Ints) -> Ints:
    """Return the same triangles in a canonical order, which does not depend on the triangulator."""
    rotated = (elements.argmin(axis=1)[:, None] + np.arange(3)) % 3
    return np.asarray(np.unique(np.take_along_axis(elements, rotated, axis=1), axis=0))


def _smoothed(points: Floats, elements: Ints, size_at: Callable[[Floats], Floats]) -> Floats:
    """Return each node moved to the mean of its triangles' centroids, weighted by area / size^2."""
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
    """Merge `patterns`, which are arrays of nodes, into one mesh; return its nodes and triangles.

    The `fixed` nodes come first, and do not move. A pattern loses those nodes that are too close to
    earlier ones, relative to the element size `size_at(points)`. The nodes on the seams between
    patterns are then smoothed, and put back on the surface by `project`. A lone fixed node, such as
    a zone's centre, makes no seam. `key` is the case's key that an error names.
    """
    points = fixed
    labels = np.zeros(len(fixed), dtype=np.int64)
    for label, pattern in enumerate(patterns, 1):
        clear = cKDTree(points).query(pattern)[0] > _MIN_NODE_DISTANCE * size_at(pattern)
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
    movable = np.setdiff1d(elements[seams], np.arange(len(fixed)))
    if movable.size:
        for _ in range(_SMOOTHING_PASSES):
            points[movable] = project(_smoothed(points, elements, size_at)[movable])
            elements = triangles()
    return points, sorted_triangles(elements)
