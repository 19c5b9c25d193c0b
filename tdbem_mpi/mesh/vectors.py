"""Vector algebra for the 3D kernels, and orthonormal frames about a normal.

A vector is a tuple of three components, so that numba keeps it in registers and allocates nothing.
A component is a float, or in the vectorised kernels a SIMD vector of floats.
"""

import math
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.runtime.compiled import inlined, inner, kernel

Vector = tuple[Any, Any, Any]
Triple = tuple[Vector, Vector, Vector]  # the corners of a triangle, or the columns of a matrix

# Frames change their construction where the normal's z component passes this value.
_FRAME_SWITCH = off_round(-0.3, -0.017)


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
def combined(weights: Vector, vectors: Triple) -> Vector:
    """Return the linear combination of three vectors with the given weights."""
    first = plus(times(weights[0], vectors[0]), times(weights[1], vectors[1]))
    return plus(first, times(weights[2], vectors[2]))


@inlined
def triple_of(rows: Floats) -> Triple:
    """Return the rows of an array (3, 3) as three vectors."""
    return (
        (rows[0, 0], rows[0, 1], rows[0, 2]),
        (rows[1, 0], rows[1, 1], rows[1, 2]),
        (rows[2, 0], rows[2, 1], rows[2, 2]),
    )


@inner
def row(rows: Floats, i: int) -> Vector:
    """Return row i of an array (count, 3) as a vector."""
    return rows[i, 0], rows[i, 1], rows[i, 2]


@inner
def plus_times(a: Vector, factor: float, b: Vector) -> Vector:
    """Return a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def unit(a: Vector) -> Vector:
    return times(1 / length(a), a)


@inner
def blend(rows: Floats, weights: Vector) -> Vector:
    """Return the linear combination of the rows of an array (3, 3) with the given weights."""
    return combined(weights, triple_of(rows))


@inner
def complete_frame(frame: Floats) -> None:
    """Given a unit normal in row 0 of `frame` (d, d), write unit tangents into the other rows."""
    if len(frame) == 2:
        frame[1, 0] = frame[0, 1]
        frame[1, 1] = -frame[0, 0]
        return
    # The tangents are the x and y axes, under the rotation that takes +z or -z to the normal.
    x = frame[0, 0]
    y = frame[0, 1]
    z = frame[0, 2]
    sign = 1.0 if z > _FRAME_SWITCH else -1.0
    factor = -1 / (sign + z)
    frame[1, 0] = 1 + sign * x * x * factor
    frame[1, 1] = sign * x * y * factor
    frame[1, 2] = -sign * x
    frame[2, 0] = x * y * factor
    frame[2, 1] = sign + y * y * factor
    frame[2, 2] = -y


@kernel
def frames_of(normals: Floats) -> Floats:
    """Return orthonormal frames (count, d, d) whose first rows are the `normals` (count, d)."""
    frames = np.empty((len(normals), normals.shape[1], normals.shape[1]))
    for i in range(len(normals)):
        for axis in range(normals.shape[1]):
            frames[i, 0, axis] = normals[i, axis]
        complete_frame(frames[i])
    return frames
