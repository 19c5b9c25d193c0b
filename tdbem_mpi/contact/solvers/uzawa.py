"""Uzawa's iteration for the contact tractions: within one step, or on all steps at once.

    traction <- project(traction - rate y(traction))

Here y holds the gaps and the slips, and the rate is the step length. Each rank updates and projects
the tractions of its own constraints; Uzawa's projection itself is in contact/laws.py and
contact/projection.py.

On all steps at once this is Algorithm 2 of the paper. Each of its sweeps needs the motion of the
contact nodes under given tractions. The system is linear and block Toeplitz, so that motion is the
one without contact plus a convolution in time with the responses to unit forces. Those responses
are marched once, and each rank keeps some of their rows. For this solver, every rank has a copy of
all constraints, and projects an equal range of them.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Complexes, Floats, owned_range
from tdbem_mpi.contact.compliance import gather_constraints
from tdbem_mpi.contact.constraints import add_candidates, constraint_rows
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.ownership import Ranges
from tdbem_mpi.contact.problem import ContactProblem
from tdbem_mpi.contact.projection import uzawa_projection
from tdbem_mpi.contact.step import ComplianceStep
from tdbem_mpi.errors import SolverError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import Comm, gather, sum_in_place

_LOG = logging.getLogger("tdbem_mpi")
# The defaults of method.tolerance and method.max_iterations.
_STEP_TOLERANCE = 1e-10
_SPACETIME_TOLERANCE = 1e-5
_MAX_ITERATIONS = 200_000
_PATIENCE = 5000  # iterations without a smaller change, before giving up; chosen by trial
_POWER_ITERATIONS = 20  # for the norm of the space-time compliance; chosen by trial
# The rate times that norm. The iteration converges below 2, but the estimate of the norm is low.
_SPACETIME_RATE = 1.6


def _iterate(
    update: Callable[[Floats], Floats],
    traction: Floats,
    tolerance: float,
    max_iterations: int | None,
    comm: Comm,
) -> tuple[Floats, int]:
    """Collective. Repeat Uzawa's `update` from `traction`; return the limit and iteration count.

    `update` maps this rank's tractions (constraints, ...) to their new values, collectively. The
    stopping rule is the paper's: the change relative to the tractions, in the 2-norm.
    """
    least_change = np.inf
    last_progress = 0
    for count in range(1, (max_iterations or _MAX_ITERATIONS) + 1):
        new = update(traction)
        change = new - traction
        squares = np.array([np.vdot(change, change), np.vdot(new, new)])
        comm.Allreduce(MPI.IN_PLACE, squares)
        traction = new
        if squares[0] <= tolerance**2 * squares[1] < np.inf:
            return traction, count
        if squares[0] < least_change:
            least_change = squares[0]
            last_progress = count
        if count > last_progress + _PATIENCE or not squares[0] < 1e200:
            break
    ratio = np.sqrt(squares[0] / squares[1]) if squares[1] else np.inf
    raise SolverError(
        f"Uzawa's iteration did not converge: after {count} iterations the relative change of the"
        f" contact tractions is {ratio:.1e}, and method.tolerance is {tolerance:g}. Lower"
        " method.rho or leave it out, raise method.max_iterations, or use method.solver ="
        ' "newton".'
    )


def _gaps_summed(case: Case) -> int:
    """Return 2 if the sum of the gaps at a step's start and end is constrained, and else 1."""
    return 2 if case.method.constraint == "mean" else 1


def _given_rates(case: Case, weight: Floats) -> Floats | None:
    """Return Uzawa's step lengths for method.rho, or None if the case does not give it.

    The paper multiplies rho by a mass matrix: here the time step times each constraint's `weight`.
    """
    if not case.method.rho:
        return None
    return case.method.rho * case.step * weight / _gaps_summed(case)


