"""What the search needs of vectors, beside geometry/vectors.py."""

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.vectors import Vector, combined, length, times, triple_of
from tdbem_mpi.runtime.compiled import inner


@inner
def row(rows: Floats, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inner
def plus_times(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def unit(a: Vector) -> Vector:
    return times(1 / length(a), a)


@inner
def blend(rows: Floats, shares: Vector) -> Vector:
    """The sum of three rows, each times its share."""
    return combined(shares, triple_of(rows))
