"""Triangles or tetrahedra on which fields are shown."""

import math
from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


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
    def shares(self) -> Floats:
        """The area or volume that each point stands for."""
        corners = self.cells.shape[1]
        each = self.measures.repeat(corners) / corners
        return np.bincount(self.cells.ravel(), each, len(self.points)).astype(float)
