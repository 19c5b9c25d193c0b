"""The impacts of each contact, and whether they have enough steps."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Contact, OtherBody
from tdbem_mpi.marching.review.run import Run, contact_label, first_greatest, sides_of

_NOTHING = 1e-7  # of the greatest load on any contact: rounding
_PAUSE = 2  # steps without contact that do not end an impact
_GRAZE, _MAJOR = 0.01, 0.2  # of the greatest impulse
# An impact of 20, 40 and 80 long steps loses about 8, 4 and 1.4% of the rebound speed. From 30 on,
# a ball's peak force is right to 2%. Steps in which a wave crosses only one element lose far less.
_ENOUGH_LONG, _ENOUGH_SHORT = {2: 40, 3: 30}, 8
_ADVISED_LONG, _ADVISED_SHORT = {2: 100, 3: 80}, {2: 16, 3: 12}


class Impact(NamedTuple):
    first: int  # rows
    last: int
    peak: int  # the row of the greatest force
    steps: int  # in contact
    impulse: float


def contact_loads(run: Run) -> Floats:
    """Collective. How hard each contact presses, (rows, contacts).

    The forces of a clamp cancel, so there it is half the peak pressure on the pressed area.
    """
    force = np.linalg.norm(run.whole("contacts/force"), axis=2)
    pressing = run.whole("contacts/peak_pressure") * run.whole("contacts/area") / 2
    loads = np.where(force > 0.01 * pressing, force, pressing)
    return np.asarray(loads * (loads > _NOTHING * loads.max(initial=0)))


def find_impacts(load: Floats, step: float) -> list[Impact]:
    """The spells of one contact, without those that only graze."""
    rows = np.flatnonzero(load)
    if not rows.size:
        return []
    starts = np.flatnonzero(np.diff(rows, prepend=-np.inf) > _PAUSE + 1)
    ends, impulses = np.append(starts[1:], rows.size), np.add.reduceat(load[rows], starts) * step
    found = []
    for i in np.flatnonzero(impulses >= _GRAZE * impulses.max()):
        own = rows[starts[i] : ends[i]]
        peak = own[first_greatest(load[own])]
        found.append(Impact(int(own[0]), int(own[-1]), int(peak), own.size, float(impulses[i])))
    return found


def major_impacts(run: Run, contact: Contact, impacts: list[Impact]) -> list[Impact]:
    """Those that count, against the others and against the momentum of the lighter body."""
    momenta = [
        run.case.bodies[side.body].material.density
        * shape.mass[0, 0]
        * np.abs(run.whole("bodies/velocity")[:, side.body]).max()
        for side in sides_of(contact)
        if (shape := run.shapes[side.body])
    ]
    least = max([_GRAZE * min(momenta, default=0)] + [_MAJOR * each.impulse for each in impacts])
    return [impact for impact in impacts if impact.impulse >= least]


def _crossing(run: Run, side: Contact | OtherBody) -> float:
    """The time in which a pressure wave passes a side's shortest element."""
    body = run.case.bodies[side.body]
    return float(body.mesh.sizes[side.elements].min() / body.material.cp)


def too_few_steps(run: Run, contact: Contact, impacts: list[Impact]) -> list[str]:
    case, d = run.case, run.case.dimension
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
