"""The nearest place of a surface of triangles, and the side of it that a point is on."""

from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.nearest import distance_to, vote
from tdbem_mpi.geometry.simplices import Located, nearest_shares
from tdbem_mpi.geometry.tree import Tree, make_tree, next_leaf, refit
from tdbem_mpi.runtime.compiled import kernel

_TIE = 1e-11  # distances that differ by less than this part of themselves are equal


@kernel
def _search(
    tree: Tree, corners: Floats, nodes: Floats, elements: Ints, points: Floats, found: Ints
) -> Floats:
    """The depths of the `points`. `found` comes with an element near each, and gets the nearest."""
    refit(tree, corners, elements, np.zeros(nodes.shape))
    depths = np.empty(len(points))
    for i in range(len(points)):
        point = points[i]
        for axis in range(3):
            tree.probe[axis] = point[axis]
        least, side = distance_to(point, nodes, elements[found[i]]), 0.0
        leaf = next_leaf(tree, least * (1 + _TIE), -1)
        while leaf >= 0:
            element = tree.order[leaf]
            distance = distance_to(point, nodes, elements[element])
            if distance < least * (1 - _TIE):
                least, side, found[i] = distance, 0.0, element
            if distance <= least * (1 + _TIE):
                side += vote(point, nodes, elements[element])
            leaf = next_leaf(tree, least * (1 + _TIE), leaf)
        depths[i] = -least if side > 0 else least
    return depths


@lru_cache(maxsize=2)  # callers ask about one mesh many times in a row
def _trees(mesh: Mesh) -> tuple[Tree, cKDTree]:
    centres = mesh.points[mesh.elements].mean(axis=1)
    return make_tree(centres), cKDTree(centres)


def nearest(mesh: Mesh, points: Floats) -> Located:
    """For `points` (count, 3)."""
    tree, centres = _trees(mesh)
    found = centres.query(points, eps=0.5)[1].astype(np.int64)
    origin = mesh.points.mean(axis=0)  # far from the origin, rounding would hide the ties
    nodes, points = np.ascontiguousarray(mesh.points - origin), np.array(points - origin, order="C")
    elements = np.array(mesh.elements, np.int64, order="C")
    corners = nodes[elements]
    depths = _search(tree, corners, nodes, elements, points, found)
    return Located(found, nearest_shares(corners[found], points), depths)
