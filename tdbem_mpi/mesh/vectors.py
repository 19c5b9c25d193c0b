"""Vectors of three components, as tuples, for kernels. A component is a float, or lanes of them.

What the search needs of vectors, beside mesh/vectors.py.

An orthonormal frame about a normal, in two or three dimensions.
"""

import math
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inlined, inner, kernel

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


@inner
def complete_frame(frame: Floats) -> None:
    """Fill in the tangents, the later rows of `frame` (d, d), from the unit normal in its first."""
    if len(frame) == 2:
        frame[1, 0], frame[1, 1] = frame[0, 1], -frame[0, 0]
        return
    # The x and y axes, turned along with the z axis, or with its opposite, onto the normal.
    x = frame[0, 0]
    y = frame[0, 1]
    z = frame[0, 2]
    sign = 1.0 if z > -0.317 else -1.0
    factor = -1 / (sign + z)
    frame[1, 0] = 1 + sign * x * x * factor
    frame[1, 1] = sign * x * y * factor
    frame[1, 2] = -sign * x
    frame[2, 0] = x * y * factor
    frame[2, 1] = sign + y * y * factor
    frame[2, 2] = -y


@kernel
def frames_of(normals: Floats) -> Floats:
    """(count, d, d) for unit normals (count, d)."""
    frames = np.empty((len(normals), normals.shape[1], normals.shape[1]))
    for i in range(len(normals)):
        for axis in range(normals.shape[1]):
            frames[i, 0, axis] = normals[i, axis]
        complete_frame(frames[i])
    return frames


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
