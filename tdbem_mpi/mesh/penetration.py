"""How deep the points of a moving guest get into a moving host.

`travel` adds up a bound of their relative motion. A point at some distance from the host is left
alone until `travel` has grown by that distance. A close point looks only at a few elements, until
another one may have become the nearest. Neither shortcut changes the answer.

How deep the edges of a guest get into a host of triangles, with both their nodes outside.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.closest_point import distance_to, height_above, vote
from tdbem_mpi.runtime.compiled import inner, kernel

_TIE = 1 + 1e-9
_MOST_PARTS = 100_000  # of one step


class Intruder(NamedTuple):
    path: Floats  # (rows, nodes, d): positions, between which the motion is linear
    points: Ints  # (points, d): each is the mean of these nodes
    radius: Floats  # (rows,): of a ball around each point


class Host(NamedTuple):
    path: Floats  # (rows, nodes, d)
    elements: Ints  # (elements, d)
    rest: Floats  # (nodes, d): the reference positions if the guest is the host itself, or empty
    resolution: float  # a step is cut into parts in which the two move by less
    near: int = 4  # elements that a close point keeps in view; more than meet in any node


@inner
def _relative_move(guest: Intruder, host: Host, row: int) -> float:
    """A bound of how much any distance between the two changes on the way to a row."""
    total = abs(guest.radius[row] - guest.radius[row - 1])
    for path in (guest.path, host.path):
        largest = 0.0
        for node in range(path.shape[1]):
            square = 0.0
            for axis in range(path.shape[2]):
                common = host.path[row, 0, axis] - host.path[row - 1, 0, axis]
                square += (path[row, node, axis] - path[row - 1, node, axis] - common) ** 2
            largest = max(largest, square)
        total += np.sqrt(largest)
    return float(total)


@inner
def _between(path: Floats, row: int, share: float, out: Floats) -> None:
    for node in range(path.shape[1]):
        for axis in range(path.shape[2]):
            out[node, axis] = (1 - share) * path[row - 1, node, axis] + share * path[
                row, node, axis
            ]


@inner
def _mean(nodes: Floats, which: Ints, out: Floats) -> None:
    for axis in range(len(out)):
        out[axis] = 0.0
        for node in which:
            out[axis] += nodes[node, axis] / len(which)


@inner
def scan(point: Floats, start: Floats, nodes: Floats, host: Host, near: Ints, away: Floats) -> None:
    """List the nearest elements in `near`, and their distances in `away`, in rising order.

    Of its own body, a point sees only the elements that it faced from its `start`.
    """
    for place in range(len(near)):
        near[place] = -1
        away[place] = np.inf
    for index in range(len(host.elements)):
        element = host.elements[index]
        if len(host.rest) and height_above(start, host.rest, element) <= 1e-6 * host.resolution:
            continue
        distance = distance_to(point, nodes, element)
        place = len(near) - 1
        if distance < away[place]:
            while place > 0 and distance < away[place - 1]:
                near[place] = near[place - 1]
                away[place] = away[place - 1]
                place -= 1
            near[place] = index
            away[place] = distance


@inner
def signed_distance(
    point: Floats, nodes: Floats, host: Host, near: Ints, away: Floats
) -> tuple[float, int]:
    """The distance to the nearest of the elements `near`, negative inside, and that element."""
    least = np.inf
    nearest = len(host.elements)
    side = 0.0
    for place in range(len(near)):
        away[place] = np.inf
        if near[place] >= 0:
            away[place] = distance_to(point, nodes, host.elements[near[place]])
            least = min(least, away[place])
    for place in range(len(near)):
        if near[place] >= 0 and away[place] <= least * _TIE:
            nearest = min(nearest, near[place])
            side += vote(point, nodes, host.elements[near[place]])
    # Of its own body, a point must be squarely behind an element: a neighbour may tilt past it.
    inside = side < (-0.9 * least if len(host.rest) else 0.0)
    return -least if inside else least, nearest


@kernel
def penetration_depths(guest: Intruder, host: Host, stride: int) -> tuple[Floats, Ints]:
    """Each point's greatest depth on the way to the rows 1, 1 + stride, ... from the row before,
    and the host's element that is then nearest. Both are (those rows, points), and 0 if outside.
    """
    rows = len(host.path)
    count, d = guest.points.shape
    depth = np.zeros(((rows - 2) // stride + 1, count))
    where = np.zeros(depth.shape, np.int64)
    near = np.full((count, host.near), -1)
    due = np.zeros(count)  # the travel at which a point is looked at again
    horizon = np.zeros(count)  # less the travel, a bound of the distance to all that is not `near`
    own = np.empty(guest.path.shape[1:])
    nodes = np.empty(host.path.shape[1:])
    point = np.empty(d)
    start = np.empty(d)
    away = np.empty(near.shape[1])
    travel = first_due = 0.0
    for row in range(1, rows):
        move = _relative_move(guest, host, row)
        out = (row - 1) // stride
        if (row - 1) % stride or travel + move < first_due:
            travel += move
            continue
        parts = int(min(move / host.resolution, _MOST_PARTS)) + 1
        for part in range(1, parts + 1):
            travel += move / parts
            if travel < first_due:
                continue
            share = part / parts
            first_due = np.inf
            _between(guest.path, row, share, own)
            _between(host.path, row, share, nodes)
            radius = (1 - share) * guest.radius[row - 1] + share * guest.radius[row]
            for i in range(count):
                if travel >= due[i]:
                    _mean(own, guest.points[i], point)
                    distance, element = signed_distance(point, nodes, host, near[i], away)
                    if abs(distance) * _TIE >= horizon[i] - travel:
                        if len(host.rest):
                            _mean(host.rest, guest.points[i], start)
                        scan(point, start, nodes, host, near[i], away)
                        horizon[i] = travel + away[-1]
                        distance, element = signed_distance(point, nodes, host, near[i], away)
                    due[i] = travel + distance - radius
                    if radius - distance > depth[out, i]:
                        depth[out, i] = radius - distance
                        where[out, i] = element
                first_due = min(first_due, due[i])
    return depth, where


@inner
def _apart(start: Floats, end: Floats, nodes: Floats, element: Ints) -> bool:
    """Whether the boxes around an edge and a triangle miss each other."""
    for axis in range(3):
        a = nodes[element[0], axis]
        b = nodes[element[1], axis]
        c = nodes[element[2], axis]
        if min(a, b, c) > max(start[axis], end[axis]) or max(a, b, c) < min(start[axis], end[axis]):
            return True
    return False


@inner
def _along(start: Floats, end: Floats, s: float, point: Floats) -> None:
    for axis in range(3):
        point[axis] = start[axis] + s * (end[axis] - start[axis])


@kernel
def edge_penetration_depths(
    path: Floats, edges: Ints, host: Host, stride: int
) -> tuple[Floats, Ints, Floats]:
    """In the rows 1, 1 + stride, ... of the guest's `path`: the depth half-way between where each
    edge enters the host and leaves it, the nearest element, and the fraction along the edge.
    """
    shape = (len(path) - 2) // stride + 1, len(edges)
    depth = np.zeros(shape)
    where = np.zeros(shape, np.int64)
    middle = np.zeros(shape)
    point = np.empty(3)
    near = np.empty(host.near, np.int64)
    away = np.empty(host.near)
    for out in range(shape[0]):
        own = path[1 + out * stride]
        nodes = host.path[1 + out * stride]
        for k in range(len(edges)):
            start = own[edges[k, 0]]
            end = own[edges[k, 1]]
            entering = np.inf
            leaving = np.inf
            for index in range(len(host.elements)):
                element = host.elements[index]
                if _apart(start, end, nodes, element):
                    continue
                first = height_above(start, nodes, element)
                last = height_above(end, nodes, element)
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
