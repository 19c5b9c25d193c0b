"""Nearly equilateral triangles in a convex polygon."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay

Array = NDArray[np.float64]
Indices = NDArray[np.int32]
Corners = tuple[tuple[float, float], ...]
SWEEPS = 60
SWEEPS_PER_TRIANGULATION = 10


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def depths(corners: Corners, points: Array) -> Array:
    """Return how far each point is inside each side, (side, point). Corners run anticlockwise."""
    starts = np.array(corners)
    along = np.roll(starts, -1, axis=0) - starts
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    return _cross(along[:, None], points - starts[:, None])


def _rim(corners: Corners, h: float) -> Array:
    starts = np.array(corners)
    ends = np.roll(starts, -1, axis=0)
    sides = [
        np.linspace(a, b, max(round(np.linalg.norm(b - a) / h), 1), endpoint=False)
        for a, b in zip(starts, ends, strict=True)
    ]
    return np.concatenate(sides)


def _lattice(corners: Corners, h: float) -> Array:
    """The points of an equilateral lattice that keep clear of the rim."""
    low = np.min(corners, axis=0)
    high = np.max(corners, axis=0)
    rows = np.arange(low[1], high[1], h * 3**0.5 / 2)
    x, y = np.meshgrid(np.arange(low[0], high[0], h), rows)
    x[1::2] += h / 2
    points = np.column_stack([x.ravel(), y.ravel()])
    return points[depths(corners, points).min(axis=0) > 0.55 * h]


def _delaunay(points: Array, h: float) -> Indices:
    """Triangulate, without the degenerate triangles that rounding leaves along a straight side."""
    triangles = Delaunay(points).simplices
    a, b, c = points[triangles.T]
    return triangles[abs(_cross(b - a, c - a)) > 1e-6 * h**2]


def _pushes(points: Array, triangles: Indices) -> Array:
    """(node, 2): the force of the edges as compressed springs, which evens out their lengths."""
    heads = triangles.ravel()
    tails = np.roll(triangles, 1, axis=1).ravel()
    edges = points[heads] - points[tails]
    lengths = np.linalg.norm(edges, axis=1)
    relaxed = 1.2 * np.sqrt(np.mean(lengths**2))
    forces = np.maximum(relaxed / lengths - 1, 0) * edges.T
    return np.column_stack([np.bincount(heads, f) - np.bincount(tails, f) for f in forces])


@cache
def triangulate(corners: Corners, h: float) -> tuple[Array, Indices]:
    """Return points (node, 2) and triangles (cell, 3) with sides near h; cached, so not timed."""
    rim = _rim(corners, h)
    points = np.concatenate([rim, _lattice(corners, h)])
    for sweep in range(SWEEPS):
        if sweep % SWEEPS_PER_TRIANGULATION == 0:
            triangles = _delaunay(points, h)
        points[len(rim) :] += 0.1 * _pushes(points, triangles)[len(rim) :]
    row = np.round(points[:, 1] / (h * 3**0.5 / 2))
    points = points[np.lexsort([points[:, 0], row])]  # neighbours lie close in memory
    return points, _delaunay(points, h)
