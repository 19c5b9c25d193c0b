"""Triangles that grow away from a rectangle, in its plane, out to a given distance."""

from dataclasses import replace
from functools import partial

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.solid.rectangles import CLEAR, Rectangle
from tdbem_mpi.geometry.solid.sizing import Sizing, ending_at, row_distances
from tdbem_mpi.geometry.solid.stitching import plane_triangles, stitch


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
        away, clear = -rectangle.depth(pattern), CLEAR * size_at(pattern)
        patterns.append(pattern[(away > clear) & (away < 0.9 * length - clear)])
    patterns.append(np.vstack([np.zeros((0, 2)), *inner]))
    triangulate = partial(plane_triangles, middle=rectangle.corners.mean(axis=0))
    points, elements = stitch(
        np.vstack([rim, outermost]), patterns, size_at, triangulate, sizing.key
    )
    return points, elements[rectangle.depth(points[elements].mean(axis=1)) < 0]
