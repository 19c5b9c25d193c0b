"""From the tractions at the solver's constraints to what a result records at the contact points.

Contact points are fixed on the boundary, one for each node or element of a side. Constraints are
placed anew in every step, and some lie between the nodes. Each constraint distributes its force
over the contact points near it, by the fractions that the contact search gave it.
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.projection import friction_coefficient, limit_shear, tangential_norm
from tdbem_mpi.mesh.vectors import complete_frame
from tdbem_mpi.runtime.compiled import inlined, inner, kernel

_NEGLIGIBLE_SLIP = 1e-9  # of the step's largest displacement increment; less counts as sticking


class PointMap(NamedTuple):
    """How the contact points, the constraints and the contacts of a case belong together.

    The points that a result stores come first: those of the sides named by `on`. Where the other
    body is the slave side and so has the constraints, its points follow.
    """

    contact: Ints  # (points,): the index of each point's contact
    weight: Floats  # (points,): the length or area of boundary that it stands for
    constraint: Ints  # (points,): its own constraint, or -1 on a master side
    cone: FrictionCone  # at the points, before any sliding
    constraint_contact: Ints  # (constraints,): the index of each constraint's contact
    sign: Floats  # (contacts,): 1 if the side named by `on` is the slave side, and otherwise -1
    largest: Floats  # (points,): work array, for the largest contribution of a constraint so far
    tangential: Floats  # (points, 2, d): work array, for the shear and the slip in x, y, z


class ContactHistory(NamedTuple):
    """The contact solution at all contact points, with one row for each step of a block."""

    traction: Floats  # (steps, points, d): the pressure, and the shear along each tangent
    normal: Floats  # (steps, points, d): the direction in which the pressure pushes
    gap: Floats  # (steps, points), at the end of the step; infinite where nothing is near
    slip: Floats  # (steps, points, d - 1), during the step
    stuck: Bools  # (steps, points)
    force: Floats  # (steps, contacts, d): on the side that each contact names with `on`
    dissipation: Floats  # (steps,): the work done against friction
    # (steps,): the work of the pressure on the change of the gap, with the constraint "mean". An
    # exact contact does none, since pressure acts only where the gap stays 0.
    spurious_work: Floats
    iterations: Ints  # (steps,): of the contact solver

    @staticmethod
    def zeros(steps: int, points: int, contacts: int, d: int) -> "ContactHistory":
        return ContactHistory(
            traction=np.zeros((steps, points, d)),
            normal=np.zeros((steps, points, d)),
            gap=np.zeros((steps, points)),
            slip=np.zeros((steps, points, d - 1)),
            stuck=np.zeros((steps, points), dtype=bool),
            force=np.zeros((steps, contacts, d)),
            dissipation=np.zeros(steps),
            spurious_work=np.zeros(steps),
            iterations=np.zeros(steps, np.int64),
        )

    def rows(self, steps: slice) -> "ContactHistory":
        """Return a view of the history of some of the steps."""
        views: list[Any] = [values[steps] for values in self]
        return ContactHistory(*views)


@inner
def _sticks(traction: Floats, y: Floats, bound: float, negligible_slip: float) -> bool:
    """Return whether a closed constraint with the gap and slip `y` is recorded as sticking.

    `bound` is the friction law's limit on the shear.
    """
    shear = tangential_norm(traction)
    still = tangential_norm(y) <= negligible_slip
    # Two constraints at one node can split its force in any way, and leave one at its bound.
    if shear > 0 and still:
        return True
    # At the edge of the contact, a closed constraint may slip without Tresca's friction.
    return shear < bound * (1 - 1e-14) and (shear > 0 or still)


@inlined
def _add_to_points(
    constraints: Constraints,
    i: int,
    traction: Floats,
    y: Floats,
    stuck: bool,
    points: PointMap,
    out: ContactHistory,
    k: int,
) -> None:
    """Distribute the `traction` of the closed constraint i over its contact points, in row k.

    A point takes its slip and its stick state from the constraint that gives it the most shear.
    """
    for entry in range(constraints.point_count[i]):
        point = constraints.point[i, entry]
        fraction = constraints.fraction[i, entry] * (constraints.weight[i] / points.weight[point])
        is_first = out.traction[k, point, 0] == 0
        sign = 1.0 if points.constraint[point] >= 0 else -1.0
        # Without any shear, the pressure decides.
        size = fraction * (tangential_norm(traction) + 1e-20 * traction[0])
        is_largest = is_first or size > points.largest[point]
        if traction.size == 3:
            for axis in range(3):
                first = sign * constraints.frame[i, 1, axis]
                second = sign * constraints.frame[i, 2, axis]
                before = 0.0 if is_first else points.tangential[point, 0, axis]
                shear = traction[1] * first + traction[2] * second
                points.tangential[point, 0, axis] = before + fraction * shear
                if is_largest:
                    points.tangential[point, 1, axis] = y[1] * first + y[2] * second
        if is_largest:
            points.largest[point] = size
            out.stuck[k, point] = stuck
            for a in range(1, traction.size):
                out.slip[k, point, a - 1] = y[a]
        if points.constraint[point] != i:
            out.gap[k, point] = 0.0
        for a in range(traction.size):
            out.traction[k, point, a] += fraction * traction[a]
            before = 0.0 if is_first else out.normal[k, point, a]
            out.normal[k, point, a] = (
                before + sign * fraction * traction[0] * constraints.frame[i, 0, a]
            )


@inner
def _add_constraints(
    constraints: Constraints,
    traction: Floats,
    y: Floats,
    cone: FrictionCone,
    negligible_slip: float,
    points: PointMap,
    out: ContactHistory,
    k: int,
) -> None:
    """Add every constraint to row k: to its points, its contact's force, and the dissipation."""
    d = traction.shape[1]
    for i in range(len(traction)):
        if traction[i, 0] > 0:
            for a in range(1, d):  # the local compliance's deformation is elastic, not slip
                y[i, a] += constraints.local_compliance[i] * traction[i, a]
            coefficient = friction_coefficient(cone, i, y[i], traction[i, 0])
            bound = coefficient * traction[i, 0] + cone.tresca[i]
            if cone.slope.size:  # the slip, and so the bound, has the solver's error
                bound *= 1 - 1e-8
            stuck = _sticks(traction[i], y[i], bound, negligible_slip)
            _add_to_points(constraints, i, traction[i], y[i], stuck, points, out, k)
        contact = points.constraint_contact[i]
        for a in range(d):
            force = constraints.weight[i] * traction[i, a]
            if force:
                if a > 0 and traction[i, 0] > 0:
                    out.dissipation[k] -= force * y[i, a]
                for axis in range(d):
                    out.force[k, contact, axis] += (
                        points.sign[contact] * force * constraints.frame[i, a, axis]
                    )


