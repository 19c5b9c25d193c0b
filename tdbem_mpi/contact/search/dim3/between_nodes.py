"""Contact between the nodes: where two surfaces come closest, a crease meets a curved surface, or
two creases cross.

Where a rigid plane or sphere meets a side between its nodes. Each tip has one slot for that.

Peaks of a clearance profile that lie between the nodes. Each tip has one slot for them.
"""

from itertools import permutations
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.search import DEEPEST, MARGIN, REACH, Peaks, Room, is_between
from tdbem_mpi.contact.search.dim3.node_to_face import first_leaf
from tdbem_mpi.contact.search.dim3.patch import (
    CENTRE,
    LINK,
    MISFIT,
    align,
    attach,
    clamp,
    leads,
    lowest_on_edge,
    nearest_corner,
    normal_at,
    on_edge,
    place_at,
    project,
    set_link,
)
from tdbem_mpi.contact.search.dim3.side import Side
from tdbem_mpi.mesh.box_tree import Tree, next_leaf
from tdbem_mpi.mesh.vectors import (
    Vector,
    blend,
    cross,
    dot,
    frames_of,
    minus,
    plus,
    plus_times,
    row,
    times,
    unit,
)
from tdbem_mpi.runtime.compiled import inner, kernel

_SLACK = -0.0513  # a shape function. Neighbours' answers differ, and must leave no crack
_TIE = 1e-9  # in sizes: of gaps that are this close, the first is taken
_TANGENT = 1.137  # of two faces' bends: if their normals differ by more, none are opposite
_SMALLER = 0.713  # a ratio of sizes, below which the larger face's normals are continued
_CROSSING = 0.0173  # the least sine between creases that cross; parallel ones are left to the tips


@inner
def _normals_over(face: Any, other: Any, line: Vector) -> tuple[Vector, Vector, Vector]:
    """The other face's normals, continued linearly to where a `line` from each corner meets it."""
    origin = row(other.x, 0)
    a = minus(row(other.x, 1), origin)
    b = minus(row(other.x, 2), origin)
    scale = 1 / dot(cross(a, b), line)
    to_s = times(scale, cross(b, line))
    to_t = times(scale, cross(line, a))
    found = (line, line, line)
    for k in range(3):
        apart = minus(row(face.x, k), origin)
        s = dot(apart, to_s)
        t = dot(apart, to_t)
        found = found[1], found[2], blend(other.n, (1 - s - t, s, t))
    return found


@inner
def _closest(face: Any, other: Any, corner: int) -> tuple[Vector, Vector, float]:
    """The places at which two faces come closest, and their gap; infinite if it is beyond them.

    With a `corner` that is not negative, the first place lies on the edge from there.
    """
    line = blend(other.n, CENTRE)
    if corner >= 0:
        m = _normals_over(face, other, line)
        here = on_edge(corner, lowest_on_edge(face, corner, m[corner], m[(corner + 1) % 3]))
    else:
        m = _normals_over(face, other, minus(line, blend(face.n, CENTRE)))
        here = align(face, m[0], m[1], m[2], 1e-4)
    if not min(here[0], here[1], here[2]) > _SLACK:
        return here, here, np.inf
    here = clamp(here)
    there, gap = project(other, place_at(face, here))
    return here, there, gap if min(there[0], there[1], there[2]) > _SLACK else np.inf


@inner
def _may_be_tangent(face: Any, other: Any) -> bool:
    apart = plus(row(face.n, 0), row(other.n, 0))
    near = dot(apart, apart) < (_TANGENT * (face.bend + other.bend)) ** 2
    return near and face.curvature + other.curvature > 0


