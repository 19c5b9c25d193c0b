"""The velocity of a rigid rotation."""

import numpy as np
from numpy.typing import ArrayLike

from tdbem_mpi.arrays import Floats


def turning_velocity(spin: ArrayLike, arms: Floats) -> Floats:
    """spin x arms, for `arms` (points, d). In the plane a spin is one number, anticlockwise."""
    if arms.shape[1] == 2:
        return np.asarray(np.asarray(spin) * arms[:, ::-1] * np.array([-1.0, 1.0]))
    return np.asarray(np.cross(np.asarray(spin), arms))
