"""Features of the true boundary, recovered from a mesh's normals: curvature, edges and corners.

The true boundary is the piecewise smooth curve or surface that the flat elements approximate.
"""

from itertools import combinations

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.topology import opposite_half_edges

_SMOOTH_COSINE = 1 - 1e-6  # normals with a smaller cosine, over 0.08 degrees apart, make a jump


def local_edges(mesh: Mesh) -> Ints:
    """Return the two local corner numbers of each edge of an element, (edges, 2)."""
    return np.array(list(combinations(range(mesh.dimension), 2)))


def _edge_differences(mesh: Mesh) -> tuple[Floats, Floats]:
    """Return the changes of position and of true normal along each edge, (elements, edges, d)."""
    start, end = local_edges(mesh).T
    corners = mesh.true_points[mesh.elements]
    normals = mesh.true_normals
    return corners[:, end] - corners[:, start], normals[:, end] - normals[:, start]


def curvatures(mesh: Mesh) -> Floats:
    """Return each element's mean curvature: 1/R on a ball, 1/2R on a cylinder, and negative where
    the body is concave.
    """
    dx, dn = (values[:, : mesh.dimension - 1] for values in _edge_differences(mesh))
    shape_operator = np.linalg.solve(dx @ dx.swapaxes(1, 2), dx @ dn.swapaxes(1, 2))
    return np.asarray(np.trace(shape_operator, axis1=1, axis2=2) / (mesh.dimension - 1))


def sagittas(mesh: Mesh) -> Floats:
    """Return the greatest height of the true boundary above each flat element.

    It is negative where the body is concave.
    """
    dx, dn = _edge_differences(mesh)
    heights = (dx * dn).sum(axis=2) / 8  # in the middle of each edge
    if mesh.dimension == 3:
        heights = np.column_stack([heights, 4 / 9 * heights.sum(axis=1)])  # and of the triangle
    return np.asarray(heights[np.arange(len(heights)), np.abs(heights).argmax(axis=1)])


def sharp_edges(mesh: Mesh) -> Ints:
    """Return the nodes (count, 2) of the edges of a 3D mesh across which the true normal jumps."""
    opposite = opposite_half_edges(mesh.elements).ravel()
    normals = mesh.true_normals
    across = np.roll(normals, -1, axis=1).reshape(-1, 3)[opposite]
    jumps = ((normals.reshape(-1, 3) * across).sum(axis=1) < _SMOOTH_COSINE) & (opposite >= 0)
    ends = np.column_stack([mesh.elements.ravel(), np.roll(mesh.elements, -1, axis=1).ravel()])
    return np.unique(np.sort(ends[jumps], axis=1), axis=0)


def is_corner(mesh: Mesh, node: int) -> bool:
    """Return whether the true normal jumps at a node: at a corner, or in 3D on a sharp edge."""
    normals = mesh.true_normals[mesh.elements == node]
    return bool((normals @ normals.T).min() < _SMOOTH_COSINE)
