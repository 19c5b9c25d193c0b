"""How far the smooth surface through the nodes of a mesh file lies from its triangles."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.mesh import Mesh


def estimate_sag(mesh: Mesh, normals: Floats) -> Floats:
    """How far the surface with these `normals` may lie from each triangle."""
    corners = mesh.points[mesh.elements]
    along, turn = np.roll(corners, -1, axis=1) - corners, np.roll(normals, -1, axis=1) - normals
    return np.asarray(1.25 * np.abs((along * turn).sum(axis=2)).max(axis=1) / 6)
