"""The impacts of each contact, and whether they have enough steps.

Contact points that a support holds, so that no pressure can keep them out of the obstacle.

The warning for a stamp whose contact grows to the end of a half-plane or a half-space.

A clearance holds on its side alone, so the search for overlaps cannot see it in the absorber.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.diagnostics.finished_run import (
    FinishedRun,
    contact_label,
    coordinates,
    first_greatest,
    sides_of,
)
from tdbem_mpi.model.case import Clearance, Contact, OtherBody
from tdbem_mpi.runtime.messages import body_key

_NOTHING = 1e-7  # of the greatest load on any contact: rounding
_PAUSE = 2  # steps without contact that do not end an impact
_GRAZE, _MAJOR = 0.01, 0.2  # of the greatest impulse
# An impact of 20, 40 and 80 long steps loses about 8, 4 and 1.4% of the rebound speed. From 30 on,
# a ball's peak force is right to 2%. Steps in which a wave crosses only one element lose far less.
_ENOUGH_LONG = {2: 40, 3: 30}
_ENOUGH_SHORT = 8
_ADVISED_LONG = {2: 100, 3: 80}
_ADVISED_SHORT = {2: 16, 3: 12}


class Impact(NamedTuple):
    first: int  # rows
    last: int
    peak: int  # the row of the greatest force
    steps: int  # in contact
    impulse: float


def contact_loads(run: FinishedRun) -> Floats:
    """Collective. How hard each contact presses, (rows, contacts).

    The forces of a clamp cancel, so there it is half the peak pressure on the pressed area.
    """
    force = np.linalg.norm(run.gathered("contacts/force"), axis=2)
    pressing = run.gathered("contacts/peak_pressure") * run.gathered("contacts/area") / 2
    loads = np.where(force > 0.01 * pressing, force, pressing)
    return np.asarray(loads * (loads > _NOTHING * loads.max(initial=0)))


def find_impacts(load: Floats, step: float) -> list[Impact]:
    """The spells of one contact, without those that only graze."""
    rows = np.flatnonzero(load)
    if not rows.size:
        return []
    starts = np.flatnonzero(np.diff(rows, prepend=-np.inf) > _PAUSE + 1)
    ends = np.append(starts[1:], rows.size)
    impulses = np.add.reduceat(load[rows], starts) * step
    found = []
    for i in np.flatnonzero(impulses >= _GRAZE * impulses.max()):
        own = rows[starts[i] : ends[i]]
        peak = own[first_greatest(load[own])]
        found.append(Impact(int(own[0]), int(own[-1]), int(peak), own.size, float(impulses[i])))
    return found


def major_impacts(run: FinishedRun, contact: Contact, impacts: list[Impact]) -> list[Impact]:
    """Those that count, against the others and against the momentum of the lighter body."""
    momenta = [
        run.case.bodies[side.body].material.density
        * shape.mass[0, 0]
        * np.abs(run.gathered("bodies/velocity")[:, side.body]).max()
        for side in sides_of(contact)
        if (shape := run.shapes[side.body])
    ]
    least = max([_GRAZE * min(momenta, default=0)] + [_MAJOR * each.impulse for each in impacts])
    return [impact for impact in impacts if impact.impulse >= least]


def _crossing(run: FinishedRun, side: Contact | OtherBody) -> float:
    """The time in which a pressure wave passes a side's shortest element."""
    body = run.case.bodies[side.body]
    return float(body.mesh.sizes[side.elements].min() / body.material.cp)


def too_few_steps(run: FinishedRun, contact: Contact, impacts: list[Impact]) -> list[str]:
    case = run.case
    d = run.case.dimension
    ended = [impact for impact in impacts if impact.last < case.steps]
    if not ended:
        return []
    shortest = min(ended, key=lambda impact: impact.steps)
    crossing = min(_crossing(run, side) for side in sides_of(contact))
    if shortest.steps >= (_ENOUGH_LONG[d] if case.step > 1.5 * crossing else _ENOUGH_SHORT):
        return []
    duration = shortest.steps * case.step
    step = max(duration / _ADVISED_LONG[d], min(crossing, duration / _ADVISED_SHORT[d]))
    remedy = f"Set time.step = {step:.2g}"
    if d == 2 and step < 0.3 * crossing:
        remedy += f", and make the elements {crossing / step:.0f} times smaller"
    elif d == 3 and step < 0.48 * crossing:  # no finer than a stable run needs
        remedy += f", and make the elements {max(0.5 * crossing / step, 1.1):.2g} times smaller"
    return [
        f"{contact_label(contact)}: too few steps in contact. The impact at t ="
        f" {shortest.first * case.step:.4g} lasts {shortest.steps} step(s), so it loses energy,"
        f" and its peak force and the rebound can be far off. {remedy}."
    ]


def pierced_supports(run: FinishedRun) -> list[str]:
    """Collective. Unlike the search for overlaps, this also sees a clearance."""
    case = run.case
    if case.method.constraint != "end" or not any(body.displacements for body in case.bodies):
        return []
    group = run.gathered("contact/group")
    pierced = np.zeros(group.size, dtype=bool)
    for chunk in run.chunks():
        moved = np.abs(run.own("displacement")[chunk]).max(axis=(1, 2))
        scale = np.maximum(moved, 1e-6 * case.bodies[0].mesh.diameters[0])
        inside = run.own("contact/gap")[chunk] < -0.01 * scale[:, None]
        pierced |= (inside & (run.own("contact/pressure")[chunk] == 0)).any(axis=0)
    return [
        f"{contact_label(case.contacts[index])}: the obstacle passes through a point that a"
        " prescribed displacement holds. Keep the obstacle clear of the supports."
        for index in np.unique(group[run.comm.allreduce(pierced)])
    ]


def _first_pressed(run: FinishedRun) -> Ints:
    """Collective. The row at which each contact point first bears pressure, or the rows' count."""
    never = run.case.steps + 1
    first = np.full(run.gathered("contact/group").size, never)
    for chunk in run.chunks():
        rows = np.where(run.own("contact/pressure")[chunk] > 0, run.rows_of(chunk)[:, None], never)
        first = np.minimum(first, rows.min(axis=0, initial=never))
    run.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return first


def outgrown_surfaces(run: FinishedRun) -> Iterator[str]:
    """Collective. A flat punch as wide as the surface touches its ends at once, and is meant so."""
    case = run.case
    for index, contact in enumerate(case.contacts):
        body = case.bodies[contact.body]
        mesh = case.bodies[contact.body].mesh
        if body.dashpots is None or not isinstance(contact.obstacle, Clearance):
            continue
        own = run.gathered("contact/group") == index
        nodes = run.gathered("contact/nodes")[own] - case.node_starts[contact.body]
        first = _first_pressed(run)[own]
        at_end = np.isin(nodes, mesh.elements[body.dashpots > 0]).any(axis=1)
        reached = np.flatnonzero(at_end & (first > first.min()) & (first <= case.steps))
        if reached.size:
            point = reached[first[reached].argmin()]
            place = coordinates(mesh.points[nodes[point]].mean(axis=0), mesh.sizes.min())
            key = body_key(body.name, "geometry")
            yield (
                f"{contact_label(contact)}: the contact reaches the end of the surface at t ="
                f" {first[point] * case.step:.4g}, near ({place}). The obstacle is cut off there,"
                f" like a punch with a sharp edge. Move {key}.from and {key}.to further out."
            )
