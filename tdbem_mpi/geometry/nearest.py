"""The point of a segment or a triangle that is nearest to a given one."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inner


@inner
def _normal(nodes: Floats, element: Ints, axis: int) -> float:
    """One component of an outward normal, of any length."""
    a, b, d = element[0], element[1], nodes.shape[1]
    if d == 2:
        return float((nodes[b, 1 - axis] - nodes[a, 1 - axis]) * (1 - 2 * axis))
    c, i, j = element[2], (axis + 1) % 3, (axis + 2) % 3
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
    a, b = element[0], element[1]
    if len(element) == 2:
        return _to_edge(point, nodes, a, b)
    c = element[2]
    bb, bc, cc = (
        _dot(nodes, a, b, nodes[b]),
        _dot(nodes, a, b, nodes[c]),
        _dot(nodes, a, c, nodes[c]),
    )
    pb, pc = _dot(nodes, a, b, point), _dot(nodes, a, c, point)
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
        a, b, c = element[corner], element[(corner + 1) % 3], element[(corner + 2) % 3]
        if _dot(nodes, a, b, point) < 0 and _dot(nodes, a, c, point) < 0:
            lengths = np.sqrt(_dot(nodes, a, b, nodes[b]) * _dot(nodes, a, c, nodes[c]))
            return float(height * np.arccos(_dot(nodes, a, b, nodes[c]) / lengths))
    return height
