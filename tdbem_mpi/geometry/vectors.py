"""Vectors of three components, as tuples, for kernels. A component is a float, or lanes of them."""

import math
from typing import Any

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inlined

Vector = tuple[Any, Any, Any]
Triple = tuple[Vector, Vector, Vector]  # the corners of a triangle, or the columns of a matrix


@inlined
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def times(factor: Any, a: Vector) -> Vector:
    return factor * a[0], factor * a[1], factor * a[2]


@inlined
def dot(a: Vector, b: Vector) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def length(a: Vector) -> float:
    return math.sqrt(dot(a, a))


@inlined
def combined(shares: Vector, vectors: Triple) -> Vector:
    first = plus(times(shares[0], vectors[0]), times(shares[1], vectors[1]))
    return plus(first, times(shares[2], vectors[2]))


@inlined
def triple_of(rows: Floats) -> Triple:
    """From an array (3, 3)."""
    return (
        (rows[0, 0], rows[0, 1], rows[0, 2]),
        (rows[1, 0], rows[1, 1], rows[1, 2]),
        (rows[2, 0], rows[2, 1], rows[2, 2]),
    )
