"""The volume, centre and inertia of a bounded body, from its boundary."""

import math
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.mesh import Mesh


@dataclass(frozen=True, eq=False)
class MassProperties:
    """For a density of 1."""

    volume: float
    centre: Floats  # (d,)


def mass_properties(mesh: Mesh) -> MassProperties:
    """Sums over the signed simplices between each element and one point."""
    mesh = mesh.boundary
    d, apex = mesh.dimension, mesh.points.mean(axis=0)
    corners = mesh.points[mesh.elements] - apex
    volumes = np.linalg.det(corners) / math.factorial(d)
    volume = float(volumes.sum())
    return MassProperties(volume, apex + volumes @ corners.sum(axis=1) / ((d + 1) * volume))
