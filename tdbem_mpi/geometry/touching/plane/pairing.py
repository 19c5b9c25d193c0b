"""What lies opposite an end of an element, on another side."""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.touching.plane.side import Side, aim, dot, ends, moved, normal_at, project
from tdbem_mpi.geometry.touching.rules import DEEPEST, FACING, MARGIN, OVERHANG, PARALLEL, REACH
from tdbem_mpi.geometry.tree import next_leaf
from tdbem_mpi.runtime.compiled import inner

# The element opposite (-1 if none), the fraction along it, and the cosine between the normals.
PARTNER = np.dtype([("element", np.int64), ("fraction", np.float64), ("cosine", np.float64)])


@inner
def _within(other: Side, element: int, s: float, size: float, way: complex, smooth: bool) -> bool:
    """Whether the fraction `s` is on an element, for a node whose own one leaves it along `way`."""
    tangent = ends(other.corners, element)[1] / other.lengths[element]
    for end in range(2):
        inside = (1 - s if end else s) * other.lengths[element] / size
        least = -1e-9 if other.beyond[element, end] >= 0 else -OVERHANG
        if other.convex[element, end]:
            inward = dot(way, -tangent if end else tangent)
            least = least if (abs(inward) if smooth else inward) > PARALLEL else MARGIN
        if inside < least:
            return False
    return True


@inner
def find_partner(own: Side, other: Side, u: Floats, number: int, travel: float, out: Any) -> None:
    """Fill in the PARTNER of an end. The sides approach by at most `travel` in this step."""
    element, end = number >> 1, number & 1
    (start, along), length = moved(own, u, element), own.lengths[element]
    point, normal = start + end * along, normal_at(own, element, 1.0 * end)
    way, smooth = (
        (1 - 2 * end) * ends(own.corners, element)[1] / length,
        own.beyond[element, end] >= 0,
    )
    out.element, least = -1, REACH * length + travel
    aim(other.tree, point)
    leaf = next_leaf(other.tree, least, -1)
    while leaf >= 0:
        candidate = other.tree.order[leaf]
        s, gap = project(other, u, candidate, point)
        size = min(length, other.lengths[candidate])
        if (
            -DEEPEST * size < gap
            and abs(gap) < least
            and _within(other, candidate, s, size, way, smooth)
        ):
            cosine = dot(normal, normal_at(other, candidate, s))
            if cosine < FACING:
                out.element, out.fraction, out.cosine, least = candidate, s, cosine, abs(gap)
        leaf = next_leaf(other.tree, REACH * length + travel, leaf)


@inner
def yields_to_twin(own: Side, other: Side, number: int, partners: Any) -> bool:
    """Where both sides of a corner meet the same face, only the one that faces it better does."""
    twin = own.twin[number >> 1, number & 1]
    if twin < 0 or partners[twin].element < 0:
        return False
    mine, theirs = partners[number], partners[twin]
    normal = normal_at(other, mine.element, mine.fraction)
    same = dot(normal, normal_at(other, theirs.element, theirs.fraction)) > 0.9987
    return bool(same and theirs.cosine + (1e-6 if number & 1 else -1e-6) < mine.cosine)
