"""Which triangle each pixel sees. Sorting triangles by depth would go wrong on graded meshes."""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import kernel


class Raster(NamedTuple):
    """Rows run upward."""

    triangle: Ints  # (rows, columns): -1 for none
    shares: Floats  # (rows, columns, 3): of its corners
    height: Floats  # (rows, columns): toward the eye


@kernel
def _fill(corners: Floats, raster: Raster) -> None:
    """`corners` (triangles, 3, 3) are in pixels, whose centres are at whole numbers."""
    rows, columns = raster.height.shape
    for t in range(len(corners)):
        x0, x1, x2 = corners[t, 0, 0], corners[t, 1, 0], corners[t, 2, 0]
        y0, y1, y2 = corners[t, 0, 1], corners[t, 1, 1], corners[t, 2, 1]
        twice = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
        left, right = max(min(x0, x1, x2), 0.0), min(max(x0, x1, x2), columns - 1.0)
        bottom, top = max(min(y0, y1, y2), 0.0), min(max(y0, y1, y2), rows - 1.0)
        if abs(twice) < 1e-9 or left > right or bottom > top:
            continue
        for row in range(math.ceil(bottom), math.floor(top) + 1):
            for column in range(math.ceil(left), math.floor(right) + 1):
                b = ((column - x0) * (y2 - y0) - (x2 - x0) * (row - y0)) / twice
                c = ((x1 - x0) * (row - y0) - (column - x0) * (y1 - y0)) / twice
                a = 1 - b - c
                height = a * corners[t, 0, 2] + b * corners[t, 1, 2] + c * corners[t, 2, 2]
                if min(a, b, c) > -1e-9 and height > raster.height[row, column]:
                    raster.triangle[row, column], raster.height[row, column] = t, height
                    shares = raster.shares[row, column]
                    shares[0], shares[1], shares[2] = a, b, c


class Screen:
    """A parallel projection. The rows of `axes` point right, up and toward the eye, and `view`
    holds two corners in the first two of these coordinates.
    """

    def __init__(self, axes: Floats, view: Floats, pixels: int) -> None:
        self.axes, self.view = axes, view
        sides = view[1] - view[0]
        self._counts = np.rint(pixels * sides / sides.max()).clip(2).astype(int)
        self.pitch = sides / self._counts

    def in_pixels(self, points: Floats) -> Floats:
        """(..., 3): column, row and height."""
        found = points @ self.axes.T
        found[..., :2] = (found[..., :2] - self.view[0]) / self.pitch - 0.5
        return np.asarray(found)

    def look_at(self, corners: Floats) -> Raster:
        shape = int(self._counts[1]), int(self._counts[0])
        raster = Raster(np.full(shape, -1), np.zeros((*shape, 3)), np.full(shape, -np.inf))
        _fill(self.in_pixels(corners), raster)
        return raster


def axes_toward(eye: Floats) -> Floats:
    """Those of a screen that is seen from this direction, with z up; from above or below, y."""
    right = np.cross([0.0, 0.0, 1.0], eye)
    if np.linalg.norm(right) < 1e-9:
        right = np.array([np.sign(eye[2]), 0.0, 0.0])
    axes = np.array([right, np.cross(eye, right), eye])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))
