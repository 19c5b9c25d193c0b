"""The boundary mesh of one body."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Mesh:
    """Straight elements, loop after loop and in order of travel, with the body on their left."""

    points: Floats  # (nodes, 2)
    elements: Ints  # (elements, 2): start node, end node
    sides: Mapping[str, Ints]  # element numbers; sides may overlap and need not cover the mesh
    bounded: bool = True  # False for an exterior domain and for an open line

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def measures(self) -> Floats:
        """The length or area of each element."""
        corners = self.points[self.elements]
        edges = corners[:, 1:] - corners[:, :1]
        volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
        return np.asarray(volumes / math.factorial(self.dimension - 1))

    @cached_property
    def diameters(self) -> Floats:
        """The longest edge of each element."""
        corners = self.points[self.elements]
        return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1))

    @cached_property
    def lengths(self) -> Floats:
        start, end = self.points[self.elements.T]
        return np.hypot(*(end - start).T)

    @cached_property
    def tangents(self) -> Floats:
        start, end = self.points[self.elements.T]
        return (end - start) / self.lengths[:, None]

    @cached_property
    def normals(self) -> Floats:
        """Outward unit normals, (elements, 2)."""
        return self.tangents[:, ::-1] * np.array([1.0, -1.0])