@kernel
def pair_curves(
    faces: Any, creases: Any, others: Any, tree: Tree, travel: float, own: bool, links: Any
) -> None:
    """Link the places at which the gap has a minimum, each in the slot of the nearest own tip.

    If `faces` are the `own` side's, these lie on faces and on creases. If they are the other
    side's, only its creases are left to look at.
    """
    for number in range(0 if own else len(faces), len(faces) + len(creases)):
        edge = number - len(faces)
        index, corner = (creases[edge].face, creases[edge].corner) if edge >= 0 else (number, -1)
        face = faces[index]
        reach = face.radius * (1 + face.bend) + MARGIN * face.size + travel
        leaf = first_leaf(tree, blend(face.x, CENTRE), reach)
        while leaf >= 0:
            opposite = tree.order[leaf]
            leaf = next_leaf(tree, reach, leaf)
            other = others[opposite]
            if edge < 0 and not _may_be_tangent(face, other):
                continue
            if edge < 0 and other.size < _SMALLER * face.size:
                there, here, gap = _closest(other, face, corner)
            else:
                here, there, gap = _closest(face, other, corner)
            if not -DEEPEST * min(face.size, other.size) < gap < reach:
                continue
            push = normal_at(other, there)
            mine = normal_at(face, here)
            if edge >= 0 and not leads(creases[edge], push):
                continue
            if edge < 0:
                misfit = plus(push, mine)
                if dot(misfit, misfit) > (MISFIT * (face.bend + other.bend)) ** 2:
                    continue
                # The flatter face's normal counts more, since it is the less sensitive.
                push = times(max(face.curvature, 0.0), push)
                push = unit(plus_times(push, -max(other.curvature, 0.0), mine))
            if own:
                corner_near = nearest_corner(face, here)
                link = links[face.tips[corner_near]]
                bend = face.bend + face.size * other.bend / other.size
                if is_between(here[corner_near], bend) and gap < link.gap - _TIE * face.size:
                    set_link(link, index, here, opposite, there, gap, push)
            else:
                link = links[other.tips[nearest_corner(other, there)]]
                if gap < link.gap - _TIE * other.size:
                    set_link(link, opposite, there, index, here, gap, times(-1.0, push))


@inner
def _ends(crease: Any, face: Any) -> tuple[Vector, Vector]:
    """A crease's start, and the way to its end."""
    start = row(face.x, crease.corner)
    return start, minus(row(face.x, (crease.corner + 1) % 3), start)


@inner
def _on_crease(crease: Any, s: float) -> bool:
    """A corner is left to its tips; another crease that slides past would catch on it."""
    from_start = s > (-MARGIN if crease.goes_on[0] else MARGIN)
    return from_start and 1 - s > (-MARGIN if crease.goes_on[1] else MARGIN)


@kernel
def cross_creases(
    faces: Any, creases: Any, others: Any, theirs: Any, travel: float, links: Any
) -> None:
    """Link creases that cross. Each own one has two slots: where it enters a face, and leaves."""
    for number in range(len(creases)):
        crease = creases[number]
        face = faces[crease.face]
        start, along = _ends(crease, face)
        for k in range(len(theirs)):
            opposite = theirs[k]
            other = others[opposite.face]
            origin, across = _ends(opposite, other)
            apart = minus(origin, start)
            normal = cross(along, across)
            square = dot(normal, normal)
            if square < _CROSSING**2 * dot(along, along) * dot(across, across):
                continue
            s = dot(cross(apart, across), normal) / square
            t = dot(cross(apart, along), normal) / square
            if not (_on_crease(crease, s) and _on_crease(opposite, t)):
                continue
            body = plus(row(opposite.wings, 0), row(opposite.wings, 1))
            push = times(-np.sign(dot(normal, body)), unit(normal))
            if not (leads(crease, push) and leads(opposite, times(-1.0, push))):
                continue
            here = on_edge(crease.corner, s)
            there = on_edge(opposite.corner, t)
            gap = dot(minus(place_at(face, here), place_at(other, there)), push)
            enters = dot(body, unit(along)) > 0.0137
            link = links[2 * number + enters]
            nearest = min(REACH * face.size + travel, link.gap - _TIE * face.size)
            if -DEEPEST * min(face.size, other.size) < gap < nearest:
                set_link(link, crease.face, here, opposite.face, there, gap, push)


