"""Triangles or tetrahedra on which fields are shown.

Grids that open along cracks.
"""

import math
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.post.interior.boundary_layer import at_tips


@dataclass(frozen=True, eq=False)
class Grid:
    points: Floats  # (points, d)
    cells: Ints  # (cells, 3 or 4): positively oriented, unless they are triangles in space

    @property
    def centroids(self) -> Floats:
        return self.points[self.cells].mean(axis=1)

    @property
    def measures(self) -> Floats:
        """The area or volume of each cell."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        if edges.shape[1] < edges.shape[2]:
            return np.asarray(np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2)
        return np.asarray(np.linalg.det(edges) / math.factorial(edges.shape[1]))

    @property
    def barycentric(self) -> Floats:
        """The area or volume that each point stands for."""
        corners = self.cells.shape[1]
        each = self.measures.repeat(corners) / corners
        return np.bincount(self.cells.ravel(), each, len(self.points)).astype(float)


_INTO = 0.01  # of the way from a corner to the centre of a cell


def parted(grid: Grid, mesh: Mesh) -> Grid:
    """Each point on a crack becomes two, which lie just inside the cells on either side."""
    if not mesh.cracks or not len(grid.cells):
        return grid
    found = nearest(mesh, grid.points)
    split = mesh.crack_elements[found.element] & ~at_tips(mesh, found)
    split &= found.depth <= polygons.tolerance(mesh.points[mesh.crack_nodes])
    corners = grid.points[grid.cells]
    doubled = split[grid.cells]
    corners[doubled] += _INTO * (grid.centroids[:, None] - corners)[doubled]
    keys = 2 * grid.cells
    if doubled.any():
        faces = Mesh(mesh.points, mesh.elements[mesh.crack_elements], {})
        keys[doubled] += nearest(faces, corners[doubled]).depth > 0
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return Grid(corners.reshape(keys.size, -1)[firsts], numbers.reshape(keys.shape))
