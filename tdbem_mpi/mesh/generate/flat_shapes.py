"""Triangles on flat shapes: rectangles, box faces, absorbing layers, disks and polygons.

A rectangle gets a regular grid, except around refinement zones. Unless a function returns a `Mesh`,
its nodes (count, 2) are in the shape's own plane, and its triangles run anticlockwise there.

This serves 3D cases only.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.spatial import Delaunay

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh.generate.sizing import (
    GROWTH,
    MIN_CENTRE_DISTANCE,
    SAME_NODE,
    ZONE_OVERLAP,
    Sizing,
    delaunay_triangles,
    rings,
    row_distances,
    rows_ending_at,
    sorted_triangles,
    stitch,
)
from tdbem_mpi.mesh.generate.subdivision import check_count, element_count, subdivide
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import sums
from tdbem_mpi.mesh.outline import straight_outline
from tdbem_mpi.mesh.proximity import bounding_diagonal, closest_points
from tdbem_mpi.runtime.messages import BadKeyError

_FACE_NAMES = ("left", "right"), ("front", "back"), ("bottom", "top")  # at the ends of x, y and z
_ROW_HEIGHT = np.sqrt(3) / 2  # of an equilateral triangle with edges of 1

# These values were chosen by trial.
_MIN_REFINEMENT = off_round(0.8, 0.03)  # a zone acts where its size is below this times the grid's
# In units of the local element size:
_RIM_CLEARANCE = off_round(0.5, 0.03)  # between a rectangle's rim and a node that is not on it
_POLYGON_CLEARANCE = off_round(0.6, 0.013)  # between a polygon's border and its inner nodes
_EDGE_REACH = off_round(0.9, 0.03)  # a zone's centre this close to an edge gets a node on it
_SMOOTHING_PASSES = 3  # over the inner nodes of a polygon
_MAX_EDGE_SPLITS = 12  # passes that halve those edges of a polygon that its triangles lack


# Rectangles and boxes


def lattice(x: Floats, y: Floats) -> Floats:
    """Return the points (len(x) * len(y), 2) of a tensor-product grid, with y running fastest."""
    return np.column_stack([np.repeat(x, y.size), np.tile(y, x.size)])


def lattice_triangles(rising: Bools) -> Ints:
    """Return two triangles for each cell of a `lattice`.

    `rising` (cells along x, cells along y) marks the cells whose diagonal rises with x.
    """
    rows, columns = rising.shape
    first = (np.arange(rows)[:, None] * (columns + 1) + np.arange(columns)).ravel()
    cells = first[:, None] + np.array([0, columns + 1, columns + 2, 1])
    halves = cells[:, [[0, 1, 2], [2, 3, 0]]], cells[:, [[3, 0, 1], [1, 2, 3]]]
    return np.where(rising.reshape(-1, 1, 1), *halves).reshape(-1, 3)


def _smallest_size(sizing: Sizing, low: Floats, high: Floats) -> float:
    """Return the smallest wanted element size within the box from `low` to `high`."""
    closest = np.array([np.clip(zone.at, low, high) for zone in sizing.zones]).reshape(-1, 3)
    return float(sizing.at(closest).min(initial=sizing.h))


def _size_on_ray(sizing: Sizing, start: Floats, ray: Floats, distance: float) -> float:
    """Return the wanted element size at a `distance` from `start` along the direction `ray`."""
    return float(sizing.at((start + distance * ray)[None])[0])


def _edge_nodes(sizing: Sizing, start: Floats, axis: int, ticks: Floats) -> Floats:
    """Return the nodes' coordinates along `axis` on the rectangle's edge through `start`.

    They are the coordinates `ticks` of the regular grid, unless a refinement zone reaches the edge.
    """

    def point(x: float) -> Floats:
        return np.where(np.arange(3) == axis, x, start)

    smallest = _smallest_size(sizing, point(ticks[0]), point(ticks[-1]))
    if smallest > _MIN_REFINEMENT * (ticks[1] - ticks[0]):
        return ticks
    anchors = [ticks[0], ticks[-1]]
    for projected, own in sizing.centres(lambda at: point(np.clip(at[axis], ticks[0], ticks[-1]))):
        size = sizing.at(projected[None])[0]
        near_edge = np.linalg.norm(projected - own.zones[0].at) < _EDGE_REACH * size
        if near_edge and np.abs(projected[axis] - anchors).min() > SAME_NODE * size:
            anchors.append(projected[axis])
    ends = np.sort(anchors)
    parts = (a + (b - a) * sizing.along(point(a), point(b)) for a, b in pairwise(ends))
    return np.concatenate([*parts, ticks[-1:]])


@dataclass(frozen=True, eq=False)
class Rectangle:
    """A rectangle in 3D that is normal to a coordinate axis, with a grid on it.

    Its two in-plane coordinates are those that follow `axis` in the cycle x, y, z.
    """

    axis: int
    height: float  # its coordinate along `axis`
    ticks: tuple[Floats, Floats]  # the grid lines, in each in-plane coordinate

    @property
    def axes(self) -> list[int]:
        """The two coordinate axes that lie in the rectangle's plane."""
        return [(self.axis + 1) % 3, (self.axis + 2) % 3]

    @property
    def corners(self) -> Floats:
        """(2, 2): the in-plane coordinates of the lowest corner, and of the highest."""
        return np.array([ticks[[0, -1]] for ticks in self.ticks]).T

    def to_3d(self, points: Floats) -> Floats:
        """Return the 3D coordinates (count, 3) of in-plane `points` (count, 2)."""
        found = np.full((len(points), 3), self.height)
        found[:, self.axes] = points
        return found

    def depth(self, points: Floats) -> Floats:
        """Return the distance of in-plane `points` from the rectangle's edges; negative outside."""
        low, high = self.corners
        beyond = np.maximum(low - points, points - high)
        outside = np.linalg.norm(np.maximum(beyond, 0), axis=1)
        return np.asarray(np.where(outside > 0, -outside, -beyond.max(axis=1)))

    def _rim(self, sizing: Sizing) -> Floats:
        """Return the nodes (count, 2) on the four edges. Adjacent faces of a box get the same."""
        parts = []
        for k in (0, 1):
            for corner in self.corners:
                start = self.to_3d(corner[None])[0]
                along = _edge_nodes(sizing, start, self.axes[k], self.ticks[k])
                parts.append(np.where(np.arange(2) == k, along[:, None], corner))
        return np.asarray(np.unique(np.vstack(parts), axis=0))

    def zone_patterns(self, sizing: Sizing, margin: float = 0.0) -> list[tuple[Floats, Floats]]:
        """Return, for each zone that refines this plane, its centre and nodes on rings around it.

        Both are in in-plane coordinates. The rings extend as far as their zone determines the
        element size, but need not cover more than the rectangle and a `margin` around it.
        """
        found = []
        for projected, own in sizing.centres(lambda at: self.to_3d(at[None, self.axes])[0]):
            centre = projected[self.axes]
            ray = np.eye(3)[self.axes[0]]
            farthest = float(np.linalg.norm(np.abs(self.corners - centre).max(axis=0))) + margin
            reach = min(max(z.radius + (sizing.h - z.h) / GROWTH for z in own.zones), farthest)
            rows = row_distances(partial(_size_on_ray, own, projected, ray), reach, sizing)[1:]
            circumferences = 2 * np.pi * rows / own.at(projected + rows[:, None] * ray)
            distances, angles = rings(rows, circumferences)
            points = centre + distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
            sizes = own.at(self.to_3d(points))
            mask = (sizes < sizing.h) & (sizes < ZONE_OVERLAP * sizing.at(self.to_3d(points)))
            if own.at(projected[None])[0] < _MIN_REFINEMENT * sizing.h:
                found.append((centre, points[mask]))
        return found

    def mesh(self, sizing: Sizing, rising: Bools) -> tuple[Floats, Ints]:
        """Return the nodes (count, 2) and the triangles, with the zones of `sizing` refined.

        Without refinement, `rising` marks the cells whose diagonal rises with the first coordinate.
        """
        grid = lattice(*self.ticks)
        rim = self._rim(sizing)
        sizing = replace(sizing, h=max(ticks[1] - ticks[0] for ticks in self.ticks))
        on_rim = grid[self.depth(grid) == 0]
        unrefined = _smallest_size(sizing, *self.to_3d(self.corners)) > _MIN_REFINEMENT * sizing.h
        if unrefined and np.array_equal(rim, on_rim):
            return grid, lattice_triangles(rising)

        def size_at(points: Floats) -> Floats:
            return sizing.at(self.to_3d(points))

        fixed = rim
        patterns = []
        for centre, pattern in self.zone_patterns(sizing):
            to_fixed = np.linalg.norm(fixed - centre, axis=1).min()
            clearance = min(self.depth(centre[None])[0], to_fixed)
            if clearance > MIN_CENTRE_DISTANCE * size_at(centre[None])[0]:
                fixed = np.vstack([fixed, centre])
            patterns.append(pattern[self.depth(pattern) > _RIM_CLEARANCE * size_at(pattern)])
        outside_zones = size_at(grid) >= _MIN_REFINEMENT * sizing.h
        patterns.append(grid[(self.depth(grid) > 0) & outside_zones])
        triangulate = partial(delaunay_triangles, middle=self.corners.mean(axis=0))
        return stitch(fixed, patterns, size_at, triangulate, sizing.key)


