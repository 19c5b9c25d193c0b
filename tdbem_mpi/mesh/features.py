"""What a mesh says of the true shape: its curvature and its corners."""

from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.topology import opposite_half_edges


def edges_of(mesh: Mesh) -> Ints:
    """The two places within an element of each of its edges, (edges, 2)."""
    return np.array(list(combinations(range(mesh.dimension), 2)))


def _changes(mesh: Mesh) -> tuple[Floats, Floats]:
    """Of the position and of the true normal along each edge, (elements, edges, d)."""
    start, end = edges_of(mesh).T
    corners = mesh.true_points[mesh.elements]
    normals = mesh.curve_normals
    return corners[:, end] - corners[:, start], normals[:, end] - normals[:, start]


def curvatures(mesh: Mesh) -> Floats:
    """Each element's mean curvature: 1/R on a ball, 1/2R on a cylinder, and negative in a hole."""
    along, turn = (values[:, : mesh.dimension - 1] for values in _changes(mesh))
    shape = np.linalg.solve(along @ along.swapaxes(1, 2), along @ turn.swapaxes(1, 2))
    return np.asarray(np.trace(shape, axis1=1, axis2=2) / (mesh.dimension - 1))


def bulges(mesh: Mesh) -> Floats:
    """How far the true boundary lies outside each element at most; negative in a hole."""
    along, turn = _changes(mesh)
    sags = (along * turn).sum(axis=2) / 8  # in the middle of each edge
    if mesh.dimension == 3:
        sags = np.column_stack([sags, 4 / 9 * sags.sum(axis=1)])  # and of the triangle
    return np.asarray(sags[np.arange(len(sags)), np.abs(sags).argmax(axis=1)])


def sharp_edges(mesh: Mesh) -> Ints:
    """The two nodes of each edge of a triangle across which the true normal jumps, (count, 2)."""
    twin = opposite_half_edges(mesh.elements).ravel()
    normals = mesh.curve_normals
    across = np.roll(normals, -1, axis=1).reshape(-1, 3)[twin]
    jumps = ((normals.reshape(-1, 3) * across).sum(axis=1) < 1 - 1e-6) & (twin >= 0)
    ends = np.column_stack([mesh.elements.ravel(), np.roll(mesh.elements, -1, axis=1).ravel()])
    return np.unique(np.sort(ends[jumps], axis=1), axis=0)


def is_corner(mesh: Mesh, node: int) -> bool:
    """Whether the true normal jumps at a node."""
    normals = mesh.curve_normals[mesh.elements == node]
    return bool((normals @ normals.T).min() < 1 - 1e-6)
