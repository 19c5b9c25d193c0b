"""Triangles on a rectangle that is square to an axis: a regular grid, but around the zones.

Triangles on a box.

Triangles that grow away from a rectangle, in its plane, out to a given distance.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.generate.sizing import (
    GROWTH,
    OWN_REGION,
    SAME_NODE,
    Sizing,
    ending_at,
    plane_triangles,
    rings,
    row_distances,
    stitch,
)
from tdbem_mpi.mesh.mesh import Mesh

_FINER = 0.83  # a zone changes nothing where its size is above this part of the grid's
CLEAR = 0.53  # sizes between a node and a rim that it is not on


def lattice(x: Floats, y: Floats) -> Floats:
    """(len(x) len(y), 2), with y running fastest."""
    return np.column_stack([np.repeat(x, y.size), np.tile(y, x.size)])


def lattice_triangles(rising: Bools) -> Ints:
    """Two in each cell, anticlockwise. `rising` (cells along x, along y) tells its diagonal."""
    rows, columns = rising.shape
    first = (np.arange(rows)[:, None] * (columns + 1) + np.arange(columns)).ravel()
    cells = first[:, None] + np.array([0, columns + 1, columns + 2, 1])
    halves = cells[:, [[0, 1, 2], [2, 3, 0]]], cells[:, [[3, 0, 1], [1, 2, 3]]]
    return np.where(rising.reshape(-1, 1, 1), *halves).reshape(-1, 3)


def _finest(sizing: Sizing, low: Floats, high: Floats) -> float:
    """The least size within a box."""
    feet = np.array([np.clip(zone.at, low, high) for zone in sizing.zones]).reshape(-1, 3)
    return float(sizing.at(feet).min(initial=sizing.h))


def _size_on_ray(sizing: Sizing, start: Floats, ray: Floats, distance: float) -> float:
    return float(sizing.at((start + distance * ray)[None])[0])


def _edge_nodes(sizing: Sizing, start: Floats, axis: int, ticks: Floats) -> Floats:
    """The coordinates of the nodes on an edge along `axis`, whose grid has the `ticks`."""

    def point(x: float) -> Floats:
        return np.where(np.arange(3) == axis, x, start)

    if _finest(sizing, point(ticks[0]), point(ticks[-1])) > _FINER * (ticks[1] - ticks[0]):
        return ticks
    anchors = [ticks[0], ticks[-1]]
    for foot, own in sizing.centres(lambda at: point(np.clip(at[axis], ticks[0], ticks[-1]))):
        size = sizing.at(foot[None])[0]
        away = np.linalg.norm(foot - own.zones[0].at)
        if away < 0.93 * size and np.abs(foot[axis] - anchors).min() > SAME_NODE * size:
            anchors.append(foot[axis])
    ends = np.sort(anchors)
    parts = (a + (b - a) * sizing.along(point(a), point(b)) for a, b in pairwise(ends))
    return np.concatenate([*parts, ticks[-1:]])


@dataclass(frozen=True, eq=False)
class Rectangle:
    """Its own two coordinates are those that follow `axis` in the cycle x, y, z."""

    axis: int
    height: float  # along the axis
    ticks: tuple[Floats, Floats]  # of its grid

    @property
    def axes(self) -> list[int]:
        return [(self.axis + 1) % 3, (self.axis + 2) % 3]

    @property
    def corners(self) -> Floats:
        """The least and the greatest, (2, 2)."""
        return np.array([ticks[[0, -1]] for ticks in self.ticks]).T

    def in_space(self, points: Floats) -> Floats:
        found = np.full((len(points), 3), self.height)
        found[:, self.axes] = points
        return found

    def depth(self, points: Floats) -> Floats:
        """The distance from the rim, which is negative outside."""
        low, high = self.corners
        beyond = np.maximum(low - points, points - high)
        outside = np.linalg.norm(np.maximum(beyond, 0), axis=1)
        return np.asarray(np.where(outside > 0, -outside, -beyond.max(axis=1)))

    def _rim(self, sizing: Sizing) -> Floats:
        parts = []
        for k in (0, 1):
            for corner in self.corners:
                start = self.in_space(corner[None])[0]
                along = _edge_nodes(sizing, start, self.axes[k], self.ticks[k])
                parts.append(np.where(np.arange(2) == k, along[:, None], corner))
        return np.asarray(np.unique(np.vstack(parts), axis=0))

    def zone_patterns(self, sizing: Sizing, margin: float = 0.0) -> list[tuple[Floats, Floats]]:
        """The centre of each zone and its rings, where it sets the size, up to a `margin` beyond
        the rectangle.
        """
        found = []
        for foot, own in sizing.centres(lambda at: self.in_space(at[None, self.axes])[0]):
            centre = foot[self.axes]
            ray = np.eye(3)[self.axes[0]]
            farthest = float(np.linalg.norm(np.abs(self.corners - centre).max(axis=0))) + margin
            reach = min(max(z.radius + (sizing.h - z.h) / GROWTH for z in own.zones), farthest)
            rows = row_distances(partial(_size_on_ray, own, foot, ray), reach, sizing)[1:]
            distances, angles = rings(rows, 2 * np.pi * rows / own.at(foot + rows[:, None] * ray))
            points = centre + distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
            sizes = own.at(self.in_space(points))
            kept = (sizes < sizing.h) & (sizes < OWN_REGION * sizing.at(self.in_space(points)))
            if own.at(foot[None])[0] < _FINER * sizing.h:
                found.append((centre, points[kept]))
        return found

    def mesh(self, sizing: Sizing, rising: Bools) -> tuple[Floats, Ints]:
        """Nodes (count, 2) and triangles. `rising` is as in `lattice_triangles`."""
        grid = lattice(*self.ticks)
        rim = self._rim(sizing)
        sizing = replace(sizing, h=max(ticks[1] - ticks[0] for ticks in self.ticks))
        on_rim = grid[self.depth(grid) == 0]
        plain = _finest(sizing, *self.in_space(self.corners)) > _FINER * sizing.h
        if plain and np.array_equal(rim, on_rim):
            return grid, lattice_triangles(rising)

        def size_at(points: Floats) -> Floats:
            return sizing.at(self.in_space(points))

        fixed = rim
        patterns = []
        for centre, pattern in self.zone_patterns(sizing):
            room = min(self.depth(centre[None])[0], np.linalg.norm(fixed - centre, axis=1).min())
            if room > 0.29 * size_at(centre[None])[0]:
                fixed = np.vstack([fixed, centre])
            patterns.append(pattern[self.depth(pattern) > CLEAR * size_at(pattern)])
        patterns.append(grid[(self.depth(grid) > 0) & (size_at(grid) >= _FINER * sizing.h)])
        triangulate = partial(plane_triangles, middle=self.corners.mean(axis=0))
        return stitch(fixed, patterns, size_at, triangulate, sizing.key)


FACES = ("left", "right"), ("front", "back"), ("bottom", "top")  # at the ends of x, y and z


def _diagonals(counts: Ints, axis: int, end: int) -> Bools:
    """They point to the corners of a face, which keeps the mirror of each axis with an even count.

    A middle row of cells has no mirror. It keeps the half turns that reverse two odd axes.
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
    """`ticks` are the grid's coordinates along the three axes."""
    counts = np.array([x.size - 1 for x in ticks])
    corners = []
    sides = {}
    total = 0
    for axis, names in enumerate(FACES):
        a = (axis + 1) % 3
        b = (axis + 2) % 3
        for end, name in enumerate(names):
            face = Rectangle(axis, ticks[axis][-end], (ticks[a], ticks[b]))
            points, triangles = face.mesh(sizing, _diagonals(counts, axis, end))
            corners.append(face.in_space(points)[triangles if end else triangles[:, ::-1]])
            sides[name] = total + np.arange(len(triangles))
            total += len(triangles)
    points, nodes = np.unique(np.vstack(corners).reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    return Mesh(points, nodes.reshape(-1, 3), sides)


def _ring(rectangle: Rectangle, distance: float, size: float, shifted: bool) -> Floats:
    """Evenly spaced nodes at a `distance` from the rectangle, with both its mirrors."""
    a, b = np.ptp(rectangle.corners, axis=0) / 2
    quarter = a + b + np.pi / 2 * distance
    count = max(2, round(quarter / size))  # in each quarter
    way = (np.arange(4 * count) + shifted / 2) / count
    along = quarter * np.abs((way + 1) % 2 - 1)  # from the x axis
    angle = np.clip((along - b) / distance, 0, np.pi / 2)
    x = np.minimum(quarter - along, a + distance * np.cos(angle))
    y = np.minimum(along, b + distance * np.sin(angle))
    signs = np.column_stack([np.where(np.abs(way - 2) < 1, -1, 1), np.where(way > 2, -1, 1)])
    return np.asarray(rectangle.corners.mean(axis=0) + signs * np.column_stack([x, y]))


def surround(
    rectangle: Rectangle, rim: Floats, sizing: Sizing, sizes: Floats
) -> tuple[Floats, Ints]:
    """Nodes (count, 2), of which the rectangle's own `rim` are the first, and triangles.

    The rows of `sizes` hold a distance from the rectangle and the size there, and the last one
    ends the mesh. The zones of `sizing` may ask for less.
    """
    length = float(sizes[-1, 0])

    def size_beyond(distance: Floats | float) -> Floats:
        return np.asarray(np.interp(distance, *sizes.T))

    def size_at(points: Floats) -> Floats:
        near_zones = replace(sizing, h=np.inf).at(rectangle.in_space(points))
        return np.minimum(size_beyond(np.maximum(-rectangle.depth(points), 0)), near_zones)

    rows = ending_at(row_distances(lambda d: float(size_beyond(d)), length, sizing), length)[1:]
    *inner, outermost = (
        _ring(rectangle, row, float(size_beyond(row)), k % 2 == 0) for k, row in enumerate(rows)
    )
    patterns = []
    for _, pattern in rectangle.zone_patterns(sizing, length):
        away = -rectangle.depth(pattern)
        clear = CLEAR * size_at(pattern)
        patterns.append(pattern[(away > clear) & (away < 0.9 * length - clear)])
    patterns.append(np.vstack([np.zeros((0, 2)), *inner]))
    triangulate = partial(plane_triangles, middle=rectangle.corners.mean(axis=0))
    points, elements = stitch(
        np.vstack([rim, outermost]), patterns, size_at, triangulate, sizing.key
    )
    return points, elements[rectangle.depth(points[elements].mean(axis=1)) < 0]
