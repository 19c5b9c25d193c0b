"""Vectors as tuples, which kernels keep in registers."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner

Vector = tuple[float, float, float]


@inner
def row(rows: Floats, i: int) -> Vector:
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inner
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def times(factor: float, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inner
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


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
