"""From the tractions of the constraints to what a result records at the contact points."""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.laws import Law, coefficient, limit_shear, shear_of
from tdbem_mpi.mesh.vectors import complete_frame
from tdbem_mpi.runtime.compiled import inlined, inner, kernel


class Ledger(NamedTuple):
    """The recorded points come first. Those of the other body follow, where it is the finer."""

    group: Ints  # (points,): which contact
    weight: Floats  # (points,)
    own: Ints  # (points,): the point's own constraint, or -1 if they are on the other body
    law: Law  # of the points
    leading: Floats  # (points,): scratch, for the largest contribution so far
    rubbing: Floats  # (points, 2, d): scratch, for the shear and the slip as vectors
    contact: Ints  # (constraints,): which contact
    sense: Floats  # (contacts,): -1 where the constraints are on the other body


class ContactHistory(NamedTuple):
    """What happened at the points of a Ledger, with one row for each step of a stretch."""

    traction: Floats  # (steps, points, d), in the points' frames
    normal: Floats  # (steps, points, d)
    gap: Floats  # (steps, points), at the end of the step; infinite where nothing is near
    slip: Floats  # (steps, points, d - 1)
    stuck: Bools  # (steps, points)
    force: Floats  # (steps, contacts, d): on the sides that they name with `on`
    lost: Floats  # (steps,): to friction
    pushed: Floats  # (steps,): how far obstacles have pushed the bodies
    iterations: Ints  # (steps,)

    @staticmethod
    def zeros(steps: int, points: int, contacts: int, d: int) -> "ContactHistory":
        return ContactHistory(
            np.zeros((steps, points, d)),
            np.zeros((steps, points, d)),
            np.zeros((steps, points)),
            np.zeros((steps, points, d - 1)),
            np.zeros((steps, points), dtype=bool),
            np.zeros((steps, contacts, d)),
            np.zeros(steps),
            np.zeros(steps),
            np.zeros(steps, np.int64),
        )

    def rows(self, rows: Any) -> "ContactHistory":
        return ContactHistory(*(values[rows] for values in self))


@inner
def _sticks(traction: Floats, y: Floats, bound: float, rounding: float) -> bool:
    shear = shear_of(traction)
    still = shear_of(y) <= rounding
    # Two points at one node can share its force in any way, and leave one of them at its bound.
    if shear > 0 and still:
        return True
    # At the edge of the contact, a pressed point may go without Tresca's friction.
    return shear < bound * (1 - 1e-14) and (shear > 0 or still)


@inlined
def _credit(
    constraints: Constraints,
    i: int,
    traction: Floats,
    y: Floats,
    stuck: bool,
    ledger: Ledger,
    out: ContactHistory,
    k: int,
) -> None:
    """Add one pressed constraint to its points. The largest shear decides a point's slip."""
    for credit in range(constraints.point_count[i]):
        point = constraints.point[i, credit]
        share = constraints.fraction[i, credit] * (constraints.weight[i] / ledger.weight[point])
        fresh = out.traction[k, point, 0] == 0
        sense = 1.0 if ledger.own[point] >= 0 else -1.0
        size = share * (shear_of(traction) + 1e-20 * traction[0])
        leads = fresh or size > ledger.leading[point]
        for axis in range(3 if traction.size == 3 else 0):
            first = sense * constraints.frame[i, 1, axis]
            second = sense * constraints.frame[i, 2, axis]
            before = 0.0 if fresh else ledger.rubbing[point, 0, axis]
            ledger.rubbing[point, 0, axis] = before + share * (
                traction[1] * first + traction[2] * second
            )
            if leads:
                ledger.rubbing[point, 1, axis] = y[1] * first + y[2] * second
        if leads:
            ledger.leading[point] = size
            out.stuck[k, point] = stuck
            for a in range(1, traction.size):
                out.slip[k, point, a - 1] = y[a]
        if ledger.own[point] != i:
            out.gap[k, point] = 0.0
        for a in range(traction.size):
            out.traction[k, point, a] += share * traction[a]
            before = 0.0 if fresh else out.normal[k, point, a]
            out.normal[k, point, a] = (
                before + sense * share * traction[0] * constraints.frame[i, 0, a]
            )


@inner
def _into_frame(frame: Floats, rubbing: Floats, traction: Floats, slip: Floats) -> None:
    """In space the tangents of a point are not those of its constraints, nor their opposites."""
    complete_frame(frame)
    for a in range(1, 3):
        traction[a] = slip[a - 1] = 0.0
        for axis in range(3):
            traction[a] += frame[a, axis] * rubbing[0, axis]
            slip[a - 1] += frame[a, axis] * rubbing[1, axis]


@inner
def _add_constraints(
    constraints: Constraints,
    traction: Floats,
    y: Floats,
    law: Law,
    rounding: float,
    ledger: Ledger,
    out: ContactHistory,
    k: int,
) -> None:
    d = traction.shape[1]
    for i in range(len(traction)):
        if traction[i, 0] > 0:
            for a in range(1, d):
                y[i, a] += constraints.local_compliance[i] * traction[i, a]  # yielding is no slip
            bound = coefficient(law, i, y[i]) * traction[i, 0] + law.tresca[i]
            if law.drop.size:  # the slip, and so the bound, has the solver's error
                bound *= 1 - 1e-8
            stuck = _sticks(traction[i], y[i], bound, rounding)
            _credit(constraints, i, traction[i], y[i], stuck, ledger, out, k)
            out.pushed[k] = max(out.pushed[k], abs(constraints.motion[i, 0]))
        contact = ledger.contact[i]
        for a in range(d):
            force = constraints.weight[i] * traction[i, a]
            if force:
                if a > 0 and traction[i, 0] > 0:
                    out.lost[k] -= force * y[i, a]
                for axis in range(d):
                    out.force[k, contact, axis] += (
                        ledger.sense[contact] * force * constraints.frame[i, a, axis]
                    )


@inner
def _finish_points(ledger: Ledger, frame: Floats, out: ContactHistory, k: int) -> None:
    """`frame` (d, d) is scratch."""
    d = len(frame)
    for point in range(ledger.own.size):
        own = out.traction[k, point]
        normal = out.normal[k, point]
        if own[0] > 0:
            bound = ledger.law.coulomb[point] * own[0] + ledger.law.tresca[point]
            length = np.sqrt(normal[0] ** 2 + shear_of(normal) ** 2)
            for a in range(d):
                frame[0, a] = normal[a] = normal[a] / length
            if d == 3:
                _into_frame(frame, ledger.rubbing[point], own, out.slip[k, point])
            limit_shear(own, bound)  # by rounding


@kernel
def record(
    constraints: Constraints,
    traction: Floats,
    y: Floats,
    law: Law,
    increment: Floats,
    ledger: Ledger,
    out: ContactHistory,
    k: int,
) -> None:
    """Fill row k from the constraints' `traction`, and their gaps and slips `y`."""
    d = traction.shape[1]
    largest = 0.0
    for node in range(len(increment)):
        for axis in range(d):
            largest = max(largest, abs(increment[node, axis]))
    _add_constraints(constraints, traction, y, law, 1e-9 * largest, ledger, out, k)
    _finish_points(ledger, np.empty((d, d)), out, k)
