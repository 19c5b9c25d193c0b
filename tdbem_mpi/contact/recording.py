"""From the tractions at the solver's constraints to what a result records at the contact points.

Contact points are fixed on the boundary, one for each node or element of a side. Constraints are
placed anew in every step, and some lie between the nodes. Each constraint distributes its force
over the contact points near it, by the fractions that the contact search gave it. These shares of
the force go to the ranks that own the points, which add them up.
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.projection import friction_coefficient, limit_shear, tangential_norm
from tdbem_mpi.mesh.vectors import complete_frame
from tdbem_mpi.runtime.compiled import inlined, inner, kernel

NEGLIGIBLE_SLIP = 1e-9  # of the step's largest displacement increment; less counts as sticking
_TIE = 1e-8  # of two shares that differ by less than this fraction, the first counts as the larger

# What a closed constraint gives to one contact point. In 2D, the vectors end with a zero.
_SHARE = np.dtype(
    [
        ("point", np.int64),
        ("constraint", np.int64),  # numbered over all ranks
        ("fraction", float),  # of the constraint's force
        ("weight", float),  # the constraint's; so are the rest
        ("traction", float, 3),
        ("y", float, 3),  # the gap and the slip
        ("frame", float, (3, 3)),
        ("stuck", bool),
    ],
    align=True,
)


class ConstraintMap(NamedTuple):
    """Where this rank's constraints belong."""

    number: Ints  # (constraints,): among those of all ranks
    contact: Ints  # (constraints,): the index of each one's contact
    sign: Floats  # (contacts,): 1 if the side named by `on` is the slave side, and otherwise -1


class PointMap(NamedTuple):
    """This rank's contact points."""

    weight: Floats  # (points,): the length or area of boundary that each stands for
    constraint: Ints  # (points,): the number of its own constraint, or -1 on a master side
    cone: FrictionCone  # at the points, before any sliding
    largest: Floats  # (points,): work array, for the largest contribution of a constraint so far
    tangential: Floats  # (points, 2, d): work array, for the shear and the slip in x, y, z


class ContactHistory(NamedTuple):
    """The contact solution at this rank's contact points, with a row for each step of a block.

    Force, dissipation and work cover this rank's constraints until `Obstacles.sum_totals`.
    """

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
    displacement: Floats  # (steps, contact nodes, d), at the end of the step

    @staticmethod
    def zeros(steps: int, points: int, contacts: int, nodes: int, d: int) -> "ContactHistory":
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
            displacement=np.zeros((steps, nodes, d)),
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
def _write_share(share: Any, constraints: Constraints, i: int, traction: Floats, y: Floats) -> None:
    """Copy the weight and the frame of constraint i, and its `traction` and `y`, to a share."""
    share.weight = constraints.weight[i]
    for a in range(traction.size):
        share.traction[a] = traction[a]
        share.y[a] = y[a]
        for axis in range(traction.size):
            share.frame[a, axis] = constraints.frame[i, a, axis]


@inner
def _write_shares(
    constraints: Constraints,
    numbers: Ints,
    traction: Floats,
    y: Floats,
    cone: FrictionCone,
    negligible_slip: float,
    shares: Any,
) -> None:
    """Write a share for each contact point of each closed constraint."""
    count = 0
    for i in range(len(traction)):
        if not traction[i, 0] > 0:
            continue
        for a in range(1, traction.shape[1]):  # the local compliance's deformation is not slip
            y[i, a] += constraints.local_compliance[i] * traction[i, a]
        coefficient = friction_coefficient(cone, i, y[i], traction[i, 0])
        bound = coefficient * traction[i, 0] + cone.tresca[i]
        if cone.slope.size:  # the slip, and so the bound, has the solver's error
            bound *= 1 - 1e-8
        stuck = _sticks(traction[i], y[i], bound, negligible_slip)
        for entry in range(constraints.point_count[i]):
            share = shares[count]
            share.point = constraints.point[i, entry]
            share.constraint = numbers[i]
            share.fraction = constraints.fraction[i, entry]
            share.stuck = stuck
            _write_share(share, constraints, i, traction[i], y[i])
            count += 1


@inner
def _add_totals(
    constraints: Constraints,
    where: ConstraintMap,
    traction: Floats,
    y: Floats,
    out: ContactHistory,
    k: int,
) -> None:
    """Add every constraint to its contact's force and to the dissipation, in row k."""
    d = traction.shape[1]
    for i in range(len(traction)):
        contact = where.contact[i]
        for a in range(d):
            force = constraints.weight[i] * traction[i, a]
            if force:
                if a > 0 and traction[i, 0] > 0:
                    out.dissipation[k] -= force * y[i, a]
                for axis in range(d):
                    out.force[k, contact, axis] += (
                        where.sign[contact] * force * constraints.frame[i, a, axis]
                    )


@kernel
def record_constraints(
    constraints: Constraints,
    where: ConstraintMap,
    traction: Floats,
    y: Floats,
    cone: FrictionCone,
    negligible_slip: float,
    out: ContactHistory,
    k: int,
) -> Any:
    """Add the constraints to the totals in row k of `out`; return their shares for `record_points`.

    `traction` and the gaps and slips `y` are (constraints, d), and `y` is overwritten.
    """
    count = 0
    for i in range(len(traction)):
        if traction[i, 0] > 0:
            count += constraints.point_count[i]
    shares = np.zeros(count, _SHARE)
    _write_shares(constraints, where.number, traction, y, cone, negligible_slip, shares)
    _add_totals(constraints, where, traction, y, out, k)
    return shares


@inner
def _add_shares(shares: Any, points: PointMap, out: ContactHistory, k: int) -> None:
    """Add the `shares` to their contact points, in row k.

    A point takes its slip and its stick state from the constraint that gives it the most shear.
    """
    d = out.traction.shape[2]
    for number in range(len(shares)):
        share = shares[number]
        point = share.point
        traction = share.traction
        fraction = share.fraction * (share.weight / points.weight[point])
        is_first = out.traction[k, point, 0] == 0
        sign = 1.0 if points.constraint[point] >= 0 else -1.0
        # Without any shear, the pressure decides.
        size = fraction * (tangential_norm(traction) + 1e-20 * traction[0])
        is_largest = is_first or size > points.largest[point] * (1 + _TIE)
        if d == 3:
            for axis in range(3):
                first = sign * share.frame[1, axis]
                second = sign * share.frame[2, axis]
                before = 0.0 if is_first else points.tangential[point, 0, axis]
                shear = traction[1] * first + traction[2] * second
                points.tangential[point, 0, axis] = before + fraction * shear
                if is_largest:
                    points.tangential[point, 1, axis] = share.y[1] * first + share.y[2] * second
        if is_largest:
            points.largest[point] = size
            out.stuck[k, point] = share.stuck
            for a in range(1, d):
                out.slip[k, point, a - 1] = share.y[a]
        if points.constraint[point] != share.constraint:
            out.gap[k, point] = 0.0
        for a in range(d):
            out.traction[k, point, a] += fraction * traction[a]
            before = 0.0 if is_first else out.normal[k, point, a]
            out.normal[k, point, a] = before + sign * fraction * traction[0] * share.frame[0, a]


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
def record_points(shares: Any, points: PointMap, out: ContactHistory, k: int) -> None:
    """Fill in the contact points of row k from their `shares`, in the order of the constraints."""
    d = out.traction.shape[2]
    _add_shares(shares, points, out, k)
    _finish_points(points, np.empty((d, d)), out, k)
