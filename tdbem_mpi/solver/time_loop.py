"""Marching on in time, and the coupling of each step to the contact problem.

The space-time system is lower triangular and block Toeplitz, so step n solves

    S(0) x(n) = loads(n) + contact forces(n) - sum over l > 0 of S(l) x(n - l).

The dofs x are the traction, and the displacement increment beyond the free rigid-body motion.
`TimeLoop.run` is that loop. It sees only matrices and vectors, and works in blocks of steps, so
that loads are evaluated and results recorded for many steps at once. "Rows" are this rank's dofs.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.store import StorePlan
from tdbem_mpi.bem.loads import Loads
from tdbem_mpi.contact.laws import initial_states
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.recording import ContactHistory
from tdbem_mpi.contact.solvers.inexact_uzawa import InexactUzawa
from tdbem_mpi.contact.solvers.newton import Newton
from tdbem_mpi.contact.solvers.uzawa import StepUzawa
from tdbem_mpi.contact.step import TRACTION_DATASET, ComplianceStep, ContactStep, InexactUzawaStep
from tdbem_mpi.contact.step_stiffness import max_weakening
from tdbem_mpi.errors import SolverError
from tdbem_mpi.model.case import Case, CrackFaces, OtherBody
from tdbem_mpi.runtime.petsc import event, gatherer, managed
from tdbem_mpi.solver.system import PoincareSteklov

# By dimension. With fewer contact points, Newton's method is as quick as inexact Uzawa.
_MANY_CONTACT_POINTS = {2: 1000, 3: 300}
_NO_LIMITS = np.zeros(0)  # on weakening, where no contact weakens


@dataclass(frozen=True, eq=False)
class Forcing:
    """All that the case gives to drive the bodies during a block of steps."""

    time: Floats  # (steps + 1,)
    rigid_body_increments: Floats  # (steps, rows): of the free rigid-body motion
    # (steps, rows): the right-hand side without the history sum and the contact forces.
    # A Dirichlet row holds its prescribed increment.
    right: Floats
    incident: Floats  # broadcasts to `right`: the incident waves' part, which is no applied force
    dirichlet_loads: Floats  # (steps, Dirichlet rows): the loads that those rows would have held


def make_forcing(
    loads: Loads, dofs: DofMap, owned: slice, time: Floats, preload: Floats
) -> Forcing:
    """Evaluate the loads and Dirichlet conditions on the `owned` rows, between the `time`s.

    `preload` (rows,) is the part of the right-hand side that the static start already balances.
    """
    rigid_body_increments = np.diff(loads.rigid_body_motion(time), axis=0)
    right = loads.forces(time) * dofs.row_scale[owned] - preload
    incident = loads.incident(time)
    right += incident
    dirichlet = dofs.prescribed[owned]
    dirichlet_loads = right[:, dirichlet]
    if dirichlet.any():
        prescribed = np.diff(loads.prescribed(time), axis=0) - rigid_body_increments
        right[:, dirichlet] = prescribed[:, dirichlet]
    return Forcing(time, rigid_body_increments, right, incident, dirichlet_loads)


@dataclass(frozen=True, eq=False)
class StepBlock:
    """The solution of a block of consecutive steps."""

    x: Floats  # (steps, rows): the dofs
    right: Floats  # (steps, rows): the loads and contact forces; on a Dirichlet row, the reaction
    history_sum: Floats  # (steps, rows)
    contact: ContactHistory | None  # None if the case has no contact

    def first(self, steps: int) -> "StepBlock":
        """Return a view of the first so many steps."""
        contact = self.contact.rows(slice(steps)) if self.contact else None
        return StepBlock(self.x[:steps], self.right[:steps], self.history_sum[:steps], contact)


class StepError(SolverError):
    """A solver failed in some step. `solved` holds the steps of its block before that one."""

    def __init__(self, message: str, solved: StepBlock) -> None:
        super().__init__(message)
        self.solved = solved


class TimeLoop:
    """Marches the `system` through its steps.

    `contact` solves each step's contact problem, and `surface` maps between the contact nodes and
    the system's dofs. Both are None in a case without contact. `max_weakening` (contacts,) is the
    most strength that a step may lose per length of slip.
    """

    def __init__(
        self,
        system: PoincareSteklov,
        contact: ContactStep | None = None,
        surface: "ContactInterface | None" = None,
        max_weakening: Floats = _NO_LIMITS,
    ) -> None:
        self.system = system
        self.contact = contact
        self.surface = surface
        self.max_weakening = max_weakening
        self._contact_event = event("Contact")

    @property
    def step(self) -> int:
        """The number of steps done."""
        return self.system.step

    def run(self, forcing: Forcing, after_step: Callable[[], bool | None]) -> StepBlock:
        """Collective. March through the steps of `forcing`, for which contact must be prepared.

        `after_step` is called on all ranks after every step, and ends the block by returning True.
        """
        system = self.system
        x, history_sum = np.empty((2, *forcing.right.shape))
        right = forcing.right.copy()
        history = self.contact.obstacles.empty_history(len(x)) if self.contact else None
        block = StepBlock(x, right, history_sum, history)
        for k, loads in enumerate(forcing.right):
            system.next_step()  # the history sum over all earlier steps
            history_sum[k] = system.history_sum.array_r
            try:
                if history is None:
                    system.solve(loads)
                else:
                    self._solve_with_contact(k, right[k], history)
            except SolverError as error:
                raise StepError(f"Step {self.step}: {error}", block.first(k)) from None
            x[k] = system.x.array_r
            if system.has_prescribed:
                right[k, system.prescribed_rows] = system.reactions(right[k])
            if after_step():
                break
        return block.first(k + 1)

    def _solve_with_contact(self, k: int, right: Floats, history: ContactHistory) -> None:
        """Solve step k of the block under the loads `right`, and add the contact forces to them."""
        assert self.contact is not None and self.surface is not None
        with self._contact_event:
            forces = self.contact.solve(k, right, history)
        if forces is not None:
            self.surface.add_forces(right, forces)

    def checkpoint(self) -> dict[str, Floats]:
        """Return the datasets of the state that a resumed run cannot find from the histories."""
        if self.contact is None:
            return {TRACTION_DATASET: np.zeros((0, 0))}
        return self.contact.checkpoint()

    def restore(self, file: Mapping[str, Any]) -> None:
        """Read what `checkpoint` stored from an open file, after its steps have been replayed."""
        if self.contact is not None:
            self.contact.restore(file, self.step)


class ContactInterface:
    """Gives the contact solver the displacement increments that loads and contact forces cause.

    It implements the `Structure` of contact/step.py.

    Forces and increments are (nodes, d) at the contact nodes, and every rank has all of them.
    `loads` are this rank's rows of a right-hand side.
    """

    def __init__(
        self, system: PoincareSteklov, dofs: DofMap, nodes: Ints, cleanup: ExitStack
    ) -> None:
        self._system = system
        owned = system.own
        node_dofs = dofs.displacement[nodes]
        self._has_dof = (node_dofs >= 0).astype(float)
        self.free = (node_dofs >= 0) & ~dofs.prescribed[node_dofs]
        self._scatter, self._gathered = gatherer(system.x, np.maximum(node_dofs, 0).ravel())
        managed(cleanup, self._scatter)
        managed(cleanup, self._gathered)
        is_owned = (node_dofs >= owned.start) & (node_dofs < owned.stop)
        self._entries = np.flatnonzero(self.free & is_owned)  # in the flattened forces
        self._rows = node_dofs.ravel()[self._entries] - owned.start
        self._row_scale = dofs.row_scale[owned][self._rows]
        self._no_loads = np.zeros(owned.stop - owned.start)

    def gather(self, vector: Any) -> Floats:
        """Collective. Return the increments (nodes, d) that a distributed Vec of dofs holds."""
        self._scatter.scatter(vector, self._gathered)
        return np.asarray(self._gathered.array_r.reshape(self._has_dof.shape) * self._has_dof)

    def add_forces(self, right: Floats, forces: Floats) -> None:
        """Add contact `forces` to this rank's rows of a right-hand side, in place."""
        right[self._rows] += self._row_scale * forces.ravel()[self._entries]

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        """Collective. Solve the present step under the `loads` and the contact `forces`."""
        if forces is not None:
            loads = loads.copy()
            self.add_forces(loads, forces)
        self._system.solve(loads)
        return self.gather(self._system.x)

    def response(self, forces: Floats) -> Floats:
        """Collective. Return the increments that contact `forces` alone cause within one step."""
        right = self._no_loads.copy()
        self.add_forces(right, forces)
        return self.gather(self._system.response(right))

    def march(self, loads: Floats | None, forces: Floats | None) -> Floats:
        """Collective. Return the increments (steps, nodes, d) of a whole run without obstacles.

        `loads` is (steps, rows), and the `forces` act in the first step alone. Afterwards the
        system is reset to before its first step.
        """
        increments = np.empty((self._system.steps, *self._has_dof.shape))
        for step in range(self._system.steps):
            self._system.next_step()
            step_loads = self._no_loads if loads is None else loads[step]
            increments[step] = self.increments(step_loads, forces if step == 0 else None)
        self._system.reset()
        return increments


