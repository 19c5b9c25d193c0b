"""Pairs of pieces that wait to be integrated, and how a piece is split.

A piece is a point, an edge or a triangle within an element, given by the barycentric coordinates
of three corners. Those that it lacks repeat the last.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.vectors import Triple, Vector, combined, length, minus, plus, times
from tdbem_mpi.runtime.compiled import inlined, inner

_DEPTH = 400  # of the stack; a split adds at most 15 pairs, and divides the share by 16 then
_SLENDER = 1.837  # a triangle whose edges differ by more is halved, and not quartered
WHOLE = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


class Waiting(NamedTuple):
    shares: Floats  # (_DEPTH, 2, 3, 3): the piece at x, and that at y
    weights: Floats  # (_DEPTH,): the pair's share of the one that it was split from


def make_waiting() -> Waiting:
    return Waiting(np.empty((_DEPTH, 2, 3, 3)), np.empty(_DEPTH))


@inner
def push(waiting: Waiting, top: int, x: Triple, y: Triple, weight: float) -> int:
    for corner in range(3):
        for k in range(3):
            waiting.shares[top, 0, corner, k] = x[corner][k]
            waiting.shares[top, 1, corner, k] = y[corner][k]
    waiting.weights[top] = weight
    return top + 1


@inner
def face(members: int) -> tuple[Triple, int]:
    """The piece on those corners of an element whose bits are set, and how many they are."""
    first = 0 if members & 1 else 1 if members & 2 else 2
    last = 2 if members & 4 else 1 if members & 2 else 0
    count = (members & 1) + (members >> 1 & 1) + (members >> 2)
    return (WHOLE[first], WHOLE[1 if count == 3 else last], WHOLE[last]), count


@inlined
def corners_of(shares: Triple, element: Triple) -> Triple:
    return combined(shares[0], element), combined(shares[1], element), combined(shares[2], element)


@inlined
def ball(corners: Triple, count: int) -> tuple[Vector, float]:
    """The centre and the radius of a piece."""
    a, b, c = corners
    centre = times(1 / 3, plus(plus(a, b), c)) if count == 3 else times(0.5, plus(a, b))
    return centre, max(length(minus(a, centre)), length(minus(b, centre)), length(minus(c, centre)))


@inner
def split(
    shares: Triple, corners: Triple, count: int
) -> tuple[int, tuple[Triple, Triple, Triple, Triple]]:
    """How many equal parts an edge or a triangle falls into, and these parts."""
    a, b, c = shares
    ab, bc, ca = times(0.5, plus(a, b)), times(0.5, plus(b, c)), times(0.5, plus(c, a))
    if count == 2:
        return 2, ((a, ab, ab), (ab, b, b), shares, shares)
    edges = (
        length(minus(corners[0], corners[1])),
        length(minus(corners[1], corners[2])),
        length(minus(corners[2], corners[0])),
    )
    if max(edges) < _SLENDER * min(edges):
        return 4, ((a, ab, ca), (ab, b, bc), (ca, bc, c), (bc, ca, ab))
    if edges[0] == max(edges):
        return 2, ((a, ab, c), (ab, b, c), shares, shares)
    if edges[1] == max(edges):
        return 2, ((a, b, bc), (a, bc, c), shares, shares)
    return 2, ((a, b, ca), (ca, b, c), shares, shares)
