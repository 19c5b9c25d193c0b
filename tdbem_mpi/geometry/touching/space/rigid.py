"""Where a rigid plane or sphere meets a side between its nodes. Each tip has one slot for that."""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.frames import frames_of
from tdbem_mpi.geometry.gaps import Constraints
from tdbem_mpi.geometry.touching.rules import is_between
from tdbem_mpi.geometry.touching.space.patch import (
    MISFIT,
    align,
    clamp,
    leads,
    lowest_on_edge,
    normal_at,
    on_edge,
    place_at,
)
from tdbem_mpi.geometry.touching.space.records import LINK, attach, nearest_corner, set_link
from tdbem_mpi.geometry.touching.space.side import Side
from tdbem_mpi.geometry.touching.space.vectors import plus_times, row, unit
from tdbem_mpi.geometry.vectors import Vector, dot, minus, plus
from tdbem_mpi.runtime.compiled import inner, kernel

_SLACK = -0.0137  # a shape function: a place this far beyond a face counts as on its edge
_PASSED = 0.513  # in radii: a sphere whose centre is this near the surface has passed through it


def no_links(count: int) -> Any:
    links = np.zeros(count, LINK)
    links["gap"] = np.inf
    return links


def open_links(out: Constraints, first: int, links: Any) -> Ints:
    """Clear the constraints from `first` on. Frame those that have a link, and return these."""
    rows, linked = slice(first, first + links.size), np.flatnonzero(links["gap"] < np.inf)
    out.offset[rows], out.terms[rows], out.credits[rows], out.motion[rows] = np.inf, 0, 0, 0
    out.offset[first + linked] = 0
    out.frame[first + linked] = frames_of(links["normals"][linked, 0])
    return linked


@inner
def _pushing(point: Vector, obstacle: Floats, curvature: float) -> Vector:
    """The obstacle's normal, continued linearly. Its rows are a place, and the value there."""
    return plus_times(row(obstacle, 1), curvature, minus(point, row(obstacle, 0)))


@kernel
def _closest(faces: Any, creases: Any, obstacle: Floats, curvature: float, links: Any) -> None:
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
        if min(shares[0], shares[1], shares[2]) < _SLACK:
            continue
        shares = clamp(shares)
        place, corner = place_at(face, shares), nearest_corner(face, shares)
        field = _pushing(place, obstacle, curvature)
        push, link = unit(field), links[face.tips[corner]]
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
    _closest(side.faces, side.creases, np.array([place, normal]), curvature, links)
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
    return slots, links["faces"][slots, 0], links["shares"][slots, 0], links["gap"][slots]


def constrain_inside(
    out: Constraints, first: int, side: Side, elements: Ints, shares: Floats
) -> None:
    """From constraint `first` on, tie one to each of these places on a side."""
    links, rows = np.zeros(elements.size, LINK), slice(first, first + elements.size)
    links["faces"][:, 0], links["shares"][:, 0] = elements, shares
    out.terms[rows] = out.credits[rows] = 0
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
