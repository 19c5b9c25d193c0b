"""The constraints at the nodes of one side against another, on meshes that need not match.

The gap is that between the node and the true curve opposite. Where a whole element lies on the
other side, that side's displacement is taken with the element's dual basis. A uniform pressure
then loads both sides uniformly.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.geometry.gaps import ROOM, Constraints, add_credit, add_term, clear
from tdbem_mpi.geometry.touching.plane.pairing import yields_to_twin
from tdbem_mpi.geometry.touching.plane.side import (
    Side,
    attach,
    dot,
    push_at,
    reference,
    set_normal,
    unit,
)
from tdbem_mpi.geometry.touching.rules import PARALLEL
from tdbem_mpi.runtime.compiled import inner

_MOST_PIECES = ROOM[2] // 2 - 3
_GAUSS = 0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)


@inner
def _covered(other: Side, first: Any, last: Any) -> float:
    """The length of the other side from one partner on to another; 0 if they do not connect."""
    element, start, length = first.element, first.fraction, 0.0
    for _ in range(_MOST_PIECES):
        if element < 0:
            break
        if element == last.element:
            return float(length + (last.fraction - start) * other.lengths[element])
        length += (1 - start) * other.lengths[element]
        element, start = other.beyond[element, 1], 0.0
    return 0.0


@inner
def _add_opposite(
    out: Constraints, i: int, own: Side, other: Side, number: int, partners: Any, share: float
) -> None:
    """Subtract the other side's displacement, as one end of an element sees it."""
    first, last = partners[number | 1], partners[number & ~1]  # the other side runs the other way
    total = 0.0
    if min(first.element, last.element) >= 0 and max(first.cosine, last.cosine) < -PARALLEL:
        total = _covered(other, first, last)
    if total < 0.313 * own.lengths[number >> 1]:
        attach(out, i, other, partners[number].element, partners[number].fraction, -share)
        return
    element, start, done = first.element, first.fraction, 0.0
    while True:
        stop = last.fraction if element == last.element else 1.0
        width = (stop - start) * other.lengths[element] / total
        for gauss in _GAUSS:
            s, along = start + gauss * (stop - start), done + gauss * width
            hat = 1 - along if number & 1 else along
            for end in range(2):
                weight = share * width * (s if end else 1 - s)
                add_term(out, i, other.nodes[element, end], -weight * (3 * hat - 1))
                add_credit(out, i, other.point[element, end], weight * hat)
        if element == last.element:
            return
        element, start, done = other.beyond[element, 1], 0.0, done + width


@inner
def _normal(own: Side, other: Side, number: int, partner: Any) -> complex:
    """Between two convex curves it joins their centres; so the flatter one counts more."""
    element, end = number >> 1, number & 1
    normal, theirs = (
        push_at(other, partner.element, partner.fraction),
        other.curvature[partner.element],
    )
    if theirs <= 0 or own.beyond[element, end] < 0:
        return normal
    mine = max(own.curvature[element] + own.curvature[own.beyond[element, end]], 0.0) / 2
    return unit(mine * normal - theirs * push_at(own, element, 1.0 * end))


@inner
def constrain_point(
    out: Constraints, i: int, own: Side, other: Side, numbers: Ints, partners: Any
) -> None:
    """Constraint i, from the ends of elements that its point stands for; -1 is no end."""
    clear(out, i)
    total = 0.0
    for number in numbers:
        if number >= 0 and partners[number].element >= 0:
            if numbers[1] < 0 and yields_to_twin(own, other, number, partners):
                return
            total += own.lengths[number >> 1]
    if total == 0:
        return
    normal, apart = 0j, 0j
    for number in numbers:
        if number >= 0 and partners[number].element >= 0:
            element, partner = number >> 1, partners[number]
            share, here = own.lengths[element] / total, reference(own, element, 1.0 * (number & 1))
            normal += share * _normal(own, other, number, partner)
            apart += share * (here - reference(other, partner.element, partner.fraction))
            add_term(out, i, own.nodes[element, number & 1], share)
            _add_opposite(out, i, own, other, number, partners, share)
    add_credit(out, i, own.point[numbers[0] >> 1, numbers[0] & 1], 1.0)
    set_normal(out, i, unit(normal))
    out.offset[i] = dot(unit(normal), apart)