def _diagonals(counts: Ints, axis: int, end: int) -> Bools:
    """Return which cells of a box face have a diagonal that rises with the first coordinate.

    The face is at the low (0) or high (1) `end` of `axis`, and `counts` are the box's numbers of
    cells along x, y and z. The diagonals point to the face's corners, which keeps the mirror
    symmetry along each axis with an even count. An odd count leaves a middle row without a mirror
    image; its diagonals keep the symmetry under rotations by 180 degrees that reverse two such
    axes.
    """
    a = (axis + 1) % 3
    b = (axis + 2) % 3
    u, v = (np.sign(2 * np.arange(n) + 1 - n) for n in counts[[a, b]])
    signs = {a: np.where(u, u, 1)[:, None], b: np.where(v, v, 1), axis: np.array(2 * end - 1)}
    middle = signs[a] * signs[b]
    for odd in np.flatnonzero(counts % 2):
        middle = middle * signs[odd]
    return np.asarray(np.where(np.outer(u, v), np.outer(u, v), middle) > 0)


def box(ticks: list[Floats], sizing: Sizing) -> Mesh:
    """Return the mesh of a box, with a side for each face, from its grid lines in x, y and z."""
    counts = np.array([x.size - 1 for x in ticks])
    corners = []
    sides = {}
    total = 0
    for axis, names in enumerate(_FACE_NAMES):
        a = (axis + 1) % 3
        b = (axis + 2) % 3
        for end, name in enumerate(names):
            face = Rectangle(axis, ticks[axis][-end], (ticks[a], ticks[b]))
            points, triangles = face.mesh(sizing, _diagonals(counts, axis, end))
            corners.append(face.to_3d(points)[triangles if end else triangles[:, ::-1]])
            sides[name] = total + np.arange(len(triangles))
            total += len(triangles)
    # Adding 0.0 turns -0.0 into 0.0.
    points, nodes = np.unique(np.vstack(corners).reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    return Mesh(points, nodes.reshape(-1, 3), sides)


# The absorbing layer around the surface of a half-space


def _ring(rectangle: Rectangle, distance: float, size: float, shifted: bool) -> Floats:
    """Return evenly spaced nodes at a `distance` around the rectangle, with its symmetries.

    `size` is the wanted spacing. If `shifted`, the nodes are moved along the ring by half of it.
    """
    a, b = np.ptp(rectangle.corners, axis=0) / 2
    quarter = a + b + np.pi / 2 * distance
    count = max(2, round(quarter / size))  # in each quarter
    quarters = (np.arange(4 * count) + (0.5 if shifted else 0.0)) / count  # from 0 to 4
    along = quarter * np.abs((quarters + 1) % 2 - 1)  # the arc length from the x axis
    angle = np.clip((along - b) / distance, 0, np.pi / 2)
    x = np.minimum(quarter - along, a + distance * np.cos(angle))
    y = np.minimum(along, b + distance * np.sin(angle))
    x_signs = np.where(np.abs(quarters - 2) < 1, -1, 1)
    y_signs = np.where(quarters > 2, -1, 1)
    signs = np.column_stack([x_signs, y_signs])
    return np.asarray(rectangle.corners.mean(axis=0) + signs * np.column_stack([x, y]))


def absorbing_layer(
    rectangle: Rectangle, rim: Floats, sizing: Sizing, sizes: Floats
) -> tuple[Floats, Ints]:
    """Return the nodes and triangles of a layer around a rectangle, which coarsens outward.

    The first nodes are `rim` (count, 2), those on the rectangle's edges. Each row of `sizes` holds
    a distance from the rectangle and the element size there, and the last distance ends the layer.
    The zones of `sizing` may ask for smaller elements.
    """
    length = float(sizes[-1, 0])

    def size_beyond(distance: Floats | float) -> Floats:
        return np.asarray(np.interp(distance, *sizes.T))

    def size_at(points: Floats) -> Floats:
        near_zones = replace(sizing, h=np.inf).at(rectangle.to_3d(points))
        return np.minimum(size_beyond(np.maximum(-rectangle.depth(points), 0)), near_zones)

    rows = row_distances(lambda distance: float(size_beyond(distance)), length, sizing)
    rows = rows_ending_at(rows, length)[1:]
    *inner, outermost = (
        _ring(rectangle, row, float(size_beyond(row)), k % 2 == 0) for k, row in enumerate(rows)
    )
    patterns = []
    for _, pattern in rectangle.zone_patterns(sizing, length):
        distance = -rectangle.depth(pattern)
        clear = _RIM_CLEARANCE * size_at(pattern)
        patterns.append(pattern[(distance > clear) & (distance < 0.9 * length - clear)])
    patterns.append(np.vstack([np.zeros((0, 2)), *inner]))
    triangulate = partial(delaunay_triangles, middle=rectangle.corners.mean(axis=0))
    points, elements = stitch(
        np.vstack([rim, outermost]), patterns, size_at, triangulate, sizing.key
    )
    return points, elements[rectangle.depth(points[elements].mean(axis=1)) < 0]


# Flat cracks: square, disk and polygon


def unit_square(rows: int, columns: int) -> tuple[Floats, Ints]:
    """Return the nodes and triangles of a grid on the unit square, with parallel diagonals."""
    points = lattice(np.linspace(0, 1, rows + 1), np.linspace(0, 1, columns + 1))
    return points, lattice_triangles(np.ones((rows, columns), dtype=bool))


def unit_disk(rings: int) -> tuple[Floats, Ints]:
    """Return the nodes and triangles of the unit disk, with so many `rings` of nodes.

    It is a hexagon of equilateral triangles, with each ring of nodes spread evenly over a circle.
    """
    ticks = np.arange(-rings, rings + 1.0)
    i, j = lattice(ticks, ticks).T
    ring = np.abs([i, j, i + j]).max(axis=0)
    elements = lattice_triangles(np.zeros((2 * rings, 2 * rings), dtype=bool))
    used, numbers = np.unique(elements[ring[elements].max(axis=1) <= rings], return_inverse=True)
    side, within = np.divmod(np.arctan2(_ROW_HEIGHT * j, i + j / 2), np.pi / 3)
    angles = np.pi / 3 * (side + 0.5 + _ROW_HEIGHT * np.tan(within - np.pi / 6))
    points = (ring / rings)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return points[used], numbers.reshape(-1, 3)


def _inner_nodes(loop: Mesh, h: float, key: str) -> Floats:
    """Return the nodes of an equilateral grid of size `h` that lie well inside the `loop`."""
    low = loop.points.min(axis=0)
    high = loop.points.max(axis=0)
    columns, rows = element_count((high - low) / [h, _ROW_HEIGHT * h] / 2)
    check_count(2 * columns * rows, key)
    i, j = lattice(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1)).T
    points = (low + high) / 2 + h * np.column_stack([i + j % 2 / 2, _ROW_HEIGHT * j])
    return np.asarray(points[closest_points(loop, points).depth > _POLYGON_CLEARANCE * h])


