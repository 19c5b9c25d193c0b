"""The static state from which a run marches the change."""

from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.case.problem import Body, Case
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.pressed import Pressed
from tdbem_mpi.errors import CaseError, SolverError
from tdbem_mpi.marching.equilibrium.preloads import find_preloads
from tdbem_mpi.marching.equilibrium.relaxation import Relaxation
from tdbem_mpi.marching.equilibrium.resting import Resting
from tdbem_mpi.marching.equilibrium.structure import StaticStructure
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import event


@dataclass(frozen=True, eq=False)
class Start:
    """The state at t = 0. Every rank has all of it."""

    displacement: Floats  # (nodes, d)
    traction: Floats  # (elements, shape functions, d)
    forces: Floats  # (nodes, d): of the loads, the contacts and the supports
    loads: Floats  # (nodes, d): of the loads alone
    pressed: Pressed | None = None  # one row; None if no contact was solved for
    contact_traction: Floats | None = None  # as `Coupling.traction`
    notices: tuple[str, ...] = ()  # warnings for the user

    def right(self, unknowns: Unknowns, own: slice) -> Floats:
        """The forces, as a rank's rows of a right-hand side."""
        forces = np.zeros(unknowns.size + 1)  # the last takes what has the number -1
        forces[unknowns.displacement] = self.forces
        return forces[own] * unknowns.softness[own]


def _name(body: Body) -> str:
    return f"the body '{body.name}'" if body.name else "the body"


def _no_balance(case: Case, structure: StaticStructure, index: int) -> CaseError:
    nodes = structure.members[index].boundary
    left = (structure.applied + structure.pushes)[nodes]
    total = np.where(structure.preloads.held[nodes].any(axis=0), 0, left)
    force = total.sum(axis=0)
    force[np.abs(force) < 1e-9 * np.abs(left).sum()] = 0
    rest = f"A force of ({', '.join(f'{x:.3g}' for x in force)})" if force.any() else "A moment"
    return CaseError(
        f"{case.source}: time.start: {_name(case.bodies[index])} has no static equilibrium."
        f" {rest} is left over, so it would slide, turn or fly off. Hold it with a support, a"
        ' contact or more friction, switch a load on at the start with "H(t)", or use'
        ' time.start = "rest".'
    )


def _balance(
    case: Case, structure: StaticStructure, relaxation: Relaxation, resting: Resting
) -> tuple[Floats, Bools]:
    """Relax until the set of bodies that bear their weight is settled.

    Return the gravity that each bears, and the bodies that were let go: they touch something, but
    are in motion, and have no balance.
    """
    gravity = np.array([body.gravity for body in case.bodies])
    moving = np.array([any(body.velocity) or np.any(body.spin) for body in case.bodies])
    released = np.zeros(len(case.bodies), dtype=bool)
    resting.look(structure.displacement, structure.pushes)
    tried, borne = None, gravity - resting.falling * ~resting.bodies(released)[:, None]
    while tried is None or not np.array_equal(tried, borne):
        loose = relaxation.run(borne)
        leaving = loose & moving & (borne * resting.falling).any(axis=1)
        if leaving.any():
            released |= leaving
        elif loose.any():
            raise _no_balance(case, structure, int(loose.argmax()))
        else:
            resting.look(structure.displacement, structure.pushes)
        tried, borne = borne, gravity - resting.falling * ~resting.bodies(released)[:, None]
    return borne, released


def _datum_notices(case: Case, structure: StaticStructure, start: Start, fit: bool) -> list[str]:
    """In the plane, a net force moves an unbounded body by an amount that depends on a datum."""
    notices = []
    if case.dimension == 2 and (fit or structure.preloads.supports.any()):
        for body, member in zip(case.bodies, structure.members, strict=True):
            forces = start.forces[member.boundary]
            net = np.abs(forces.sum(axis=0)).sum()
            if not body.mesh.bounded and net > 1e-2 * np.abs(forces).sum():
                notices.append(
                    f"time.start: an overlap or a support puts a net force on {_name(body)}, which"
                    " is unbounded. In two dimensions that force depends on the size of the mesh,"
                    " beyond which the body counts as at rest. Preload it with a force instead."
                )
    return notices


def _equilibrium(
    case: Case, unknowns: Unknowns, comm: Comm, cleanup: ExitStack
) -> tuple[Case, Start]:
    with shared_errors(comm):
        preloads = find_preloads(case, unknowns)
        obstacles = Obstacles(case)
        obstacles.at_rest()  # places the constraints
        overlap = -obstacles.gaps(np.zeros(preloads.forces.shape)).min(initial=0)
    structure = StaticStructure(case, unknowns, preloads, obstacles.nodes, comm, cleanup)
    relaxation = Relaxation(case, obstacles, structure, comm)
    try:
        borne, released = _balance(case, structure, relaxation, Resting(case, preloads, obstacles))
    except SolverError:
        raise SolverError(
            "time.start: no static equilibrium was found. Check that the obstacles and supports"
            ' hold the bodies and leave them room, lower the friction, or use time.start = "rest".'
        ) from None
    fields, pressed = structure.fields(), relaxation.pressed
    start = Start(
        np.where(preloads.held, preloads.supports, structure.displacement),
        np.vstack([field.traction for field in fields]),
        np.vstack([field.forces for field in fields]),
        preloads.forces,
        pressed and pressed._replace(slip=np.zeros(pressed.slip.shape)),
        relaxation.traction,
    )
    notices = [
        f"time.start: {_name(case.bodies[index])} has no static equilibrium where it starts, so its"
        " weight acts only from t = 0 on. If it should rest there, add friction or a support."
        for index in np.flatnonzero(released)
    ]
    fit = overlap > 1e-9 * min(member.size for member in structure.members)
    notices += _datum_notices(case, structure, start, fit)
    bodies = tuple(body.bearing(part) for body, part in zip(case.bodies, borne, strict=True))
    return replace(case, bodies=bodies), replace(start, notices=tuple(notices))


def find_start(case: Case, unknowns: Unknowns, comm: Comm) -> tuple[Case, Start]:
    """Collective. The state at t = 0, and the case to march from it.

    In that case gravity no longer moves the bodies that bear it.
    """
    if case.start == "rest":
        nodal = np.zeros(unknowns.displacement.shape)
        return case, Start(nodal, np.zeros(unknowns.traction.shape), nodal, nodal)
    with event("Equilibrium"), ExitStack() as cleanup:
        return _equilibrium(case, unknowns, comm, cleanup)