class StepUzawa:
    """Uzawa's iteration within one step, as a `ContactSolver`."""

    def __init__(self, case: Case, comm: Comm) -> None:
        self._case = case
        self._comm = comm

    def solve(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        """Collective. Return the tractions (constraints, components) and the iteration count."""
        comm = self._comm
        compliance = problem.compliance
        rates = _given_rates(self._case, problem.weight[:, None])
        if rates is None:
            # Row sums bound the eigenvalues of the scaled compliance, so these rates are safe.
            stiffness = compliance.stiffness[:, None]
            largest = (stiffness * compliance.absolute_row_sums()).max(initial=1)
            rates = stiffness / comm.allreduce(largest, MPI.MAX)
        row_rates = np.repeat(rates, compliance.components, axis=1)

        def update(traction: Floats) -> Floats:
            return uzawa_projection(traction, problem.gaps_and_slips(traction), row_rates, cone)

        method = self._case.method
        tolerance = method.tolerance or _STEP_TOLERANCE
        return _iterate(update, guess, tolerance, method.max_iterations, comm)


@dataclass(frozen=True, eq=False)
class _SpaceTimeConstraints:
    """The constraints of all steps.

    `functionals` maps a step's nodal values to the quantities whose responses are marched: the
    constraints' components if they stay fixed, and otherwise the nodal values themselves.
    `components` maps those quantities, for all steps, to the components at the constraints.
    """

    functionals: sp.csr_matrix  # (functionals, nodes * d)
    components: sp.csr_matrix  # (steps * constraints * components, steps * functionals)
    offset: Floats  # (steps, constraints): the gap without the displacement's part
    motion: Floats  # (steps, constraints, components): of the obstacle during each step
    weight: Floats  # (steps, constraints): the length or area that each stands for
    movable: Bools  # (steps, constraints): whether it is in use, and a pressure can move it
    tresca_set: Bools  # (steps, constraints): where Tresca's bound acts
    stiffness: Floats  # (constraints,): the local stiffness of each


def _collect_constraints(
    contact: ComplianceStep, steps: int, trial_run: Callable[[Callable[[], None]], None]
) -> _SpaceTimeConstraints:
    """Collective. Return the constraints of all steps.

    Their directions, and the set of points with Tresca friction, may depend on the solution. Then
    they are taken from `trial_run(after_step)`, which solves step by step.
    """
    obstacles = contact.obstacles
    comm = obstacles.comm
    owners = obstacles.constraint_owners
    constraints = obstacles.constraints
    components = contact.components
    free = contact.structure.free
    fixed = obstacles.are_fixed()
    snapshots: list[tuple[Any, ...]] = []
    step_rows: list[sp.csr_matrix] = []
    stiffness = np.zeros(constraints.weight.size)
    ranges = Ranges(stiffness.size, comm)
    order = np.argsort(ranges.gather(owners.owned))
    node_numbers = np.searchsorted(obstacles.all_nodes, obstacles.nodes)

    def all_rows() -> sp.csr_matrix:
        gathered = gather_constraints(constraints, np.arange(stiffness.size), node_numbers, ranges)
        return constraint_rows(gathered, order, components, len(free))

    def take_snapshot() -> None:
        movable = np.zeros(stiffness.size, dtype=bool)
        add_candidates(constraints, constraints.offset[:, None], np.inf, contact.free, movable)
        new = np.flatnonzero(movable & (stiffness == 0))
        new_ranges = Ranges(new.size, comm)
        if new_ranges.total:
            compliance = contact.compliance.matrix(constraints, new, components, new_ranges)
            stiffness[new] = compliance.stiffness
        offset = np.where(movable, constraints.offset, 0)
        motion = constraints.motion[:, :components].copy()
        tresca_set = contact.traction[:, 1:].any(axis=1)
        own = offset, motion, constraints.weight.copy(), movable, tresca_set
        snapshots.append(tuple(map(owners.gather, own)))
        if not fixed:
            step_rows.append(all_rows())

    if fixed and not obstacles.has_tresca:
        for k in range(steps):
            obstacles.write_constraints(k, contact.displacement, 0 * contact.displacement)
            take_snapshot()
    else:
        trial_run(take_snapshot)
    if step_rows:
        functionals = sp.identity(free.size, format="csr")
        to_components = sp.block_diag(step_rows, format="csr")
    else:
        functionals = all_rows()
        to_components = sp.identity(steps * functionals.shape[0], format="csr")
    offset, motion, weight, movable, tresca_set = map(np.array, zip(*snapshots, strict=True))
    return _SpaceTimeConstraints(
        functionals=functionals,
        components=to_components,
        offset=offset,
        motion=motion,
        weight=weight,
        movable=movable,
        tresca_set=tresca_set,
        stiffness=owners.gather(stiffness),
    )


class _SpaceTimeCompliance:
    """The map from forces (steps, functionals) to the increments of the same functionals.

    It is a convolution in time, which is applied by FFT. The methods are collective.
    """

    def __init__(
        self,
        functionals: sp.csr_matrix,
        steps: int,
        impulse_response: Callable[[Floats], Floats],
        comm: Comm,
    ) -> None:
        self._steps = steps
        self._count = functionals.shape[0]
        self._comm = comm
        self._owned = owned_range(self._count, comm.rank, comm.size)
        self._length = scipy.fft.next_fast_len(2 * steps - 1, real=True)
        owned = functionals[self._owned]
        self._spectrum = np.empty((self._length // 2 + 1, owned.shape[0], self._count), complex)
        for column in range(self._count):
            increments = impulse_response(functionals[column].toarray()).reshape(steps, -1)
            self._spectrum[:, :, column] = self._fft((owned @ increments.T).T)

    def _fft(self, history: Floats) -> Complexes:
        return np.asarray(scipy.fft.rfft(history, self._length, axis=0))

    def _inverse_fft(self, spectrum: Complexes) -> Floats:
        return np.asarray(scipy.fft.irfft(spectrum, self._length, axis=0)[: self._steps])

    def apply(self, forces: Floats) -> Floats:
        """Return the increments (steps, functionals) that the `forces` of all steps cause."""
        owned = self._inverse_fft((self._spectrum @ self._fft(forces)[..., None])[..., 0])
        return gather(owned.T, self._count, self._comm).T

    def apply_transpose(self, values: Floats) -> Floats:
        """Return the transposed space-time compliance times `values` (steps, functionals)."""
        owned = self._fft(values[:, self._owned]).conj()[:, None]
        total = np.ascontiguousarray(self._inverse_fft((owned @ self._spectrum).conj()[:, 0]))
        sum_in_place(total, self._comm)
        return total


def _estimate_rates(compliance: _SpaceTimeCompliance, constraints: _SpaceTimeConstraints) -> Floats:
    """Collective. Return safe step lengths (constraints,) for the space-time iteration.

    Each is the constraint's local stiffness, times a constant, divided by the norm of the scaled
    space-time compliance.
    """
    shape = constraints.motion.shape
    steps = shape[0]
    to_components = constraints.components
    weight = constraints.weight[..., None]
    stiffness = (constraints.stiffness * constraints.movable)[..., None]
    x = np.ones(shape)
    x[:, ::2] = 0.5
    for _ in range(_POWER_ITERATIONS):
        forces = to_components.T @ (weight * x / np.linalg.norm(x)).ravel()
        moved = np.cumsum(compliance.apply(forces.reshape(steps, -1)), axis=0)
        scaled = stiffness**2 * (to_components @ moved.ravel()).reshape(shape)
        forces = (to_components.T @ scaled.ravel()).reshape(steps, -1)
        moved = compliance.apply_transpose(np.cumsum(forces[::-1], axis=0)[::-1])
        x = weight * (to_components @ moved.ravel()).reshape(shape)
        norm = float(np.sqrt(np.linalg.norm(x)))
        if norm == 0:
            return constraints.stiffness
    return _SPACETIME_RATE * constraints.stiffness / norm


def spacetime_uzawa(
    case: Case,
    contact: ComplianceStep,
    initial_displacement: Floats,
    free_increments: Floats,
    impulse_response: Callable[[Floats], Floats],
    trial_run: Callable[[Callable[[], None]], None],
    poll: Callable[[], None],
    comm: Comm,
) -> tuple[Floats, int]:
    """Collective. Return a run's tractions (steps, this rank's constraints, d), and the sweeps.

    `contact` must be prepared for all steps, and cannot be reused. Nodes are the contact nodes of
    all ranks, which start at `initial_displacement` (nodes, d). `free_increments` (steps, nodes, d)
    are the dofs without contact, and `impulse_response(forces)` those for forces in the first step
    alone. `trial_run(after_step)` marches all steps with `contact`, and calls `after_step` after
    each. `poll` is called regularly, and may raise to stop the run.
    """
    steps = len(free_increments)
    obstacles = contact.obstacles
    owners = obstacles.constraint_owners
    constraints = _collect_constraints(contact, steps, trial_run)
    functionals = constraints.functionals
    _LOG.info(
        f"Computing the responses to {functionals.shape[0]} unit contact forces for the"
        " space-time Uzawa iteration"
    )

    def polled_response(forces: Floats) -> Floats:
        poll()
        return impulse_response(forces)

    compliance = _SpaceTimeCompliance(functionals, steps, polled_response, comm)
    rigid_increments = np.diff(case.rigid_body_motion(case.time, obstacles.all_nodes), axis=0)
    free = (functionals @ (free_increments + rigid_increments).reshape(steps, -1).T).T
    initial = functionals @ initial_displacement.ravel()
    count, components = constraints.motion.shape[1:]
    owned = owned_range(count, comm.rank, comm.size)
    gaps_summed = _gaps_summed(case)
    rates = _given_rates(case, constraints.weight[0])
    if rates is None:
        rates = _estimate_rates(compliance, constraints) / gaps_summed
    owned_rates = (rates * constraints.movable)[:, owned, None]
    rows = np.arange(constraints.motion.size).reshape(constraints.motion.shape)[:, owned]
    to_components = constraints.components[rows.ravel()]
    to_normal = constraints.components[rows[..., 0].ravel()]
    to_forces = constraints.components.T.tocsr()
    local_compliance = owners.gather(obstacles.constraints.local_compliance)[owned, None]
    coefficient, tresca = map(owners.gather, obstacles.static_cone[:2])
    cone = FrictionCone(coefficient, tresca).with_tresca_at(constraints.tresca_set).at(owned)

    def sweep(by_constraint: Floats) -> Floats:
        """One pass of Algorithm 2, on tractions (owned constraints, steps, components)."""
        poll()
        traction = gather(by_constraint, count, comm).transpose(1, 0, 2)
        # Solve the space-time system under these tractions.
        forces = to_forces @ (traction * constraints.weight[..., None]).ravel()
        increments = free + compliance.apply(forces.reshape(steps, -1))
        # Extract the gaps and slips.
        before = initial + np.cumsum(increments, axis=0) - increments
        y = (to_components @ increments.ravel()).reshape(rows.shape) - constraints.motion[:, owned]
        normal_before = (to_normal @ before.ravel()).reshape(rows.shape[:2])
        y[..., 0] += gaps_summed * (constraints.offset[:, owned] + normal_before)
        y += local_compliance * traction[:, owned]
        # Uzawa's projection.
        return cone.project(traction[:, owned] - owned_rates * y).transpose(1, 0, 2)

    tolerance = case.method.tolerance or _SPACETIME_TOLERANCE
    guess = np.zeros((owned.stop - owned.start, steps, components))
    solution, sweeps = _iterate(sweep, guess, tolerance, case.method.max_iterations, comm)
    tractions = np.zeros((steps, owners.owned.size, case.dimension))
    tractions[..., :components] = gather(solution, count, comm)[owners.owned].transpose(1, 0, 2)
    return tractions, sweeps
