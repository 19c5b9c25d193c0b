"""Contact between two nodes: where two curves come closest, or where a corner meets an element.

Peaks of a clearance profile that lie between two nodes, and stand above both.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints, clear
from tdbem_mpi.contact.search import DEEPEST, REACH, Peaks, Room, is_between
from tdbem_mpi.contact.search.dim2.side import (
    Side,
    aim,
    attach,
    bulge,
    cross,
    dot,
    ends,
    follow_turn,
    moved,
    normal_at,
    project,
    push_at,
    reference,
    set_normal,
)
from tdbem_mpi.mesh.box_tree import next_leaf
from tdbem_mpi.runtime.compiled import inner, kernel


@inner
def _tangency(
    own: Side, other: Side, u: Floats, element: int, opposite: int
) -> tuple[float, float]:
    """The fractions at which two arcs have opposite normals on one line, by Newton's method."""
    x, along_x = moved(own, u, element)
    n, turn_x = ends(own.normals, element)
    y, along_y = moved(other, u, opposite)
    m, turn_y = ends(other.normals, opposite)
    s = t = 0.5
    for _ in range(6):
        normal_x = n + s * turn_x
        normal_y = m + t * turn_y
        apart = x + s * along_x - y - t * along_y
        f = cross(normal_x, normal_y)
        f_s = cross(turn_x, normal_y)
        f_t = cross(normal_x, turn_y)
        g = cross(apart, normal_y)
        g_s = cross(along_x, normal_y)
        g_t = cross(apart, turn_y) - cross(along_y, normal_y)
        determinant = f_s * g_t - f_t * g_s
        s = s - (f * g_t - g * f_t) / determinant
        t = t - (g * f_s - f * g_s) / determinant
        if not abs(s - 0.5) + abs(t - 0.5) < 4:
            break
    return s, t


@inner
def constrain_arc(
    out: Constraints, i: int, own: Side, other: Side, u: Floats, element: int, travel: float
) -> None:
    """Constraint i, at the closest approach within an element, if it has one."""
    clear(out, i)
    start, along = moved(own, u, element)
    length = own.lengths[element]
    least = REACH * length + travel
    radius = 1.1 * length + travel
    aim(other.tree, start + along / 2)
    leaf = next_leaf(other.tree, radius, -1)
    while leaf >= 0:
        opposite = other.tree.order[leaf]
        leaf = next_leaf(other.tree, radius, leaf)
        bend = length * (own.curvature[element] + other.curvature[opposite])
        if bend <= 0:
            continue
        s, t = _tangency(own, other, u, element, opposite)
        if not (is_between(max(s, 1 - s), bend) and -1e-9 <= t <= 1 + 1e-9):
            continue
        normal = normal_at(other, opposite, t)
        y, along_y = moved(other, u, opposite)
        here = start + s * along + bulge(own, element, s)
        there = y + t * along_y
        gap = dot(here - there - bulge(other, opposite, t), normal)
        facing = dot(normal, normal_at(own, element, s)) < 0
        if facing and -DEEPEST * min(length, other.lengths[opposite]) < gap < least:
            least = gap
            normal = push_at(other, opposite, t)
            clear(out, i)
            set_normal(out, i, normal)
            out.offset[i] = dot(normal, reference(own, element, s) - reference(other, opposite, t))
            attach(out, i, own, element, s, 1.0)
            attach(out, i, other, opposite, t, -1.0)


@inner
def constrain_corner(
    out: Constraints, i: int, own: Side, other: Side, number: int, partner: Any
) -> None:
    """Constraint i, for an end of the `other` side whose PARTNER is on our own."""
    element = partner.element
    s = partner.fraction
    end = 1.0 * (number & 1)
    normal = -push_at(own, element, s)
    set_normal(out, i, normal)
    out.offset[i] = dot(normal, reference(own, element, s) - reference(other, number >> 1, end))
    attach(out, i, own, element, s, 1.0)
    attach(out, i, other, number >> 1, end, -1.0)


@kernel
def constrain_circle(
    out: Constraints, first: int, side: Side, u: Floats, center: Floats, radius: Floats
) -> None:
    """From constraint `first` on, one for each element that a circle meets between its nodes.

    `center` (2, 2) and `radius` (2,) are those at the start and the end of the step.
    """
    before = complex(center[0, 0], center[0, 1])
    after = complex(center[1, 0], center[1, 1])
    follow_turn(side, u)
    for element in range(len(side.lengths)):
        i = first + element
        s, height = project(side, u, element, before)
        clear(out, i)
        bend = side.lengths[element] * (side.curvature[element] + 1 / radius[1])
        if radius[1] / 2 < height < np.inf and is_between(max(s, 1 - s), bend):
            normal = -push_at(side, element, s)
            set_normal(out, i, normal)
            attach(out, i, side, element, s, 1.0)
            out.offset[i] = dot(normal, reference(side, element, s) - before) - radius[0]
            out.motion[i, 0] = dot(normal, after - before) + radius[1] - radius[0]
            out.motion[i, 1] = dot(-1j * normal, after - before)


@kernel
def constrain_inside(
    out: Constraints, first: int, side: Side, elements: Ints, fractions: Floats
) -> None:
    """From constraint `first` on, tie one to each of these places on a side."""
    for k, element in enumerate(elements):
        clear(out, first + k)
        attach(out, first + k, side, element, fractions[k], 1.0)


def slot_weights(side: Side) -> Floats:
    """The lengths that the constraints between the nodes stand for. Each element has one slot."""
    return side.lengths / 2


def lowest_between(side: Side, normal: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """The slots in which a curve comes closest to a plane between two nodes, their elements, the
    fractions along them, and normal . x there.
    """
    slopes = side.normals @ np.array([normal[1], -normal[0]])
    lowest = (slopes.prod(axis=1) < 0) & (side.normals[:, 0] @ normal < 0) & (side.curvature > 0)
    elements = np.flatnonzero(lowest)
    s = slopes[elements, 0] / (slopes[elements, 0] - slopes[elements, 1])
    elements, s = (values[np.minimum(s, 1 - s) > 0.0137] for values in (elements, s))
    start, end = side.normals[elements].swapaxes(0, 1)
    along = np.diff(side.corners[elements], axis=1)[:, 0]
    height = s * (1 - s) * ((s[:, None] * end - (1 - s[:, None]) * start) * along).sum(axis=1)
    outward = along[:, ::-1] * [1, -1] / side.lengths[elements, None]
    places = side.corners[elements, 0] + s[:, None] * along + height[:, None] * outward
    return elements, elements, s, places @ normal


_SAMPLES = np.arange(1, 16) / 16  # along an element


def find_peaks(side: Side, room: Room, time: Floats, floor: Floats) -> Peaks:
    """For the steps between the `time`s. A peak lies below `floor` (steps, elements)."""
    start, end = side.corners.swapaxes(0, 1)
    places = start[:, None] + _SAMPLES[:, None] * (end - start)[:, None]
    inside = room(places.reshape(-1, 2), time).reshape(time.size, len(start), -1)
    best = inside[1:].argmin(axis=2)[..., None]
    old, new = (np.take_along_axis(rows, best, 2)[..., 0] for rows in (inside[:-1], inside[1:]))
    peaks = new < floor
    inward = -side.normals.sum(axis=1)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    return Peaks(
        np.tile(np.arange(len(start)), (len(new), 1)),
        _SAMPLES[best[..., 0]],
        np.broadcast_to(inward, (*new.shape, 2)),
        np.where(peaks, old, np.inf),
        np.where(peaks, old - new, 0.0),
    )
