"""Warnings, after a run, about its contacts.

The load history of each contact is split into impacts, and each major impact must have enough time
steps and enough nodes. Two further checks find penetration that the geometric search of
penetration.py cannot see, because an obstacle that is given as a clearance has no shape.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.diagnostics.contact_patch import judge_patches, too_few_nodes
from tdbem_mpi.diagnostics.finished_run import (
    FinishedRun,
    contact_label,
    first_argmax,
    format_coordinates,
)
from tdbem_mpi.model.case import Case, Clearance, Contact, CrackFaces, OtherBody, sides_of
from tdbem_mpi.runtime.messages import body_key

_NEGLIGIBLE = 1e-7  # a load below this fraction of the largest on any contact is a rounding error
_MAX_PAUSE = 2  # steps without contact that do not yet end an impact
# Fractions of a contact's largest impulse. Below the first, a touch does not count as an impact.
# From the second on, an impact is major, and its resolution is checked.
_GRAZING = 0.01
_MAJOR = 0.2
# The steps that an impact needs, and the number that the warning advises, by dimension. A step is
# long if a P wave crosses more than 1.5 elements in it. An impact of 20, 40 and 80 long steps loses
# about 8, 4 and 1.4% of the rebound speed, and from 30 on a ball's peak force is right to 2%. Short
# steps lose far less.
_MIN_LONG_STEPS = {2: 40, 3: 30}
_MIN_SHORT_STEPS = 8
_ADVISED_LONG_STEPS = {2: 100, 3: 80}
_ADVISED_SHORT_STEPS = {2: 16, 3: 12}


class Impact(NamedTuple):
    """One period in which a contact is closed. Times are row numbers of the histories."""

    first: int
    last: int
    peak: int  # the row of the largest load
    steps: int  # the number of rows with a load
    impulse: float


def contact_loads(run: FinishedRun) -> Floats:
    """Collective. Return the load (rows, contacts) that each contact carries, as a force.

    That is the size of the resultant force. Where the forces cancel, as around a press fit, it is
    half the peak pressure times the area in contact.
    """
    force = np.linalg.norm(run.gathered("contacts/force"), axis=2)
    from_pressure = run.gathered("contacts/peak_pressure") * run.gathered("contacts/area") / 2
    loads = np.where(force > 0.01 * from_pressure, force, from_pressure)
    return np.where(loads > _NEGLIGIBLE * loads.max(initial=0), loads, 0.0)


def find_impacts(load: Floats, step: float) -> list[Impact]:
    """Split one contact's `load` (rows,) into impacts, and leave out those that only graze.

    `step` is the time step. An impact grazes if its impulse is under 1% of the largest.
    """
    rows = np.flatnonzero(load)
    if not rows.size:
        return []
    starts = np.flatnonzero(np.diff(rows, prepend=-np.inf) > _MAX_PAUSE + 1)
    ends = np.append(starts[1:], rows.size)
    impulses = np.add.reduceat(load[rows], starts) * step
    impacts = []
    for i in np.flatnonzero(impulses >= _GRAZING * impulses.max()):
        own = rows[starts[i] : ends[i]]
        peak = own[first_argmax(load[own])]
        impacts.append(Impact(int(own[0]), int(own[-1]), int(peak), own.size, float(impulses[i])))
    return impacts


def _major_impacts(run: FinishedRun, contact: Contact, impacts: list[Impact]) -> list[Impact]:
    """Collective. Return the impacts of a contact that are worth checking.

    Their impulse is at least 20% of the largest impact's, and 1% of the peak momentum of one of the
    bounded bodies in the contact, if there is any.
    """
    momenta = []
    for side in sides_of(contact):
        shape = run.shapes[side.body]
        if shape is not None:
            mass = run.case.bodies[side.body].material.density * shape.mass[0, 0]
            momenta.append(mass * np.abs(run.gathered("bodies/velocity")[:, side.body]).max())
    largest = max((impact.impulse for impact in impacts), default=0)
    threshold = max(_GRAZING * min(momenta, default=0), _MAJOR * largest)
    return [impact for impact in impacts if impact.impulse >= threshold]


def _crossing_time(case: Case, side: Contact | OtherBody) -> float:
    """Return the time in which a P wave crosses the smallest element of one side of a contact."""
    body = case.bodies[side.body]
    return float(body.mesh.sizes[side.elements].min() / body.material.cp)


def _too_few_steps(case: Case, contact: Contact, impacts: list[Impact]) -> Iterator[str]:
    """Warn if the shortest of a contact's completed impacts lasts too few time steps."""
    d = case.dimension
    completed = [impact for impact in impacts if impact.last < case.steps]
    if not completed:
        return
    shortest = min(completed, key=lambda impact: impact.steps)
    crossing = min(_crossing_time(case, side) for side in sides_of(contact))
    needed = _MIN_LONG_STEPS[d] if case.step > 1.5 * crossing else _MIN_SHORT_STEPS
    if shortest.steps >= needed:
        return
    duration = shortest.steps * case.step
    step = max(duration / _ADVISED_LONG_STEPS[d], min(crossing, duration / _ADVISED_SHORT_STEPS[d]))
    remedy = f"Set time.step = {step:.2g}"
    if d == 2 and step < 0.3 * crossing:
        remedy += f", and make the elements {crossing / step:.0f} times smaller"
    elif d == 3 and step < 0.48 * crossing:  # triangles are costly: refine only as stability needs
        remedy += f", and make the elements {max(0.5 * crossing / step, 1.1):.2g} times smaller"
    yield (
        f"{contact_label(contact)}: too few steps in contact. The impact at t ="
        f" {shortest.first * case.step:.4g} lasts only {shortest.steps} time step(s), so the time"
        f" stepping dissipates energy, and the peak force and the rebound can be far off. {remedy}."
    )


