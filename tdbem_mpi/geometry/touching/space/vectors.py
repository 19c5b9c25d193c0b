"""What the search needs of vectors, beside geometry/vectors.py."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.vectors import Vector, dot, times
from tdbem_mpi.runtime.compiled import inner


@inner
def row(rows: Floats, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inner
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def unit(a: Vector) -> Vector:
    return times(1 / np.sqrt(dot(a, a)), a)


@inner
def blend(rows: Floats, shares: Vector) -> Vector:
    """The sum of three rows, each times its share."""
    a, b, c = shares
    return (
        a * rows[0, 0] + b * rows[1, 0] + c * rows[2, 0],
        a * rows[0, 1] + b * rows[1, 1] + c * rows[2, 1],
        a * rows[0, 2] + b * rows[1, 2] + c * rows[2, 2],
    )