class _FirstBlockEquations:
    """One step's equations S(0) x = right - h(n), as the `StepEquations` of inexact Uzawa."""

    def __init__(
        self, system: PoincareSteklov, surface: ContactInterface, dofs: DofMap, nodes: Ints
    ) -> None:
        self._system = system
        self._surface = surface
        self.owned = system.own
        self.size = dofs.size
        self.node_dofs = dofs.displacement[nodes]
        self.row_scale = (dofs.row_scale * ~dofs.prescribed)[system.own]
        self.flexibility = np.abs(self.row_scale / system.first_block.diagonal)

    def last_solution(self) -> Floats:
        return np.array(self._system.x.array_r)

    def improved(self, x: Floats, right: Floats) -> Floats:
        return self._system.improved(x, right)

    def approximate_response(self, right: Floats) -> Floats:
        return self._system.approximate_response(right)

    def accept(self, x: Floats) -> Floats:
        self._system.x.array_w[:] = x
        return self._surface.gather(self._system.x)


def _suits_inexact_uzawa(case: Case, plans: Sequence[StorePlan]) -> bool:
    """Return whether to solve contact by inexact Uzawa, which needs no compliance matrix.

    That pays where a crack or a lattice (a flat regular mesh, stored by FFT) has many contact
    points, all of which may close. It also pays on any 3D lattice, where each solve with the first
    block is itself iterative.
    """
    if case.method.solver == "uzawa-spacetime" or case.method.formulation != "symmetric":
        return False
    if any(plan.matrix_free for plan in plans):
        return True
    points = 0
    for contact in case.contacts:
        other = contact.obstacle
        for side in (contact, other) if isinstance(other, OtherBody) else (contact,):
            if plans[side.body].is_lattice or isinstance(other, CrackFaces):
                points += side.elements.size // (case.dimension - 1)  # two triangles to a node
    return points > _MANY_CONTACT_POINTS[case.dimension]


