"""Triangles on a box."""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.rectangles import Rectangle
from tdbem_mpi.geometry.solid.sizing import Sizing

FACES = ("left", "right"), ("front", "back"), ("bottom", "top")  # at the ends of x, y and z


def _diagonals(counts: Ints, axis: int, end: int) -> Bools:
    """They point to the corners of a face, which keeps the mirror of each axis with an even count.

    A middle row of cells has no mirror. It keeps the half turns that reverse two odd axes.
    """
    a, b = (axis + 1) % 3, (axis + 2) % 3
    u, v = (np.sign(2 * np.arange(n) + 1 - n) for n in counts[[a, b]])
    signs = {a: np.where(u, u, 1)[:, None], b: np.where(v, v, 1), axis: np.array(2 * end - 1)}
    middle = signs[a] * signs[b]
    for odd in np.flatnonzero(counts % 2):
        middle = middle * signs[odd]
    return np.asarray(np.where(np.outer(u, v), np.outer(u, v), middle) > 0)


def box(ticks: list[Floats], sizing: Sizing) -> Mesh:
    """`ticks` are the grid's coordinates along the three axes."""
    counts = np.array([x.size - 1 for x in ticks])
    corners, sides, total = [], {}, 0
    for axis, names in enumerate(FACES):
        a, b = (axis + 1) % 3, (axis + 2) % 3
        for end, name in enumerate(names):
            face = Rectangle(axis, ticks[axis][-end], (ticks[a], ticks[b]))
            points, triangles = face.mesh(sizing, _diagonals(counts, axis, end))
            corners.append(face.in_space(points)[triangles if end else triangles[:, ::-1]])
            sides[name] = total + np.arange(len(triangles))
            total += len(triangles)
    points, nodes = np.unique(np.vstack(corners).reshape(-1, 3) + 0.0, axis=0, return_inverse=True)
    return Mesh(points, nodes.reshape(-1, 3), sides)