_RIGID_SLACK = -0.0137  # a shape function: a place this far beyond a face counts as on its edge
_PASSED = 0.513  # in radii: a sphere whose centre is this near the surface has passed through it


def no_links(count: int) -> Any:
    links = np.zeros(count, LINK)
    links["gap"] = np.inf
    return links


def open_links(out: Constraints, first: int, links: Any) -> Ints:
    """Clear the constraints from `first` on. Frame those that have a link, and return these."""
    rows = slice(first, first + links.size)
    linked = np.flatnonzero(links["gap"] < np.inf)
    out.offset[rows] = np.inf
    out.terms[rows] = 0
    out.point_count[rows] = 0
    out.motion[rows] = 0
    out.offset[first + linked] = 0
    out.frame[first + linked] = frames_of(links["normals"][linked, 0])
    return linked


@inner
def _pushing(point: Vector, obstacle: Floats, curvature: float) -> Vector:
    """The obstacle's normal, continued linearly. Its rows are a place, and the value there."""
    return plus_times(row(obstacle, 1), curvature, minus(point, row(obstacle, 0)))


@kernel
def _closest_to_sphere(
    faces: Any, creases: Any, obstacle: Floats, curvature: float, links: Any
) -> None:
    """Link the places at which the distance has a minimum, on the faces and along the creases."""
    for number in range(len(faces) + len(creases)):
        edge = number - len(faces)
        index = creases[edge].face if edge >= 0 else number
        face = faces[index]
        bend = face.bend + 2 * face.radius * curvature
        m = (
            _pushing(row(face.x, 0), obstacle, curvature),
            _pushing(row(face.x, 1), obstacle, curvature),
            _pushing(row(face.x, 2), obstacle, curvature),
        )
        if edge >= 0:
            corner = creases[edge].corner
            shares = on_edge(corner, lowest_on_edge(face, corner, m[corner], m[(corner + 1) % 3]))
        elif face.curvature + curvature > 0:
            shares = align(face, m[0], m[1], m[2], 1e-4)
        else:
            continue
        if min(shares[0], shares[1], shares[2]) < _RIGID_SLACK:
            continue
        shares = clamp(shares)
        place = place_at(face, shares)
        corner = nearest_corner(face, shares)
        field = _pushing(place, obstacle, curvature)
        push = unit(field)
        link = links[face.tips[corner]]
        if edge >= 0:
            touches = leads(creases[edge], push)
        else:
            misfit = plus(push, normal_at(face, shares))
            touches = dot(misfit, misfit) < (MISFIT * min(bend, 1.0)) ** 2
        gap = dot(minus(place, row(obstacle, 0)), push)
        touches = touches and dot(field, field) > _PASSED**2
        if touches and is_between(shares[corner], bend) and gap < link.gap - 1e-12 * face.size:
            set_link(link, index, shares, index, shares, gap, push)


def _links(side: Side, place: Floats, normal: Floats, curvature: float) -> Any:
    links = no_links(side.tips.size)
    _closest_to_sphere(side.faces, side.creases, np.array([place, normal]), curvature, links)
    return links


def slot_weights(side: Side) -> Floats:
    """The areas that the constraints between the nodes stand for."""
    return np.array(side.tips["area"])


