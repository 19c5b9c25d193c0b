"""The contact problem of one time step: predict, search, solve for the tractions, and correct.

`ContactStep.solve` is the algorithm. Its subclasses are the three ways to find the tractions:

    ComplianceStep      condenses the step onto the constraints that may close, and gives that
                        small problem to Newton's method or to Uzawa's iteration
    InexactUzawaStep    iterates on the tractions and all dofs together, for very many points
    ReplayStep          applies tractions that the space-time Uzawa iteration has found before

"Nodes" are the contact nodes, `Obstacles.nodes`. Every rank follows all constraints, and takes the
same decisions from the same numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.compliance import Compliance
from tdbem_mpi.contact.constraints import (
    add_candidates,
    correct_initial_gaps,
    evaluate_gaps,
    nodal_forces,
)
from tdbem_mpi.contact.laws import FrictionCone, LawState, solve_with_tresca_set
from tdbem_mpi.contact.obstacles import Obstacles
from tdbem_mpi.contact.projection import ContactProblem, ContactSolver
from tdbem_mpi.contact.recording import ContactHistory, record_step
from tdbem_mpi.contact.solvers.inexact_uzawa import InexactUzawa
from tdbem_mpi.model.case import Case

TRACTION_DATASET = "contact/restart"  # the last step's tractions at the constraints
_ROUNDING = 1e-12  # of the predictor's penetration: a gap above minus this much counts as open


class Structure(Protocol):
    """The elastic bodies as contact sees them: from forces to displacement increments.

    Both are (nodes, d), at the contact nodes. The methods are collective.
    """

    free: Bools  # (nodes, d): False where a Dirichlet condition holds a node

    def increments(self, loads: Floats, forces: Floats | None) -> Floats:
        """Solve the present step under its `loads` and the contact `forces`, and keep the solution.

        Only the structure reads `loads`; the contact step passes them on.
        """

    def response(self, forces: Floats) -> Floats:
        """Return the increments that contact `forces` alone cause within one step."""


class _Correction(NamedTuple):
    """The solution of a step with contact forces."""

    increment: Floats  # (nodes, d): of the displacement, with the rigid-body motion
    forces: Floats  # (nodes, d)
    iterations: int


class _Candidates(NamedTuple):
    """The constraints that a solver is given."""

    indices: Ints  # among all constraints
    corners: Ints  # (count, 2): pairs at one node, as positions in `indices`


class ContactStep(ABC):
    """Solves the time steps of a structure with contact, and holds the contact state between them.

    Attributes:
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
        self.obstacles = obstacles
        self.structure = structure
        self._law_states = law_states
        self._mean_gap = case.method.constraint == "mean"
        self.components = case.dimension if obstacles.static_cone.has_friction else 1
        count = obstacles.constraints.weight.size
        self.displacement = np.zeros(structure.free.shape)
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
        self._fixed = self.obstacles.fixed
        self._candidates = None

    def solve(
        self, k: int, loads: Floats, out: ContactHistory, keep_penetration: bool = True
    ) -> Floats | None:
        """Collective. Solve step k of the prepared block under `loads`, and fill row k of `out`.

        Return the contact forces (nodes, d), or None if nothing touches. The structure is left
        with the step's solution. With `keep_penetration`, a constraint of `Obstacles.moving` that
        starts the step inside its obstacle is not pushed out, since that would add energy.
        """
        obstacles = self.obstacles
        constraints = obstacles.constraints

        # 1. Predict the step without contact forces, and search for contact along that motion.
        increment = self._predict(k, loads)
        obstacles.write_constraints(k, self.displacement, increment)
        if keep_penetration and obstacles.moving.size:
            correct_initial_gaps(constraints, obstacles.moving, self.displacement, self.traction)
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
        out.gap[k] = self._end_gaps[obstacles.points.constraint]
        if correction is None:
            forces = None
            self._clear_candidates()
            self.traction[:] = 0
        else:
            increment, forces, out.iterations[k] = correction
            if self._mean_gap and self._first_step + k > 0:  # a body may start in its obstacle
                out.spurious_work[k] = self._work_on_gaps()
            points = obstacles.points
            record_step(constraints, self.traction, self._y, cone, increment, points, out, k)
        self.displacement = self.displacement + increment
        for state in self._law_states:
            state.advance(out.slip[k])
        return forces

    def start_from(self, displacement: Floats, traction: Floats | None) -> None:
        """Continue from the displacement (all nodes, d), and from `traction` if its shape fits."""
        self.displacement = displacement[self.obstacles.nodes]
        if traction is not None and traction.shape == self.traction.shape:
            self.traction = traction.copy()

    def checkpoint(self) -> dict[str, Floats]:
        """Return the datasets that `restore` needs, besides the displacement."""
        datasets = {TRACTION_DATASET: self.traction.copy()}
        for state in self._law_states:
            datasets |= state.checkpoint()
        return datasets

    def restore(self, file: Mapping[str, Any], step: int) -> None:
        """Continue from the last `step` of an open result or checkpoint."""
        traction = file[TRACTION_DATASET][()] if TRACTION_DATASET in file else None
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

        On entry the gaps and slips are those of the predictor, whose least gap is `least_gap`.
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
        if least_gap >= 0:
            return 0.0
        unmarked = np.zeros(len(self._y), dtype=bool)
        constraints = self.obstacles.constraints
        return max(-add_candidates(constraints, self._y, 0.0, self.structure.free, unmarked), 0.0)

    def _clear_candidates(self) -> None:
        self._is_candidate[:] = False
        self._candidates = None

    def _add_candidates(self, gap: float) -> bool:
        """Make candidates of the constraints whose gap is below `gap`; return whether any are new.

        Those that supports keep from opening are left out.
        """
        constraints = self.obstacles.constraints
        least = add_candidates(constraints, self._y, gap, self.structure.free, self._is_candidate)
        if least == np.inf:
            return False
        self._candidates = None
        return True

    def _list_candidates(self) -> _Candidates:
        indices = np.flatnonzero(self._is_candidate)
        corners = self.obstacles.corners
        among_candidates = corners[self._is_candidate[corners].all(axis=1)]
        return _Candidates(indices, np.searchsorted(indices, among_candidates))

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
        indices, corners = candidates
        guess = self.traction[indices, : self.components]
        solution, iterations = solve_with_tresca_set(
            solve, scaled_gaps, cone.at(indices), corners, guess
        )
        self.traction = np.zeros(self._y.shape)
        self.traction[indices, : self.components] = solution
        return iterations


