"""The nearest place of a mesh, in either dimension."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.simplices import Located


def nearest(mesh: Mesh, points: Floats) -> Located:
    """For `points` (count, d). Both sides of a crack are inside; at a mouth, the crack is found."""
    if not mesh.cracks:
        return _on_boundary(mesh, points)
    first = len(mesh.boundary.elements)
    element, shares, depth = _on_boundary(mesh.faces, points)
    crack = Located(first + element, shares, np.abs(depth))
    if not first:
        return crack
    outer = _on_boundary(mesh.boundary, points)
    closer = crack.depth <= outer.depth + planar.tolerance(mesh.points[mesh.crack_nodes])
    for found, own in zip(outer, crack, strict=True):
        found[closer] = own[closer]
    return outer


def _on_boundary(mesh: Mesh, points: Floats) -> Located:
    if mesh.dimension == 3:
        from tdbem_mpi.geometry.solid import locate  # a plane case compiles nothing of it

        return locate.nearest(mesh, points)
    element, fraction, depth = planar.nearest(mesh, points)
    return Located(element, np.column_stack([1 - fraction, fraction]), depth)
