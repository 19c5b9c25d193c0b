"""Grids that open along cracks."""

import numpy as np

from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.layer import at_tips

_INTO = 0.01  # of the way from a corner to the centre of a cell


def parted(grid: Grid, mesh: Mesh) -> Grid:
    """Each point on a crack becomes two, which lie just inside the cells on either side."""
    if not mesh.cracks or not len(grid.cells):
        return grid
    found = nearest(mesh, grid.points)
    split = mesh.crack_elements[found.element] & ~at_tips(mesh, found)
    split &= found.depth <= planar.tolerance(mesh.points[mesh.crack_nodes])
    corners, doubled = grid.points[grid.cells], split[grid.cells]
    corners[doubled] += _INTO * (grid.centroids[:, None] - corners)[doubled]
    keys = 2 * grid.cells
    if doubled.any():
        faces = Mesh(mesh.points, mesh.elements[mesh.crack_elements], {})
        keys[doubled] += nearest(faces, corners[doubled]).depth > 0
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return Grid(corners.reshape(keys.size, -1)[firsts], numbers.reshape(keys.shape))
