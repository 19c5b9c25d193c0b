"""What lies opposite an end of an element, on another side.

The constraints at the nodes of one side against another, on meshes that need not match.

The gap is that between the node and the true curve opposite. Where a whole element lies on the
other side, that side's displacement is taken with the element's dual basis. A uniform pressure
then loads both sides uniformly.

The search between two sides, done anew in every step.
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import ROOM, Constraints, add_contact_point, add_term, clear
from tdbem_mpi.contact.search import DEEPEST, FACING, MARGIN, OVERHANG, PARALLEL, REACH
from tdbem_mpi.contact.search.dim2.between_nodes import constrain_arc, constrain_corner
from tdbem_mpi.contact.search.dim2.side import (
    Side,
    aim,
    attach,
    dot,
    ends,
    follow_turn,
    moved,
    normal_at,
    project,
    push_at,
    reference,
    set_normal,
    unit,
)
from tdbem_mpi.mesh.box_tree import next_leaf, refit, separation
from tdbem_mpi.runtime.compiled import inner, kernel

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
    element = number >> 1
    end = number & 1
    start, along = moved(own, u, element)
    length = own.lengths[element]
    point = start + end * along
    normal = normal_at(own, element, 1.0 * end)
    way = (1 - 2 * end) * ends(own.corners, element)[1] / length
    smooth = own.beyond[element, end] >= 0
    out.element = -1
    least = REACH * length + travel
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
                out.element = candidate
                out.fraction = s
                out.cosine = cosine
                least = abs(gap)
        leaf = next_leaf(other.tree, REACH * length + travel, leaf)


@inner
def yields_to_twin(own: Side, other: Side, number: int, partners: Any) -> bool:
    """Where both sides of a corner meet the same face, only the one that faces it better does."""
    twin = own.twin[number >> 1, number & 1]
    if twin < 0 or partners[twin].element < 0:
        return False
    mine = partners[number]
    theirs = partners[twin]
    normal = normal_at(other, mine.element, mine.fraction)
    same = dot(normal, normal_at(other, theirs.element, theirs.fraction)) > 0.9987
    return bool(same and theirs.cosine + (1e-6 if number & 1 else -1e-6) < mine.cosine)


_MOST_PIECES = ROOM[2] // 2 - 3
_GAUSS = 0.5 - 0.5 / np.sqrt(3), 0.5 + 0.5 / np.sqrt(3)


@inner
def _covered(other: Side, first: Any, last: Any) -> float:
    """The length of the other side from one partner on to another; 0 if they do not connect."""
    element = first.element
    start = first.fraction
    length = 0.0
    for _ in range(_MOST_PIECES):
        if element < 0:
            break
        if element == last.element:
            return float(length + (last.fraction - start) * other.lengths[element])
        length += (1 - start) * other.lengths[element]
        element = other.beyond[element, 1]
        start = 0.0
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
    element = first.element
    start = first.fraction
    done = 0.0
    while True:
        stop = last.fraction if element == last.element else 1.0
        width = (stop - start) * other.lengths[element] / total
        for gauss in _GAUSS:
            s = start + gauss * (stop - start)
            along = done + gauss * width
            hat = 1 - along if number & 1 else along
            for end in range(2):
                weight = share * width * (s if end else 1 - s)
                add_term(out, i, other.nodes[element, end], -weight * (3 * hat - 1))
                add_contact_point(out, i, other.point[element, end], weight * hat)
        if element == last.element:
            return
        element = other.beyond[element, 1]
        start = 0.0
        done = done + width


@inner
def _normal(own: Side, other: Side, number: int, partner: Any) -> complex:
    """Between two convex curves it joins their centres; so the flatter one counts more."""
    element = number >> 1
    end = number & 1
    normal = push_at(other, partner.element, partner.fraction)
    theirs = other.curvature[partner.element]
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
    normal = 0j
    apart = 0j
    for number in numbers:
        if number >= 0 and partners[number].element >= 0:
            element = number >> 1
            partner = partners[number]
            share = own.lengths[element] / total
            here = reference(own, element, 1.0 * (number & 1))
            normal += share * _normal(own, other, number, partner)
            apart += share * (here - reference(other, partner.element, partner.fraction))
            add_term(out, i, own.nodes[element, number & 1], share)
            _add_opposite(out, i, own, other, number, partners, share)
    add_contact_point(out, i, own.point[numbers[0] >> 1, numbers[0] & 1], 1.0)
    set_normal(out, i, unit(normal))
    out.offset[i] = dot(unit(normal), apart)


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
            x = increment[node, 0] - increment[origin, 0]
            y = increment[node, 1] - increment[origin, 1]
            square = max(square, x * x + y * y)
    return np.sqrt(square)


@inner
def _steepest(side: Side, u: Floats) -> float:
    """The range of the angles by which the elements have turned."""
    low = np.inf
    high = -np.inf
    for element, length in enumerate(side.lengths):
        start = side.nodes[element, 0]
        end = side.nodes[element, 1]
        x = side.corners[element, 1, 0] - side.corners[element, 0, 0]
        y = side.corners[element, 1, 1] - side.corners[element, 0, 1]
        turn = (x * (u[end, 1] - u[start, 1]) - y * (u[end, 0] - u[start, 0])) / length**2
        low = min(low, turn)
        high = max(high, turn)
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
        out.sliding_penetration[i] = abs(slip) * slope


@kernel
def search(meeting: Meeting, u: Floats, increment: Floats, first: int, out: Constraints) -> None:
    """Write the constraints from `first` on, for nodes at u that are about to move on."""
    own = meeting.own
    other = meeting.other
    partners = meeting.partners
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
