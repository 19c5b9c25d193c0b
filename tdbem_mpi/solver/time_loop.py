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
from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.loads import Loads
from tdbem_mpi.contact.compliance import ResponseCache
from tdbem_mpi.contact.laws import initial_states
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.problem import ContactSolver
from tdbem_mpi.contact.recording import ContactHistory
from tdbem_mpi.contact.solvers.inexact_uzawa import InexactUzawa
from tdbem_mpi.contact.solvers.newton import Newton
from tdbem_mpi.contact.solvers.uzawa import StepUzawa
from tdbem_mpi.contact.step import (
    TRACTION_DATASET,
    ComplianceStep,
    ContactStep,
    InexactUzawaStep,
    SolverForMany,
)
from tdbem_mpi.contact.step_stiffness import max_weakening
from tdbem_mpi.errors import SolverError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.petsc import event, gatherer, managed
from tdbem_mpi.solver.contact_cost import (
    always_takes_inexact_uzawa,
    inexact_uzawa_is_cheaper,
    may_take_inexact_uzawa,
)
from tdbem_mpi.solver.system import PoincareSteklov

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
        block = self.new_block(forcing)
        for k in range(len(block.x)):
            self.solve_step(k, forcing, block)
            if after_step():
                break
        return self.finish_block(block, k + 1)

    def new_block(self, forcing: Forcing) -> StepBlock:
        """Return the arrays that `solve_step` fills in for the steps of `forcing`."""
        x, history_sum = np.empty((2, *forcing.right.shape))
        history = self.contact.obstacles.empty_history(len(x)) if self.contact else None
        return StepBlock(x, forcing.right.copy(), history_sum, history)

    def solve_step(self, k: int, forcing: Forcing, block: StepBlock) -> None:
        """Collective. Solve the next step, which is step k of `forcing`, into row k of `block`."""
        system = self.system
        system.next_step()  # the history sum over all earlier steps
        block.history_sum[k] = system.history_sum.array_r
        try:
            if block.contact is None:
                system.solve(forcing.right[k])
            else:
                self._solve_with_contact(k, block.right[k], block.contact)
        except SolverError as error:
            raise StepError(f"Step {self.step}: {error}", self.finish_block(block, k)) from None
        block.x[k] = system.x.array_r
        if system.has_prescribed:
            block.right[k, system.prescribed_rows] = system.reactions(block.right[k])

    def finish_block(self, block: StepBlock, steps: int) -> StepBlock:
        """Collective. Return the first `steps` of a block, with contact's totals over all ranks."""
        solved = block.first(steps)
        if self.contact and solved.contact:
            self.contact.obstacles.sum_totals(solved.contact)
        return solved

    def _solve_with_contact(self, k: int, right: Floats, history: ContactHistory) -> None:
        """Solve step k of the block under the loads `right`, and add the contact forces to them."""
        assert self.contact is not None and self.surface is not None
        with self._contact_event:
            forces = self.contact.solve(k, right, history)
            if forces is not None:
                right += self.surface.right_side(forces)

    def checkpoint(self) -> dict[str, Floats]:
        """Collective. Return the state that a resumed run cannot find from the histories."""
        if self.contact is None:
            return {TRACTION_DATASET: np.zeros((0, 0))}
        return self.contact.checkpoint()

    def restore(self, file: Mapping[str, Any]) -> None:
        """Read what `checkpoint` stored from an open file, after its steps have been replayed."""
        if self.contact is not None:
            self.contact.restore(file, self.step)


class _NodeScatter:
    """Moves values (nodes, d) between some nodes and a distributed Vec of dofs. Collective."""

    def __init__(self, vector: Any, node_dofs: Ints, cleanup: ExitStack) -> None:
        """`node_dofs` (nodes, d) are this rank's choice of dofs, with -1 where there is none."""
        self._has_dof = (node_dofs >= 0).astype(float)
        self._scatter, self._values = gatherer(vector, np.maximum(node_dofs, 0).ravel())
        managed(cleanup, self._scatter)
        managed(cleanup, self._values)

    def fetch(self, vector: Any) -> Floats:
        self._scatter.scatter(vector, self._values)
        return np.asarray(self._values.array_r.reshape(self._has_dof.shape) * self._has_dof)

    def sum_into(self, vector: Any, values: Floats) -> None:
        """Overwrite `vector` with the sum of all ranks' `values`."""
        self._values.array_w[:] = (values * self._has_dof).ravel()
        vector.zeroEntries()
        self._scatter.scatter(self._values, vector, addv=True, mode=True)  # in reverse


