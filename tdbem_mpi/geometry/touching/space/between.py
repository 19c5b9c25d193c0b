"""Contact between the nodes: where two surfaces come closest, a crease meets a curved surface, or
two creases cross.
"""

from typing import Any

import numpy as np

from tdbem_mpi.geometry.touching.rules import DEEPEST, MARGIN, REACH, is_between
from tdbem_mpi.geometry.touching.space.pairing import first_leaf
from tdbem_mpi.geometry.touching.space.patch import (
    CENTRE,
    MISFIT,
    align,
    clamp,
    leads,
    lowest_on_edge,
    normal_at,
    on_edge,
    place_at,
    project,
)
from tdbem_mpi.geometry.touching.space.records import nearest_corner, set_link
from tdbem_mpi.geometry.touching.space.vectors import blend, plus_times, row, unit
from tdbem_mpi.geometry.tree import Tree, next_leaf
from tdbem_mpi.geometry.vectors import Vector, cross, dot, minus, plus, times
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
    a, b = minus(row(other.x, 1), origin), minus(row(other.x, 2), origin)
    scale = 1 / dot(cross(a, b), line)
    to_s, to_t = times(scale, cross(b, line)), times(scale, cross(line, a))
    found = (line, line, line)
    for k in range(3):
        apart = minus(row(face.x, k), origin)
        s, t = dot(apart, to_s), dot(apart, to_t)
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
            opposite, leaf = tree.order[leaf], next_leaf(tree, reach, leaf)
            other = others[opposite]
            if edge < 0 and not _may_be_tangent(face, other):
                continue
            if edge < 0 and other.size < _SMALLER * face.size:
                there, here, gap = _closest(other, face, corner)
            else:
                here, there, gap = _closest(face, other, corner)
            if not -DEEPEST * min(face.size, other.size) < gap < reach:
                continue
            push, mine = normal_at(other, there), normal_at(face, here)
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
            apart, normal = minus(origin, start), cross(along, across)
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
            here, there = on_edge(crease.corner, s), on_edge(opposite.corner, t)
            gap = dot(minus(place_at(face, here), place_at(other, there)), push)
            enters = dot(body, unit(along)) > 0.0137
            link = links[2 * number + enters]
            nearest = min(REACH * face.size + travel, link.gap - _TIE * face.size)
            if -DEEPEST * min(face.size, other.size) < gap < nearest:
                set_link(link, crease.face, here, opposite.face, there, gap, push)
