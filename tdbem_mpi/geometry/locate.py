"""The nearest place of a boundary, in either dimension."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import Located


def nearest(mesh: Mesh, points: Floats) -> Located:
    """For `points` (count, d)."""
    if mesh.dimension == 3:
        from tdbem_mpi.geometry.solid import locate  # a plane case compiles nothing of it

        return locate.nearest(mesh, points)
    element, fraction, depth = planar.nearest(mesh, points)
    return Located(element, np.column_stack([1 - fraction, fraction]), depth)