@inner
def _resolve_along_tangents(
    frame: Floats, tangential: Floats, traction: Floats, slip: Floats
) -> None:
    """Resolve a 3D point's shear and slip vectors `tangential` (2, 3) along its own tangents.

    These follow from its normal `frame[0]`, and differ from the tangents of its constraints.
    """
    complete_frame(frame)
    for a in range(1, 3):
        traction[a] = 0.0
        slip[a - 1] = 0.0
        for axis in range(3):
            traction[a] += frame[a, axis] * tangential[0, axis]
            slip[a - 1] += frame[a, axis] * tangential[1, axis]


@inner
def _finish_points(points: PointMap, frame: Floats, out: ContactHistory, k: int) -> None:
    """Give each loaded point of row k a unit normal and its tangents. `frame` is a work array."""
    d = len(frame)
    for point in range(points.constraint.size):
        traction = out.traction[k, point]
        normal = out.normal[k, point]
        if traction[0] > 0:
            bound = points.cone.coefficient[point] * traction[0] + points.cone.tresca[point]
            length = np.sqrt(normal[0] ** 2 + tangential_norm(normal) ** 2)
            for a in range(d):
                normal[a] = normal[a] / length
                frame[0, a] = normal[a]
            if d == 3:
                slip = out.slip[k, point]
                _resolve_along_tangents(frame, points.tangential[point], traction, slip)
            limit_shear(traction, bound)  # rounding may have taken the sum beyond its bound


@kernel
def record_step(
    constraints: Constraints,
    traction: Floats,
    y: Floats,
    cone: FrictionCone,
    increment: Floats,
    points: PointMap,
    out: ContactHistory,
    k: int,
) -> None:
    """Fill row k of `out` from the constraints' `traction` and their gaps and slips `y`.

    Both are (constraints, d), and `y` is overwritten. The step's displacement `increment`
    (nodes, d) sets the scale below which a slip counts as sticking.
    """
    d = traction.shape[1]
    largest = 0.0
    for node in range(len(increment)):
        for axis in range(d):
            largest = max(largest, abs(increment[node, axis]))
    _add_constraints(constraints, traction, y, cone, _NEGLIGIBLE_SLIP * largest, points, out, k)
    _finish_points(points, np.empty((d, d)), out, k)
