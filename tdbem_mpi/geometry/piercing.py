"""How deep the edges of a guest get into a host of triangles, with both their nodes outside."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.nearest import distance_to, height_above
from tdbem_mpi.geometry.overlap import Host, scan, signed_distance
from tdbem_mpi.runtime.compiled import inner, kernel


@inner
def _apart(start: Floats, end: Floats, nodes: Floats, element: Ints) -> bool:
    """Whether the boxes around an edge and a triangle miss each other."""
    for axis in range(3):
        a, b, c = nodes[element[0], axis], nodes[element[1], axis], nodes[element[2], axis]
        if min(a, b, c) > max(start[axis], end[axis]) or max(a, b, c) < min(start[axis], end[axis]):
            return True
    return False


@inner
def _along(start: Floats, end: Floats, s: float, point: Floats) -> None:
    for axis in range(3):
        point[axis] = start[axis] + s * (end[axis] - start[axis])


@kernel
def pierced(path: Floats, edges: Ints, host: Host, stride: int) -> tuple[Floats, Ints, Floats]:
    """In the rows 1, 1 + stride, ... of the guest's `path`: the depth half-way between where each
    edge enters the host and leaves it, the nearest element, and the fraction along the edge.
    """
    shape = (len(path) - 2) // stride + 1, len(edges)
    depth, where, middle = np.zeros(shape), np.zeros(shape, np.int64), np.zeros(shape)
    point, near, away = np.empty(3), np.empty(host.near, np.int64), np.empty(host.near)
    for out in range(shape[0]):
        own, nodes = path[1 + out * stride], host.path[1 + out * stride]
        for k in range(len(edges)):
            start, end, entering, leaving = own[edges[k, 0]], own[edges[k, 1]], np.inf, np.inf
            for index in range(len(host.elements)):
                element = host.elements[index]
                if _apart(start, end, nodes, element):
                    continue
                first, last = height_above(start, nodes, element), height_above(end, nodes, element)
                if first * last < 0 and abs(first - last) > 1e-6 * host.resolution:
                    s = first / (first - last)
                    _along(start, end, s, point)
                    if distance_to(point, nodes, element) < 1e-6 * host.resolution:
                        entering = min(entering, s) if first > 0 else entering
                        leaving = min(leaving, s) if first < 0 else leaving
            if entering < leaving < np.inf:
                middle[out, k] = (entering + leaving) / 2
                _along(start, end, middle[out, k], point)
                scan(point, point, nodes, host, near, away)
                distance, where[out, k] = signed_distance(point, nodes, host, near, away)
                depth[out, k] = max(-distance, 0.0)
    return depth, where, middle
