"""An orthonormal frame about a normal, in two or three dimensions."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner, kernel


@inner
def complete_frame(frame: Floats) -> None:
    """Fill in the tangents, the later rows of `frame` (d, d), from the unit normal in its first."""
    if len(frame) == 2:
        frame[1, 0], frame[1, 1] = frame[0, 1], -frame[0, 0]
        return
    # The x and y axes, turned along with the z axis, or with its opposite, onto the normal.
    x, y, z = frame[0, 0], frame[0, 1], frame[0, 2]
    sign = 1.0 if z > -0.317 else -1.0
    factor = -1 / (sign + z)
    frame[1, 0], frame[1, 1], frame[1, 2] = (
        1 + sign * x * x * factor,
        sign * x * y * factor,
        -sign * x,
    )
    frame[2, 0], frame[2, 1], frame[2, 2] = x * y * factor, sign + y * y * factor, -y


@kernel
def frames_of(normals: Floats) -> Floats:
    """(count, d, d) for unit normals (count, d)."""
    frames = np.empty((len(normals), normals.shape[1], normals.shape[1]))
    for i in range(len(normals)):
        for axis in range(normals.shape[1]):
            frames[i, 0, axis] = normals[i, axis]
        complete_frame(frames[i])
    return frames
