"""Triangles on a rectangle that is square to an axis: a regular grid, but around the zones."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.solid.sizing import (
    GROWTH,
    OWN_REGION,
    SAME_NODE,
    Sizing,
    rings,
    row_distances,
)
from tdbem_mpi.geometry.solid.stitching import plane_triangles, stitch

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
        size, away = sizing.at(foot[None])[0], np.linalg.norm(foot - own.zones[0].at)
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
            centre, ray = foot[self.axes], np.eye(3)[self.axes[0]]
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
        grid, rim = lattice(*self.ticks), self._rim(sizing)
        sizing = replace(sizing, h=max(ticks[1] - ticks[0] for ticks in self.ticks))
        on_rim = grid[self.depth(grid) == 0]
        plain = _finest(sizing, *self.in_space(self.corners)) > _FINER * sizing.h
        if plain and np.array_equal(rim, on_rim):
            return grid, lattice_triangles(rising)

        def size_at(points: Floats) -> Floats:
            return sizing.at(self.in_space(points))

        fixed, patterns = rim, []
        for centre, pattern in self.zone_patterns(sizing):
            room = min(self.depth(centre[None])[0], np.linalg.norm(fixed - centre, axis=1).min())
            if room > 0.29 * size_at(centre[None])[0]:
                fixed = np.vstack([fixed, centre])
            patterns.append(pattern[self.depth(pattern) > CLEAR * size_at(pattern)])
        patterns.append(grid[(self.depth(grid) > 0) & (size_at(grid) >= _FINER * sizing.h)])
        triangulate = partial(plane_triangles, middle=self.corners.mean(axis=0))
        return stitch(fixed, patterns, size_at, triangulate, sizing.key)