def _conforming_delaunay(
    loop: Mesh, border: Floats, inner: Floats, key: str
) -> tuple[Floats, Ints]:
    """Return a polygon's `border` nodes, and the triangles between those and the `inner` nodes.

    An edge of the border that the triangulation lacks gets a node at its midpoint.
    """
    # Four distant points keep the border off the convex hull.
    far = 3 * bounding_diagonal(border) * np.array([[1, 0.1], [-0.1, 1], [-1, -0.1], [0.1, -1]])
    for _ in range(_MAX_EDGE_SPLITS):
        points = np.vstack([border, inner, border.mean(axis=0) + far])
        elements = Delaunay(points).simplices.astype(np.int64)
        edges = elements * len(points) + np.roll(elements, -1, axis=1)
        own = np.arange(len(border))
        missing = np.flatnonzero(~np.isin(own * len(points) + np.roll(own, -1), edges))
        if not missing.size:
            inside = closest_points(loop, points[elements].mean(axis=1)).depth > 0
            return border, sorted_triangles(elements[inside])
        middles = (border + np.roll(border, -1, axis=0)) / 2
        border = np.insert(border, missing + 1, middles[missing], axis=0)
    raise BadKeyError(key, "the polygon has a slit or a spike that is too narrow. Lower h.")


def triangulate_polygon(loop: Mesh, h: float, key: str) -> tuple[Floats, Ints]:
    """Return the nodes and triangles of size `h` inside a simple, anticlockwise `loop`.

    `key` is the case's key of `h`, for messages.
    """
    inner = _inner_nodes(loop, h, key)
    counts = element_count(loop.lengths / h).astype(np.int64)
    border = subdivide(straight_outline(loop), counts, 0, np.zeros(0, dtype=bool)).mesh.points
    border, elements = _conforming_delaunay(loop, border, inner, key)
    for _ in range(_SMOOTHING_PASSES):
        centres = np.vstack([border, inner])[elements].mean(axis=1).repeat(3, axis=0)
        means = sums(elements.ravel(), centres) / np.bincount(elements.ravel())[:, None]
        inner = means[len(border) :]
        border, elements = _conforming_delaunay(loop, border, inner, key)
    return np.vstack([border, inner]), elements
