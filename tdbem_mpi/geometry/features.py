"""What a mesh says of the true shape: its curvature and its corners."""

from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh


def edges_of(mesh: Mesh) -> Ints:
    """The two places within an element of each of its edges, (edges, 2)."""
    return np.array(list(combinations(range(mesh.dimension), 2)))


def curvatures(mesh: Mesh) -> Floats:
    """The mean along each element's edges: 1/R on a ball, and negative in a hole."""
    start, end = edges_of(mesh).T
    corners, normals = mesh.points[mesh.elements], mesh.curve_normals
    along, turn = corners[:, end] - corners[:, start], normals[:, end] - normals[:, start]
    return np.asarray(((along * turn).sum(axis=2) / (along**2).sum(axis=2)).mean(axis=1))


def bulges(mesh: Mesh) -> Floats:
    """How far the true curve lies outside the middle of each element; negative in a hole."""
    return curvatures(mesh) * mesh.diameters**2 / (8 if mesh.dimension == 2 else 6)


def is_corner(mesh: Mesh, node: int) -> bool:
    """Whether the true normal jumps at a node."""
    normals = mesh.curve_normals[mesh.elements == node]
    return bool((normals @ normals.T).min() < 1 - 1e-6)