def unresolved_impacts(run: FinishedRun) -> Iterator[str]:
    """Collective. Warn of contacts whose major impacts have too few nodes or too few steps."""
    case = run.case
    loads = contact_loads(run)
    impacts = []
    hardest = []  # the time steps of each contact's highest peaks
    for contact, load in zip(case.contacts, loads.T, strict=True):
        major = []
        if not isinstance(contact.obstacle, CrackFaces):  # they have no patch and no rebound
            major = _major_impacts(run, contact, find_impacts(load, case.step))
        impacts.append(major)
        hardest.append([impact.peak for impact in major if load[impact.peak] >= 0.5 * load.max()])
    for index, verdicts in enumerate(judge_patches(run, loads, hardest)):
        yield from too_few_nodes(run, index, verdicts)
        yield from _too_few_steps(case, case.contacts[index], impacts[index])


def penetrated_supports(run: FinishedRun) -> Iterator[str]:
    """Collective. Warn if an obstacle passes through a contact point with a Dirichlet condition.

    No pressure can move such a point, so it shows as a negative gap without pressure.
    """
    case = run.case
    if case.method.constraint != "end" or not any(body.displacements for body in case.bodies):
        return
    group = run.gathered("contact/group")
    penetrated = np.zeros(group.size, dtype=bool)
    for chunk in run.chunks():
        largest = np.abs(run.owned_rows("displacement")[chunk]).max(axis=(1, 2))
        scale = np.maximum(largest, 1e-6 * case.bodies[0].mesh.diameters[0])
        inside = run.owned_rows("contact/gap")[chunk] < -0.01 * scale[:, None]
        penetrated |= (inside & (run.owned_rows("contact/pressure")[chunk] == 0)).any(axis=0)
    for index in np.unique(group[run.comm.allreduce(penetrated)]):
        yield (
            f"{contact_label(case.contacts[index])}: the obstacle passes through a point whose"
            " displacement is prescribed, and which no contact pressure can move. Keep the obstacle"
            " clear of the supports."
        )


def _first_contact_rows(run: FinishedRun) -> Ints:
    """Collective. Return the first time step in which each contact point has pressure.

    A point that never has any gets the number of steps plus 1.
    """
    never = run.case.steps + 1
    first = np.full(run.gathered("contact/group").size, never)
    for chunk in run.chunks():
        in_contact = run.owned_rows("contact/pressure")[chunk] > 0
        rows = np.where(in_contact, run.row_numbers(chunk)[:, None], never)
        first = np.minimum(first, rows.min(axis=0, initial=never))
    run.comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return first


def contacts_at_surface_ends(run: FinishedRun) -> Iterator[str]:
    """Collective. Warn if a punch's contact area grows to the absorber of a half-plane or -space.

    The absorber is the layer of dashpots around the free surface. The punch is given by its initial
    gap (a `Clearance`), which is defined only on that surface. A flat punch as wide as the surface
    touches its ends from the first contact on, and counts as intended.
    """
    case = run.case
    for index, contact in enumerate(case.contacts):
        body = case.bodies[contact.body]
        mesh = body.mesh
        if body.dashpots is None or not isinstance(contact.obstacle, Clearance):
            continue
        own = run.gathered("contact/group") == index
        nodes = run.gathered("contact/nodes")[own] - case.node_starts[contact.body]
        first = _first_contact_rows(run)[own]
        at_end = np.isin(nodes, mesh.elements[body.dashpots > 0]).any(axis=1)
        reached = np.flatnonzero(at_end & (first > first.min()) & (first <= case.steps))
        if reached.size:
            point = reached[first[reached].argmin()]
            at = format_coordinates(mesh.points[nodes[point]].mean(axis=0), mesh.sizes.min())
            key = body_key(body.name, "geometry")
            yield (
                f"{contact_label(contact)}: the contact area reaches the end of the surface at t ="
                f" {first[point] * case.step:.4g}, near ({at}). The obstacle is cut off there, and"
                f" acts like a punch with a sharp edge. Move {key}.from and {key}.to further out."
            )