def make_time_loop(
    case: Case, dofs: DofMap, system: PoincareSteklov, obstacles: Obstacles, cleanup: ExitStack
) -> TimeLoop:
    """Collective. Return the time loop of a case, with the contact solver that suits it."""
    if not case.contacts:
        return TimeLoop(system)
    method = case.method
    comm = system.comm
    surface = ContactInterface(system, dofs, obstacles.nodes, cleanup)
    points = obstacles.points
    limits = max_weakening(case, surface, obstacles.nodes)
    states = initial_states(case.contacts, points.constraint_contact, points.contact.size, limits)
    contact: ContactStep
    if _suits_inexact_uzawa(case, system.plans):
        equations = _FirstBlockEquations(system, surface, dofs, obstacles.nodes)
        inexact = InexactUzawa(equations, method.tolerance, method.max_iterations, comm)
        contact = InexactUzawaStep(case, obstacles, surface, states, managed(cleanup, inexact))
    elif method.solver == "uzawa":
        contact = ComplianceStep(case, obstacles, surface, states, StepUzawa(case, comm))
    elif method.solver == "uzawa-spacetime":  # for its trial run, to which its limits do not apply
        contact = ComplianceStep(case, obstacles, surface, states, Newton(None, None, comm))
    else:
        newton = Newton(method.tolerance, method.max_iterations, comm)
        contact = ComplianceStep(case, obstacles, surface, states, newton)
    return TimeLoop(system, contact, surface, limits)
