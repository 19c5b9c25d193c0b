"""The nearest place of a mesh, in either dimension."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.simplices import ClosestPoints


def nearest(mesh: Mesh, points: Floats) -> ClosestPoints:
    """For `points` (count, d). Both sides of a crack are inside; at a mouth, the crack is found."""
    if not mesh.cracks:
        return _on_boundary(mesh, points)
    first = len(mesh.boundary.elements)
    element, shares, depth = _on_boundary(mesh.faces, points)
    crack = ClosestPoints(first + element, shares, np.abs(depth))
    if not first:
        return crack
    outer = _on_boundary(mesh.boundary, points)
    closer = crack.depth <= outer.depth + polygons.tolerance(mesh.points[mesh.crack_nodes])
    for found, own in zip(outer, crack, strict=True):
        found[closer] = own[closer]
    return outer


def _on_boundary(mesh: Mesh, points: Floats) -> ClosestPoints:
    if mesh.dimension == 3:
        from tdbem_mpi.mesh import closest_point  # a plane case compiles nothing of it

        return closest_point.nearest(mesh, points)
    element, fraction, depth = polygons.nearest(mesh, points)
    return ClosestPoints(element, np.column_stack([1 - fraction, fraction]), depth)