def lowest_between(side: Side, normal: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """The slots in which a surface comes closest to a plane between its nodes, their elements,
    the shape functions there, and normal . x.
    """
    side.move(np.zeros((side.nodes.max() + 1, 3)))
    links = _links(side, np.zeros(3), normal, 0.0)
    slots = np.flatnonzero(links["gap"] < np.inf)
    return slots, links["faces"][slots, 0], links["barycentric"][slots, 0], links["gap"][slots]


def constrain_inside(
    out: Constraints, first: int, side: Side, elements: Ints, shares: Floats
) -> None:
    """From constraint `first` on, tie one to each of these places on a side."""
    links = np.zeros(elements.size, LINK)
    rows = slice(first, first + elements.size)
    links["faces"][:, 0] = elements
    links["barycentric"][:, 0] = shares
    out.terms[rows] = out.point_count[rows] = 0
    attach(out, first, side.faces, links, 0, np.ones(links.size))


def constrain_circle(
    out: Constraints, first: int, side: Side, u: Floats, center: Floats, radius: Floats
) -> None:
    """From constraint `first` on, fill the slots in which a sphere meets a side between its nodes.

    `center` (2, 3) and `radius` (2,) are those at the start and the end of the step.
    """
    side.move(u)
    links = _links(side, center[0], np.zeros(3), 1 / radius[1])
    rows = first + open_links(out, first, links)
    attach(out, first, side.faces, links, 0, np.ones(links.size))
    out.offset[rows] -= out.frame[rows, 0] @ center[0] + radius[0]
    out.motion[rows] = out.frame[rows] @ (center[1] - center[0])
    out.motion[rows, 0] += radius[1] - radius[0]


_PARTS = 8
_HALVINGS = 7
_SAMPLES = np.array([(i, j, _PARTS - i - j) for i in range(9) for j in range(9 - i)]) / _PARTS
_MOVES = np.array([(0, 0, 0), *permutations((1, -1, 0))])


def _least(corners: Floats, room: Room, time: Floats) -> tuple[Floats, Floats]:
    """Where on each triangle the clearance is least at one time, and its value there.

    The best of a lattice of samples is improved by a pattern search.
    """
    each = np.arange(len(corners))
    tried = np.broadcast_to(_SAMPLES, (len(corners), *_SAMPLES.shape))
    for halving in range(1, _HALVINGS + 2):
        values = room((tried @ corners).reshape(-1, 3), time).reshape(len(corners), -1)
        best = values.argmin(axis=1)
        shares = tried[each, best]
        tried = shares[:, None] + _MOVES / (_PARTS << halving)
        tried = np.where((tried < 0).any(axis=2, keepdims=True), shares[:, None], tried)
    return shares, values[each, best]


def _by_tip(tips: Ints, shares: Floats, least: Floats, floor: Floats) -> Ints:
    """For each tip, the triangle whose peak is nearest to it, or -1.

    A triangle beside a peak has its least value on an edge, but a lower one lies next to that.
    """
    nearest = tips[np.arange(len(tips)), (shares - 1e-6 * tips / tips.max()).argmax(axis=1)]
    around = np.full(tips.max() + 1, np.inf)
    np.minimum.at(around, tips, least[:, None])
    peaks = np.flatnonzero(least - around[nearest] < 0.0513 * (floor - least))
    peaks = peaks[np.argsort(-least[peaks], kind="stable")]
    found = np.full(around.size, -1)
    found[nearest[peaks]] = peaks  # the last one stays
    return found


def find_peaks(side: Side, room: Room, time: Floats, floor: Floats) -> Peaks:
    """For the steps between the `time`s. A peak lies below `floor` (steps, elements)."""
    steps = []
    for k in range(time.size - 1):
        shares, least = _least(side.corners, room, time[k + 1 : k + 2])
        found = _by_tip(side.faces["tips"], shares, least, floor[k])
        peaks = found >= 0
        places = shares[found, None]
        old = room((places @ side.corners[found])[:, 0], time[k : k + 1])[0]
        inward = -(places @ side.normals[found])[:, 0]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        before = np.where(peaks, old, np.inf)
        approach = (old - least[found]) * peaks
        steps.append((found * peaks, places[:, 0], inward, before, approach))
    return Peaks(*map(np.array, zip(*steps, strict=True)))
