"""Triangles on a box, and on one rectangle."""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh

FACES = ("left", "right"), ("front", "back"), ("bottom", "top")  # at the ends of x, y and z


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


def _diagonals(counts: Ints, axis: int, end: int) -> Bools:
    """They point to the corners of a face, which keeps the mirror of each axis with an even count.

    A middle row of cells has no mirror. It keeps the half turns that reverse two odd axes.
    """
    a, b = (axis + 1) % 3, (axis + 2) % 3
    u, v = (np.sign(2 * np.arange(n) + 1 - n) for n in counts[[a, b]])
    signs = {a: np.where(u, u, 1)[:, None], b: np.where(v, v, 1)[None], axis: 2 * end - 1}
    middle = signs[a] * signs[b]
    for odd in np.flatnonzero(counts % 2):
        middle = middle * signs[odd]
    return np.asarray(np.where(np.outer(u, v), np.outer(u, v), middle) > 0)


def box(low: Floats, high: Floats, counts: Ints) -> Mesh:
    """With `counts` cells along the three axes."""
    ticks = [np.linspace(*ends, n + 1) for *ends, n in zip(low, high, counts, strict=True)]
    corners, sides, total = [], {}, 0
    for axis, names in enumerate(FACES):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        for end, name in enumerate(names):
            flat = lattice(ticks[a], ticks[b])
            triangles = lattice_triangles(_diagonals(counts, axis, end))
            points = np.full((len(flat), 3), (low, high)[end][axis])
            points[:, [a, b]] = flat
            corners.append(points[triangles if end else triangles[:, ::-1]])
            sides[name] = total + np.arange(len(triangles))
            total += len(triangles)
    points, nodes = np.unique(np.vstack(corners).reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    return Mesh(points, nodes.reshape(-1, 3), sides)
