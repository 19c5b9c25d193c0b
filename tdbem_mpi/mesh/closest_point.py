"""The point of a segment or a triangle that is nearest to a given one.

The nearest place of a surface of triangles, and the side of it that a point is on.
"""

from functools import lru_cache

import numpy as np
from scipy.spatial import cKDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.box_tree import Tree, make_tree, next_leaf, refit
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.simplices import ClosestPoints, closest_barycentric
from tdbem_mpi.runtime.compiled import inner, kernel


@inner
def _normal(nodes: Floats, element: Ints, axis: int) -> float:
    """One component of an outward normal, of any length."""
    a = element[0]
    b = element[1]
    d = nodes.shape[1]
    if d == 2:
        return float((nodes[b, 1 - axis] - nodes[a, 1 - axis]) * (1 - 2 * axis))
    c = element[2]
    i = (axis + 1) % 3
    j = (axis + 2) % 3
    first = (nodes[b, i] - nodes[a, i]) * (nodes[c, j] - nodes[a, j])
    return float(first - (nodes[b, j] - nodes[a, j]) * (nodes[c, i] - nodes[a, i]))


@inner
def height_above(point: Floats, nodes: Floats, element: Ints) -> float:
    """The distance from the element's line or plane, positive on the outer side."""
    height = square = 0.0
    for axis in range(len(point)):
        component = _normal(nodes, element, axis)
        height += component * (point[axis] - nodes[element[0], axis])
        square += component**2
    return float(height / np.sqrt(square))


@inner
def _dot(nodes: Floats, origin: int, end: int, point: Floats) -> float:
    """(end - origin) . (point - origin)"""
    total = 0.0
    for axis in range(len(point)):
        total += (nodes[end, axis] - nodes[origin, axis]) * (point[axis] - nodes[origin, axis])
    return total


@inner
def _to_edge(point: Floats, nodes: Floats, a: int, b: int) -> float:
    along = min(max(_dot(nodes, a, b, point) / _dot(nodes, a, b, nodes[b]), 0.0), 1.0)
    square = 0.0
    for axis in range(len(point)):
        square += (point[axis] - (1 - along) * nodes[a, axis] - along * nodes[b, axis]) ** 2
    return float(np.sqrt(square))


@inner
def distance_to(point: Floats, nodes: Floats, element: Ints) -> float:
    a = element[0]
    b = element[1]
    if len(element) == 2:
        return _to_edge(point, nodes, a, b)
    c = element[2]
    bb = _dot(nodes, a, b, nodes[b])
    bc = _dot(nodes, a, b, nodes[c])
    cc = _dot(nodes, a, c, nodes[c])
    pb = _dot(nodes, a, b, point)
    pc = _dot(nodes, a, c, point)
    s, t = cc * pb - bc * pc, bb * pc - bc * pb  # barycentric, times the Gram determinant
    if s >= 0 and t >= 0 and s + t <= bb * cc - bc**2:
        return abs(height_above(point, nodes, element))
    return min(
        _to_edge(point, nodes, a, b), _to_edge(point, nodes, b, c), _to_edge(point, nodes, c, a)
    )


@inner
def vote(point: Floats, nodes: Floats, element: Ints) -> float:
    """Summed over the elements that are equally nearest, this is positive outside the body.

    Triangles that meet in the nearest vertex count by their angles there.
    """
    height = height_above(point, nodes, element)
    for corner in range(3 if len(element) == 3 else 0):
        a = element[corner]
        b = element[(corner + 1) % 3]
        c = element[(corner + 2) % 3]
        if _dot(nodes, a, b, point) < 0 and _dot(nodes, a, c, point) < 0:
            lengths = np.sqrt(_dot(nodes, a, b, nodes[b]) * _dot(nodes, a, c, nodes[c]))
            return float(height * np.arccos(_dot(nodes, a, b, nodes[c]) / lengths))
    return height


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
        least = distance_to(point, nodes, elements[found[i]])
        side = 0.0
        leaf = next_leaf(tree, least * (1 + _TIE), -1)
        while leaf >= 0:
            element = tree.order[leaf]
            distance = distance_to(point, nodes, elements[element])
            if distance < least * (1 - _TIE):
                least = distance
                side = 0.0
                found[i] = element
            if distance <= least * (1 + _TIE):
                side += vote(point, nodes, elements[element])
            leaf = next_leaf(tree, least * (1 + _TIE), leaf)
        depths[i] = -least if side > 0 else least
    return depths


@lru_cache(maxsize=2)  # callers ask about one mesh many times in a row
def _trees(mesh: Mesh) -> tuple[Tree, cKDTree]:
    centres = mesh.points[mesh.elements].mean(axis=1)
    return make_tree(centres), cKDTree(centres)


def nearest(mesh: Mesh, points: Floats) -> ClosestPoints:
    """For `points` (count, 3)."""
    tree, centres = _trees(mesh)
    found = centres.query(points, eps=0.5)[1].astype(np.int64)
    origin = mesh.points.mean(axis=0)  # far from the origin, rounding would hide the ties
    nodes = np.ascontiguousarray(mesh.points - origin)
    points = np.array(points - origin, order="C")
    elements = np.array(mesh.elements, np.int64, order="C")
    corners = nodes[elements]
    depths = _search(tree, corners, nodes, elements, points, found)
    return ClosestPoints(found, closest_barycentric(corners[found], points), depths)
