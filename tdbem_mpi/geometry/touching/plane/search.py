"""The search between two sides, done anew in every step."""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.gaps import Constraints, clear
from tdbem_mpi.geometry.touching.plane.between import constrain_arc, constrain_corner
from tdbem_mpi.geometry.touching.plane.mortar import constrain_point
from tdbem_mpi.geometry.touching.plane.pairing import PARTNER, find_partner, yields_to_twin
from tdbem_mpi.geometry.touching.plane.side import Side, follow_turn
from tdbem_mpi.geometry.tree import refit, separation
from tdbem_mpi.runtime.compiled import inner, kernel


class Meeting(NamedTuple):
    """Its constraints are those of the `own` side's points and arcs, then the other's corners."""

    own: Side
    other: Side
    numbers: Ints  # (points, 2): the ends of elements that each point stands for, or -1
    arcs: int  # all own elements, or none if both sides are straight
    corners: Ints  # the other side's ends at convex corners
    longest: float  # of all elements
    partners: Any  # a PARTNER for each own end
    corner_partners: Any  # and for each of the other side's


def make_meeting(own: Side, other: Side) -> Meeting:
    points = (own.point - own.point.min()).ravel()
    numbers = np.full((points.max() + 1, 2), -1)
    order = np.argsort(points, kind="stable")
    numbers[points[order], np.r_[0, np.diff(points[order]) == 0]] = order
    curved = (own.curvature > 0).any() or (other.curvature > 0).any()
    return Meeting(
        own,
        other,
        numbers,
        own.lengths.size if curved else 0,
        np.flatnonzero(other.convex),
        max(own.lengths.max(), other.lengths.max()),
        np.zeros(own.nodes.size, PARTNER),
        np.zeros(other.nodes.size, PARTNER),
    )


def weights_between(meeting: Meeting) -> Floats:
    """The lengths that the constraints of the arcs and the corners stand for."""
    return (
        np.r_[meeting.own.lengths[: meeting.arcs], meeting.other.lengths[meeting.corners >> 1]] / 2
    )


@inner
def _farthest(side: Side, increment: Floats, origin: int) -> float:
    """The largest increment on a side, as seen from the node `origin`."""
    square = 0.0
    for element in range(len(side.nodes)):
        for end in range(2):
            node = side.nodes[element, end]
            x, y = (
                increment[node, 0] - increment[origin, 0],
                increment[node, 1] - increment[origin, 1],
            )
            square = max(square, x * x + y * y)
    return np.sqrt(square)


@inner
def _steepest(side: Side, u: Floats) -> float:
    """The range of the angles by which the elements have turned."""
    low, high = np.inf, -np.inf
    for element, length in enumerate(side.lengths):
        start, end = side.nodes[element, 0], side.nodes[element, 1]
        x = side.corners[element, 1, 0] - side.corners[element, 0, 0]
        y = side.corners[element, 1, 1] - side.corners[element, 0, 1]
        turn = (x * (u[end, 1] - u[start, 1]) - y * (u[end, 0] - u[start, 0])) / length**2
        low, high = min(low, turn), max(high, turn)
    return high - low


@inner
def _set_climbs(out: Constraints, first: int, end: int, increment: Floats, slope: float) -> None:
    """How far constraints sink at most as they slide: their normals leave out a dent's slope."""
    for i in range(first, end):
        slip = 0.0
        for term in range(out.terms[i]):
            for axis in range(2):
                slip += (
                    out.factor[i, term] * out.frame[i, 1, axis] * increment[out.node[i, term], axis]
                )
        out.climb[i] = abs(slip) * slope


@kernel
def search(meeting: Meeting, u: Floats, increment: Floats, first: int, out: Constraints) -> None:
    """Write the constraints from `first` on, for nodes at u that are about to move on."""
    own, other, partners = meeting.own, meeting.other, meeting.partners
    first_arc = first + len(meeting.numbers)
    first_corner = first_arc + meeting.arcs
    refit(own.tree, own.corners, own.nodes, u)
    refit(other.tree, other.corners, other.nodes, u)
    origin = own.nodes[0, 0]
    travel = 2 * (_farthest(own, increment, origin) + _farthest(other, increment, origin))
    if separation(own.tree, other.tree) > meeting.longest + travel:
        for i in range(first, first_corner + meeting.corners.size):
            clear(out, i)
        return
    follow_turn(own, u)
    follow_turn(other, u)
    for number in range(len(partners)):
        before = own.beyond[number >> 1, 0]
        if number & 1 == 0 and 0 <= before < number >> 1:  # the same node, with the same normal
            partners[number] = partners[2 * before + 1]
        else:
            find_partner(own, other, u, number, travel, partners[number])
    for point, numbers in enumerate(meeting.numbers):
        constrain_point(out, first + point, own, other, numbers, partners)
    for element in range(meeting.arcs):
        constrain_arc(out, first_arc + element, own, other, u, element, travel)
    partners = meeting.corner_partners
    for number in meeting.corners:
        find_partner(other, own, u, number, travel, partners[number])
    for k, number in enumerate(meeting.corners):
        clear(out, first_corner + k)
        if partners[number].element >= 0 and not yields_to_twin(other, own, number, partners):
            constrain_corner(out, first_corner + k, own, other, number, partners[number])
    slope = _steepest(own, u) + _steepest(other, u)
    _set_climbs(out, first, first_corner + meeting.corners.size, increment, slope)
