"""The compiled counterpart of `proximity`: distances to flat segments and triangles.

Other kernels call these, in two and three dimensions alike. A `point` is an array (d,), and an
`element` (d,) holds row numbers of the coordinates `nodes` (count, d). They have a file of their
own so that reading a 2D case does not load numba.
"""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.box_tree import BoxTree, first_leaf, next_leaf, refit
from tdbem_mpi.runtime.compiled import inner, kernel

# Distances that differ by less than these fractions of themselves count as equal.
_STATIC_TIE = 1e-11
_MOVING_TIE = 1e-9


@inner
def _normal_component(nodes: Floats, element: Ints, axis: int) -> float:
    """Return one component of an element's outward normal, not normalised."""
    a = element[0]
    b = element[1]
    if nodes.shape[1] == 2:
        return float((nodes[b, 1 - axis] - nodes[a, 1 - axis]) * (1 - 2 * axis))
    c = element[2]
    i = (axis + 1) % 3
    j = (axis + 2) % 3
    first = (nodes[b, i] - nodes[a, i]) * (nodes[c, j] - nodes[a, j])
    return float(first - (nodes[b, j] - nodes[a, j]) * (nodes[c, i] - nodes[a, i]))


@inner
def height_above(point: Floats, nodes: Floats, element: Ints) -> float:
    """Return a point's distance from an element's line or plane, positive on the outer side."""
    height = 0.0
    square = 0.0
    for axis in range(len(point)):
        component = _normal_component(nodes, element, axis)
        height += component * (point[axis] - nodes[element[0], axis])
        square += component**2
    return float(height / np.sqrt(square))


@inner
def _dot(nodes: Floats, origin: int, end: int, point: Floats) -> float:
    """Return (nodes[end] - nodes[origin]) . (point - nodes[origin])."""
    total = 0.0
    for axis in range(len(point)):
        total += (nodes[end, axis] - nodes[origin, axis]) * (point[axis] - nodes[origin, axis])
    return total


@inner
def _distance_to_segment(point: Floats, nodes: Floats, a: int, b: int) -> float:
    """Return the distance from a point to the segment between the nodes a and b."""
    s = min(max(_dot(nodes, a, b, point) / _dot(nodes, a, b, nodes[b]), 0.0), 1.0)
    square = 0.0
    for axis in range(len(point)):
        square += (point[axis] - (1 - s) * nodes[a, axis] - s * nodes[b, axis]) ** 2
    return float(np.sqrt(square))


@inner
def distance_to(point: Floats, nodes: Floats, element: Ints) -> float:
    """Return the distance from a point to the closest point of a segment or a triangle."""
    a = element[0]
    b = element[1]
    if len(element) == 2:
        return _distance_to_segment(point, nodes, a, b)
    c = element[2]
    bb = _dot(nodes, a, b, nodes[b])
    bc = _dot(nodes, a, b, nodes[c])
    cc = _dot(nodes, a, c, nodes[c])
    pb = _dot(nodes, a, b, point)
    pc = _dot(nodes, a, c, point)
    # The barycentric coordinates of the projection on the plane, times the Gram determinant.
    s = cc * pb - bc * pc
    t = bb * pc - bc * pb
    if s >= 0 and t >= 0 and s + t <= bb * cc - bc**2:
        return abs(height_above(point, nodes, element))
    return min(
        _distance_to_segment(point, nodes, a, b),
        _distance_to_segment(point, nodes, b, c),
        _distance_to_segment(point, nodes, c, a),
    )


@inner
def pseudonormal_height(point: Floats, nodes: Floats, element: Ints) -> float:
    """Return one element's term in the inside test by the angle-weighted pseudonormal.

    The sum over all elements that share the closest point is positive outside the body. The term
    is the point's height above the element. If the closest point is a vertex of a triangle, the
    height is multiplied by the triangle's angle at that vertex.
    """
    height = height_above(point, nodes, element)
    if len(element) == 2:
        return height
    for corner in range(3):
        a = element[corner]
        b = element[(corner + 1) % 3]
        c = element[(corner + 2) % 3]
        if _dot(nodes, a, b, point) < 0 and _dot(nodes, a, c, point) < 0:
            lengths = np.sqrt(_dot(nodes, a, b, nodes[b]) * _dot(nodes, a, c, nodes[c]))
            return float(height * np.arccos(_dot(nodes, a, b, nodes[c]) / lengths))
    return height


@kernel
def signed_depths(
    tree: BoxTree, corners: Floats, nodes: Floats, elements: Ints, points: Floats, closest: Ints
) -> Floats:
    """Return the distances of `points` (count, d) from a boundary, positive inside the body.

    `corners` is nodes[elements]. `closest` (count,) holds a guess of each point's closest element
    on entry, and that element on return.
    """
    refit(tree, corners, elements, np.zeros(nodes.shape))
    depths = np.empty(len(points))
    for i in range(len(points)):
        point = points[i]
        least = distance_to(point, nodes, elements[closest[i]])
        height = 0.0
        leaf = first_leaf(tree, point, least * (1 + _STATIC_TIE))
        while leaf >= 0:
            element = tree.elements[leaf]
            distance = distance_to(point, nodes, elements[element])
            if distance < least * (1 - _STATIC_TIE):
                least = distance
                height = 0.0
                closest[i] = element
            if distance <= least * (1 + _STATIC_TIE):
                height += pseudonormal_height(point, nodes, elements[element])
            leaf = next_leaf(tree, point, least * (1 + _STATIC_TIE), leaf)
        depths[i] = -least if height > 0 else least
    return depths


@kernel
def closest_displaced_elements(
    tree: BoxTree, corners: Floats, nodes: Ints, u: Floats, points: Floats
) -> tuple[Floats, Ints]:
    """Return the distance from points to a moving surface, and the closest element of it.

    `corners` (elements, d, d) are the reference positions of the elements' `nodes` (elements, d).
    The displacements `u` are (steps, nodes, d), the `points` (steps, count, d), and both results
    (steps, count).
    """
    d = u.shape[2]
    distances = np.empty(points.shape[:2])
    closest = np.empty(points.shape[:2], np.int64)
    x = np.empty(corners.shape)
    local = np.arange(d)
    for step in range(len(points)):
        refit(tree, corners, nodes, u[step])
        for element in range(len(nodes)):
            for corner in range(d):
                for axis in range(d):
                    shift = u[step, nodes[element, corner], axis]
                    x[element, corner, axis] = corners[element, corner, axis] + shift
        best = 0  # the element of the previous point is a good first guess
        for i in range(points.shape[1]):
            point = points[step, i]
            least = distance_to(point, x[best], local)
            leaf = first_leaf(tree, point, least)
            while leaf >= 0:
                distance = distance_to(point, x[tree.elements[leaf]], local)
                if distance < least * (1 - _MOVING_TIE):
                    least = distance
                    best = tree.elements[leaf]
                leaf = next_leaf(tree, point, least, leaf)
            distances[step, i] = least
            closest[step, i] = best
    return distances, closest