class ContactInterface:
    """Gives the contact solver the displacement increments that loads and contact forces cause.

    It implements the `Structure` of contact/step.py, which says at which nodes the forces and the
    increments are. `loads` are this rank's rows of a right-hand side. The methods are collective.

    Attributes:
        row_scale: (rows,), turns a nodal force into a right-hand side; 0 where no force can act.
    """

    def __init__(
        self, system: PoincareSteklov, dofs: DofMap, obstacles: Obstacles, cleanup: ExitStack
    ) -> None:
        self._system = system
        owned = system.own
        self.row_scale = dofs.row_scale[owned] * ~dofs.prescribed[owned]
        self.own_nodes = _NodeScatter(system.x, dofs.displacement[obstacles.nodes], cleanup)
        self._force_vector = managed(cleanup, system.x.duplicate())
        self._predictor = managed(cleanup, system.x.duplicate())
        self._last_forces: Floats | None = None

        node_dofs = dofs.displacement[obstacles.all_nodes]
        self.free = (node_dofs >= 0) & ~dofs.prescribed[node_dofs]
        self._all_nodes = _NodeScatter(system.x, node_dofs, cleanup)
        is_owned = (node_dofs >= owned.start) & (node_dofs < owned.stop)
        self._entries = np.flatnonzero(is_owned)  # in the flattened forces at all contact nodes
        self._rows = node_dofs.ravel()[self._entries] - owned.start

    def right_side(self, forces: Floats) -> Floats:
        """Return what the `forces` of all ranks, each at its own nodes, add to the rows.

        A step asks twice for its last forces, so their rows are kept.
        """
        if forces is not self._last_forces:
            self.own_nodes.sum_into(self._force_vector, forces)
            self._last_rows = np.asarray(self.row_scale * self._force_vector.array_r)
            self._last_forces = forces
        return self._last_rows

    def _right_side_of_all(self, forces: Floats) -> Floats:
        """Return the rows for `forces` at all contact nodes, which every rank has in full."""
        right = np.zeros(self.row_scale.size)
        right[self._rows] = self.row_scale[self._rows] * forces.ravel()[self._entries]
        return right

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        """Solve the present step under the `loads` and the contact `forces`.

        The forces' response is added to the predictor, which is cheap where few nodes are loaded.
        """
        system = self._system
        if forces is None:
            system.solve(loads)
            system.x.copy(self._predictor)
        else:
            system.x.waxpy(1, system.response(self.right_side(forces)), self._predictor)
        return self.own_nodes.fetch(system.x)

    def responses(self, forces: Sequence[Floats]) -> list[Floats]:
        """Return the increments that each of several `forces` alone causes within one step."""
        vectors = self._system.responses([self._right_side_of_all(each) for each in forces])
        return [self._all_nodes.fetch(vector) for vector in vectors]

    def march(self, loads: Floats | None, forces: Floats | None) -> Floats:
        """Return the increments (steps, all contact nodes, d) of a whole run without obstacles.

        `loads` is (steps, rows), and the `forces` at those nodes act in the first step alone.
        Afterwards the system is reset to before its first step.
        """
        system = self._system
        increments = np.empty((system.steps, *self.free.shape))
        for step in range(system.steps):
            system.next_step()
            right = np.zeros(self.row_scale.size) if loads is None else loads[step]
            if step == 0 and forces is not None:
                right = right + self._right_side_of_all(forces)
            system.solve(right)
            increments[step] = self._all_nodes.fetch(system.x)
        system.reset()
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
        self.row_scale = surface.row_scale
        self.flexibility = np.abs(self.row_scale / system.first_block.diagonal)

    def last_solution(self) -> Floats:
        return np.array(self._system.x.array_r)

    def improved(self, x: Floats, right: Floats) -> Floats:
        return self._system.improved(x, right)

    def approximate_response(self, right: Floats) -> Floats:
        return self._system.approximate_response(right)

    def accept(self, x: Floats) -> Floats:
        self._system.x.array_w[:] = x
        return self._surface.own_nodes.fetch(self._system.x)


def make_time_loop(
    case: Case,
    dofs: DofMap,
    system: PoincareSteklov,
    obstacles: Obstacles,
    cleanup: ExitStack,
    responses: dict[bytes, ResponseCache] | None = None,
) -> TimeLoop:
    """Collective. Return the time loop of a case, with the contact solver that suits it.

    Cases with the same S(0) may share the `responses`, which are kept by their contact nodes.
    """
    if not case.contacts:
        return TimeLoop(system)
    method = case.method
    comm = system.comm
    surface = ContactInterface(system, dofs, obstacles, cleanup)
    limits = max_weakening(case, surface, obstacles.all_nodes)
    contact_index = obstacles.constraint_map.contact
    states = initial_states(case.contacts, contact_index, obstacles.point_owners, limits)

    def make_inexact_uzawa() -> InexactUzawa:
        equations = _FirstBlockEquations(system, surface, dofs, obstacles.nodes)
        inexact = InexactUzawa(equations, method.tolerance, method.max_iterations, comm)
        cleanup.callback(inexact.destroy)
        return inexact

    if always_takes_inexact_uzawa(case, system.plans):
        contact = InexactUzawaStep(case, obstacles, surface, states, make_inexact_uzawa())
        return TimeLoop(system, contact, surface, limits)
    for_many = None
    if may_take_inexact_uzawa(case, dofs):
        for_many = SolverForMany(
            make_inexact_uzawa(), partial(inexact_uzawa_is_cheaper, case, dofs)
        )
    solver: ContactSolver
    if method.solver == "uzawa":
        solver = StepUzawa(case, comm)
    elif method.solver == "uzawa-spacetime":  # for its trial run, to which its limits do not apply
        solver = managed(cleanup, Newton(None, None, DenseLU))
    else:
        solver = managed(cleanup, Newton(method.tolerance, method.max_iterations, DenseLU))
    cache = ResponseCache(*surface.free.shape)
    if responses is not None:
        cache = responses.setdefault(obstacles.all_nodes.tobytes(), cache)
    step = ComplianceStep(case, obstacles, surface, states, solver, for_many, cache)
    return TimeLoop(system, managed(cleanup, step), surface, limits)