class ComplianceStep(ContactStep):
    """Finds the tractions from the compliance of the candidates: the constraints that may close."""

    def __init__(
        self,
        case: Case,
        obstacles: Obstacles,
        structure: Structure,
        law_states: Sequence[LawState],
        solver: ContactSolver,
    ) -> None:
        super().__init__(case, obstacles, structure, law_states)
        self._solver = solver
        body_of_node = np.searchsorted(case.node_starts, obstacles.nodes, side="right") - 1
        self.compliance = Compliance(structure.response, structure.free, body_of_node)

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
        allowed_gap = -_ROUNDING * penetration
        iterations = 0
        while True:
            self._add_candidates(penetration)
            if self._candidates is None:
                self._candidates = self._list_candidates()
                indices = self._candidates.indices
                self._matrix = self.compliance.matrix(constraints, indices, self.components)
                self._weight = constraints.weight[indices]
            problem = ContactProblem(self._matrix, free[self._candidates.indices], self._weight)
            iterations += self._solve_for_tractions(
                partial(self._solver.solve, problem), problem.scaled_gaps, cone, self._candidates
            )
            forces = self._nodal_forces()
            increment = self.rigid_body_increments[k] + self.structure.increments(loads, forces)
            least_gap = self._evaluate_gaps(increment)
            if least_gap >= allowed_gap or not self._add_candidates(allowed_gap):
                return _Correction(increment, forces, iterations)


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
        return bool(self.traction.any())

    def _predict(self, k: int, loads: Floats) -> Floats:
        if self._skips_predictor(k):
            return np.array(self.rigid_body_increments[k])
        return super()._predict(k, loads)

    def _correct(
        self, k: int, loads: Floats, cone: FrictionCone, least_gap: float
    ) -> _Correction | None:
        solver = self._solver
        if not self._skips_predictor(k):
            if not self._penetration(least_gap):
                return None
            self._evaluate_gaps(self.rigid_body_increments[k])  # the gaps if all dofs are zero
        self._add_candidates(np.inf)
        if self._candidates is None:
            self._candidates = self._list_candidates()
            solver.set_up(self.obstacles.constraints, self._candidates.indices, self.components)
        solver.begin_step(loads, self._y[self._candidates.indices, : self.components])
        iterations = self._solve_for_tractions(
            solver.solve, solver.scaled_gaps, cone, self._candidates
        )
        increment = self.rigid_body_increments[k] + solver.finish_step()
        self._evaluate_gaps(increment)
        return _Correction(increment, self._nodal_forces(), iterations)


class ReplayStep(ContactStep):
    """Applies the tractions that the space-time Uzawa iteration has found for all steps at once."""

    def __init__(
        self, case: Case, obstacles: Obstacles, structure: Structure, tractions: Floats, sweeps: int
    ) -> None:
        """`tractions` is (steps, constraints, d). Every step reports the `sweeps` as iterations."""
        super().__init__(case, obstacles, structure, law_states=())
        self._tractions = tractions
        self._sweeps = sweeps

    def _correct(self, k: int, loads: Floats, cone: FrictionCone, least_gap: float) -> _Correction:
        self.traction = self._tractions[self._first_step + k]
        forces = self._nodal_forces()
        increment = self.rigid_body_increments[k] + self.structure.increments(loads, forces)
        self._evaluate_gaps(increment)
        return _Correction(increment, forces, self._sweeps)
