"""The contact problem of one time step: predict, search, solve for the tractions, and correct.

`ContactStep.solve` is the algorithm. Its subclasses are the three ways to find the tractions:

    ComplianceStep      condenses the step onto the constraints that may close, and gives that
                        small problem to Newton's method or to Uzawa's iteration
    InexactUzawaStep    iterates on the tractions and all dofs together, for very many points
    ReplayStep          applies tractions that the space-time Uzawa iteration has found before

Each rank has its own constraints, and "nodes" are the contact nodes that these read,
`Obstacles.nodes`. The ranks take every decision together.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.compliance import Compliance, ResponseCache
from tdbem_mpi.contact.constraints import (
    add_candidates,
    correct_initial_gaps,
    evaluate_gaps,
    nodal_forces,
)
from tdbem_mpi.contact.laws import FrictionCone, LawState, solve_with_tresca_set
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.ownership import Ranges, from_all
from tdbem_mpi.contact.problem import ComplianceMatrix, ContactProblem, ContactSolver
from tdbem_mpi.contact.recording import ContactHistory
from tdbem_mpi.contact.solvers.inexact_uzawa import InexactUzawa
from tdbem_mpi.errors import SolverError
from tdbem_mpi.model.case import Case
from tdbem_mpi.runtime.parallel import sum_in_place

TRACTION_DATASET = "contact/restart"  # the last step's tractions at the constraints
_ROUNDING = 1e-12  # of the predictor's penetration: a gap above minus this much counts as open


class Structure(Protocol):
    """The elastic bodies as contact sees them: from forces to displacement increments.

    The methods are collective.
    """

    free: Bools  # (contact nodes of all ranks, d): False where a Dirichlet condition holds a node

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        """Solve the present step under its `loads` and the contact `forces`, and keep the solution.

        Forces and increments are (this rank's nodes, d), and the forces of all ranks add up. Only
        the structure reads `loads`; the contact step passes them on. A step's first call has no
        forces, and all its calls have the same loads.
        """

    def responses(self, forces: Sequence[Floats]) -> list[Floats]:
        """Return the increments that each of several contact `forces` alone causes within a step.

        All are (contact nodes of all ranks, d), and are the same on every rank.
        """


class SolverForMany(NamedTuple):
    """Inexact Uzawa, for those steps in which a compliance would cost more."""

    solver: InexactUzawa
    # Its arguments are the number of candidates of each contact, and whether they are fixed.
    is_cheaper: Callable[[Ints, bool], bool]


class _Correction(NamedTuple):
    """The solution of a step with contact forces."""

    increment: Floats  # (nodes, d): of the displacement, with the rigid-body motion
    forces: Floats  # (nodes, d)
    iterations: int


class _Candidates(NamedTuple):
    """The constraints that a solver is given."""

    indices: Ints  # among this rank's constraints
    ranges: Ranges  # numbers the candidates of all ranks


class ContactStep(ABC):
    """Solves the time steps of a structure with contact, and holds the contact state between them.

    All methods but `prepare` and `start_from` are collective.

    Attributes:
        free: (nodes, d), False where a Dirichlet condition holds a node.
        displacement: (nodes, d), at the end of the last step.
        traction: (constraints, d), in the last step: the pressure, and then the shear.
        components: how many of those are unknown: d with friction, and otherwise 1.
        rigid_body_increments: (steps, nodes, d), of the rigid-body motion in the prepared block.
    """

    def __init__(
        self, case: Case, obstacles: Obstacles, structure: Structure, law_states: Sequence[LawState]
    ) -> None:
        """Without `law_states`, every contact keeps its static friction."""
        self._case = case
        self._comm = obstacles.comm
        self.obstacles = obstacles
        self.structure = structure
        self._law_states = law_states
        self._mean_gap = case.method.constraint == "mean"
        self.components = case.dimension if obstacles.has_friction else 1
        count = obstacles.constraints.weight.size
        self._node_numbers = np.searchsorted(obstacles.all_nodes, obstacles.nodes)
        self.free = structure.free[self._node_numbers]
        self.displacement = np.zeros(self.free.shape)
        self.traction = np.zeros((count, case.dimension))
        self._is_candidate = np.zeros(count, dtype=bool)
        self._candidates: _Candidates | None = None  # None until the solver is set up for them
        self._y = np.empty((count, case.dimension))  # the constrained gap, and the slip
        self._end_gaps = np.full(count + 1, np.inf)  # the last is read for the constraint -1

    def prepare(self, first_step: int, time: Floats) -> None:
        """Evaluate the given motions for the block of steps between the `time`s."""
        self.obstacles.prepare(time)
        motion = self._case.rigid_body_motion(time, self.obstacles.nodes)
        self.rigid_body_increments = np.diff(motion, axis=0)
        self._first_step = first_step
        self._candidates = None

    def solve(
        self, k: int, loads: Floats, out: ContactHistory, keep_penetration: bool = True
    ) -> Floats | None:
        """Solve step k of the prepared block under `loads`, and fill row k of `out`.

        Return this rank's contact forces (nodes, d), or None if nothing touches. The structure
        keeps the step's solution. With `keep_penetration`, a constraint of `Obstacles.moving` that
        starts the step inside its obstacle is not pushed out, since that would add energy.
        """
        obstacles = self.obstacles
        constraints = obstacles.constraints

        # 1. Predict the step without contact forces, and search for contact along that motion.
        increment = self._predict(k, loads)
        obstacles.write_constraints(k, self.displacement, increment)
        if keep_penetration and obstacles.moving.size:
            correct_initial_gaps(constraints, obstacles.moving, self.displacement, self.traction)
        if k == 0:
            self._fixed = obstacles.are_fixed()
        if not self._fixed:
            self._clear_candidates()
        least_gap = self._evaluate_gaps(increment)

        # 2. Ask the contact laws for the admissible tractions.
        cone = obstacles.static_cone
        for state in self._law_states:
            cone = state.cone(cone, constraints)

        # 3. Find the tractions, and solve the step again with their forces.
        correction = self._correct(k, loads, cone, least_gap)

        # 4. Record the step, and advance the state.
        obstacles.record_gaps(self._end_gaps, out, k)
        if correction is None:
            forces = None
            self._clear_candidates()
            self.traction[:] = 0
        else:
            increment, forces, out.iterations[k] = correction
            if self._mean_gap and self._first_step + k > 0:  # a body may start in its obstacle
                out.spurious_work[k] = self._work_on_gaps()
            obstacles.record_tractions(self.traction, self._y, cone, increment, out, k)
        self.displacement = self.displacement + increment
        out.displacement[k] = self.displacement
        for state in self._law_states:
            state.advance(out.slip[k])
        return forces

    def start_from(self, displacement: Floats, traction: Floats | None) -> None:
        """Continue from the displacement (all nodes, d), and this rank's `traction` if given."""
        self.displacement = displacement[self.obstacles.nodes]
        if traction is not None:
            self.traction = traction.copy()

    def checkpoint(self) -> dict[str, Floats]:
        """Return the datasets that `restore` needs, besides the displacement."""
        datasets = {TRACTION_DATASET: self.obstacles.constraint_owners.gather(self.traction.copy())}
        for state in self._law_states:
            datasets |= state.checkpoint()
        return datasets

    def restore(self, file: Mapping[str, Any], step: int) -> None:
        """Continue from the last `step` of an open result or checkpoint."""
        owners = self.obstacles.constraint_owners
        stored = file.get(TRACTION_DATASET)
        fits = stored is not None and stored.shape == (owners.total, self._case.dimension)
        traction = file[TRACTION_DATASET][()][owners.owned] if fits else None
        self.start_from(file["displacement"][step], traction)
        if step > 0:
            for state in self._law_states:
                state.restore(file)

    def _predict(self, k: int, loads: Floats) -> Floats:
        """Return the displacement increment (nodes, d) of step k without contact forces."""
        return self.rigid_body_increments[k] + self.structure.increments(loads, None)

    @abstractmethod
    def _correct(
        self, k: int, loads: Floats, cone: FrictionCone, least_gap: float
    ) -> _Correction | None:
        """Solve step k with contact, or return None if the predictor is already its solution.

        On entry the gaps and slips are those of the predictor, with this rank's `least_gap`.
        On return they and `traction` are those of the solution.
        """

    def _evaluate_gaps(self, increment: Floats) -> float:
        """Update the gaps and slips for a displacement `increment`, and return the least gap."""
        constraints = self.obstacles.constraints
        return evaluate_gaps(
            constraints, self.displacement, increment, self._mean_gap, self._y, self._end_gaps
        )

    def _work_on_gaps(self) -> float:
        """Return the pressure's work on the change of the gaps, if their mean is constrained.

        The constrained gap is then the sum of the first and the last one.
        """
        closed = np.flatnonzero(self.traction[:, 0])
        changes = 2 * self._end_gaps[closed] - self._y[closed, 0]
        forces = self.obstacles.constraints.weight[closed] * self.traction[closed, 0]
        return float(forces @ changes)

    def _nodal_forces(self) -> Floats:
        return nodal_forces(self.obstacles.constraints, self.traction, len(self.displacement))

    def _penetration(self, least_gap: float) -> float:
        """Return the deepest penetration among the constraints that a pressure can move."""
        deepest = 0.0
        if not least_gap >= 0:
            unmarked = np.zeros(len(self._y), dtype=bool)
            least = add_candidates(self.obstacles.constraints, self._y, 0.0, self.free, unmarked)
            deepest = max(-least, 0.0)
        return max(from_all(deepest, self._comm))

    def _clear_candidates(self) -> None:
        self._is_candidate[:] = False
        self._candidates = None

    def _add_candidates(self, gap: float, least_gap: float = -np.inf) -> bool:
        """Make candidates of the constraints whose gap is below `gap`; return whether any are new.

        Those that supports keep from opening are left out. No gap here is below `least_gap`.
        """
        added = False
        if least_gap < gap:
            constraints = self.obstacles.constraints
            added = (
                add_candidates(constraints, self._y, gap, self.free, self._is_candidate) < np.inf
            )
        if not any(from_all(added, self._comm)):
            return False
        self._candidates = None
        return True

    def _list_candidates(self) -> _Candidates:
        indices = np.flatnonzero(self._is_candidate)
        return _Candidates(indices, Ranges(indices.size, self._comm))

    def _corners_among(self, candidates: _Candidates) -> Ints:
        """Return the pairs (count, 2) of candidates at one node, as numbered by their `ranges`."""
        owners = self.obstacles.constraint_owners
        numbers = candidates.ranges.gather(owners.owned[candidates.indices])
        position = np.full(owners.total, -1)
        position[numbers] = np.arange(numbers.size)
        corners = position[self.obstacles.corners]
        return np.asarray(corners[(corners >= 0).all(axis=1)])

    def _solve_for_tractions(
        self,
        solve: Callable[[FrictionCone, Floats], tuple[Floats, int]],
        scaled_gaps: Callable[[Floats], Floats],
        cone: FrictionCone,
        candidates: _Candidates,
    ) -> int:
        """Replace `traction` by the solution on the candidates; return the solver's iterations.

        The last tractions are the first guess. See `solve_with_tresca_set` for the two functions.
        """
        indices, ranges = candidates
        guess = self.traction[indices, : self.components]
        cone = cone.at(indices)
        if self.obstacles.has_tresca:
            corners = self._corners_among(candidates)
            solve = partial(solve_with_tresca_set, solve, scaled_gaps, corners, ranges)
        solution, iterations = solve(cone, guess)
        self.traction = np.zeros(self._y.shape)
        self.traction[indices, : self.components] = solution
        return iterations

    def _correct_by_inexact_uzawa(
        self, solver: InexactUzawa, k: int, loads: Floats, cone: FrictionCone
    ) -> _Correction:
        """Solve step k with all constraints as candidates. On entry, the gaps and slips must be
        those of the rigid-body motion alone, for which all dofs are zero.
        """
        self._add_candidates(np.inf)
        if self._candidates is None:
            self._candidates = self._list_candidates()
            indices = self._candidates.indices
            numbers = self.obstacles.constraint_owners.owned[indices]
            solver.set_up(self.obstacles.constraints, indices, numbers, self.components)
        solver.begin_step(loads, self._y[self._candidates.indices, : self.components])
        iterations = self._solve_for_tractions(
            solver.solve, solver.scaled_gaps, cone, self._candidates
        )
        increment = self.rigid_body_increments[k] + solver.finish_step()
        self._evaluate_gaps(increment)
        return _Correction(increment, self._nodal_forces(), iterations)


class ComplianceStep(ContactStep):
    """Finds the tractions from the compliance of the candidates: the constraints that may close."""

    def __init__(
        self,
        case: Case,
        obstacles: Obstacles,
        structure: Structure,
        law_states: Sequence[LawState],
        solver: ContactSolver,
        for_many: SolverForMany | None = None,
        responses: ResponseCache | None = None,
    ) -> None:
        super().__init__(case, obstacles, structure, law_states)
        self._solver = solver
        self._for_many = for_many
        self._matrix: ComplianceMatrix | None = None
        body_of_node = np.searchsorted(case.node_starts, obstacles.all_nodes, side="right") - 1
        self.compliance = Compliance(
            structure.responses, structure.free, body_of_node, self._node_numbers, responses
        )

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._matrix is not None:
            self._matrix.destroy()

    def _try_without_compliance(
        self, k: int, loads: Floats, cone: FrictionCone
    ) -> _Correction | None:
        """Solve step k by inexact Uzawa if that is cheaper. Return None if not, or if it fails.

        After a failure, the rest of the run keeps to the compliance.
        """
        if self._for_many is None:
            return None
        contacts = self.obstacles.constraint_map.contact[self._is_candidate]
        counts = np.bincount(contacts, minlength=len(self._case.contacts))
        sum_in_place(counts, self._comm)
        if not self._for_many.is_cheaper(counts, self._fixed):
            return None
        is_candidate = self._is_candidate.copy()
        self._clear_candidates()
        self._evaluate_gaps(self.rigid_body_increments[k])
        try:
            return self._correct_by_inexact_uzawa(self._for_many.solver, k, loads, cone)
        except SolverError:
            self._for_many = None
            return None
        finally:
            self._is_candidate = is_candidate
            self._candidates = None

    def _correct(
        self, k: int, loads: Floats, cone: FrictionCone, least_gap: float
    ) -> _Correction | None:
        """Solve for the constraints whose gap is below the predictor's deepest penetration, and
        again with any others that the solution makes penetrate.
        """
        penetration = self._penetration(least_gap)
        if not penetration:
            return None
        constraints = self.obstacles.constraints
        free = self._y[:, : self.components].copy()
        self._add_candidates(penetration)
        if correction := self._try_without_compliance(k, loads, cone):
            return correction
        allowed_gap = -_ROUNDING * penetration
        iterations = 0
        while True:
            if self._candidates is None or self._matrix is None:
                self._candidates = self._list_candidates()
                indices, ranges = self._candidates
                self.destroy()
                self._matrix = self.compliance.matrix(constraints, indices, self.components, ranges)
                self._weight = constraints.weight[indices]
            problem = ContactProblem(self._matrix, free[self._candidates.indices], self._weight)
            iterations += self._solve_for_tractions(
                partial(self._solver.solve, problem), problem.scaled_gaps, cone, self._candidates
            )
            forces = self._nodal_forces()
            increment = self.rigid_body_increments[k] + self.structure.increments(loads, forces)
            least_gap = self._evaluate_gaps(increment)
            if not self._add_candidates(allowed_gap, least_gap):
                return _Correction(increment, forces, iterations)
            self._add_candidates(penetration)


class InexactUzawaStep(ContactStep):
    """Finds the tractions of all constraints together with the dofs, and needs no compliance."""

    def __init__(
        self,
        case: Case,
        obstacles: Obstacles,
        structure: Structure,
        law_states: Sequence[LawState],
        solver: InexactUzawa,
    ) -> None:
        super().__init__(case, obstacles, structure, law_states)
        self._solver = solver

    def _skips_predictor(self, k: int) -> bool:
        """Return whether step k can save the solve without contact forces.

        That solve only shows whether anything touches, and guides the search between bodies.
        """
        if self.obstacles.has_elastic_body or self._first_step + k == 0:
            return False
        return any(from_all(bool(self.traction.any()), self._comm))

    def _predict(self, k: int, loads: Floats) -> Floats:
        self._skipped = self._skips_predictor(k)
        if self._skipped:
            return np.array(self.rigid_body_increments[k])
        return super()._predict(k, loads)

    def _correct(
        self, k: int, loads: Floats, cone: FrictionCone, least_gap: float
    ) -> _Correction | None:
        if not self._skipped:
            if not self._penetration(least_gap):
                return None
            self._evaluate_gaps(self.rigid_body_increments[k])
        return self._correct_by_inexact_uzawa(self._solver, k, loads, cone)


class ReplayStep(ContactStep):
    """Applies the tractions that the space-time Uzawa iteration has found for all steps at once."""

    def __init__(
        self, case: Case, obstacles: Obstacles, structure: Structure, tractions: Floats, sweeps: int
    ) -> None:
        """`tractions` is (steps, this rank's constraints, d). The `sweeps` count as iterations."""
        super().__init__(case, obstacles, structure, law_states=())
        self._tractions = tractions
        self._sweeps = sweeps

    def _correct(self, k: int, loads: Floats, cone: FrictionCone, least_gap: float) -> _Correction:
        self.traction = self._tractions[self._first_step + k]
        forces = self._nodal_forces()
        increment = self.rigid_body_increments[k] + self.structure.increments(loads, forces)
        self._evaluate_gaps(increment)
        return _Correction(increment, forces, self._sweeps)
