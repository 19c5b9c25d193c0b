"""Semismooth Newton for the contact problem of one step, safeguarded by Gauss-Seidel sweeps.

A Newton step on traction - project(traction - r y) = 0 solves for the present guess of the active
set: which points are open, which stick and which slip. In 2D it does so exactly. Such guesses can
cycle. When a guess recurs, projected Gauss-Seidel sweeps improve the best iterate, twice as many
each time. The projection and its derivative are the contact law's; see contact/projection.py.

The linear systems are in jacobian.py. The residual is always exact.
"""

from contextlib import ExitStack

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.ownership import from_all
from tdbem_mpi.contact.problem import ComplianceMatrix, ContactProblem, Csr, multiply_add
from tdbem_mpi.contact.projection import limit_shear, linearise_projection, shear_bound
from tdbem_mpi.contact.solvers.jacobian import (
    BandedJacobian,
    DenseJacobian,
    GmresError,
    GmresJacobian,
    Jacobian,
    MakeDenseFactors,
    linearised_residual,
)
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.compiled import kernel

TOLERANCE = 1e-12  # the default, for the residual relative to the largest traction
# Among many points, rounding may flip some that have neither a gap nor a pressure. So by default
# this residual is enough too, once a step no longer halves it.
_STALLED_TOLERANCE = 1e-11
MAX_ITERATIONS = 500  # the default
# The rest were chosen by trial.
_FEW_ROWS = 1000  # a problem with no more is gathered, which is quicker than GMRES's messages,
_FEW_ENTRIES = 60_000  # unless it has more entries than this
_NEARLY_FULL = 0.1  # a matrix with more than this fraction of nonzero entries is treated as dense
_PATIENCE = 12  # Newton steps without a smaller residual, before the safeguard acts
_PATIENCE_3D = 4  # such steps with a repeated active set, while the direction of slip converges
_FIRST_SWEEPS = 10
_MOST_SWEEPS = 2000


@kernel
def gauss_seidel(
    compliance: Csr, free: Floats, rates: Floats, cone: FrictionCone, sweeps: int, traction: Floats
) -> None:
    """Improve `traction` (constraints, components) in place by projected Gauss-Seidel sweeps."""
    count, components = traction.shape
    flat = traction.ravel()
    for _ in range(sweeps):
        for i in range(count):
            for a in range(components):
                y = free[i, a]
                row = components * i + a
                for k in range(compliance.starts[row], compliance.starts[row + 1]):
                    y += compliance.values[k] * flat[compliance.columns[k]]
                traction[i, a] -= rates[i] * y
                traction[i, 0] = max(traction[i, 0], 0.0)
            limit_shear(traction[i], shear_bound(cone, i, traction[i], rates[i])[0])


def _sweep_in_turns(
    problem: ContactProblem, cone: FrictionCone, sweeps: int, traction: Floats
) -> None:
    """Collective. Improve `traction` in place by Gauss-Seidel sweeps, one rank after the other."""
    compliance = problem.compliance
    comm = compliance.ranges.comm
    block = compliance.diagonal_block
    if comm.size == 1:
        gauss_seidel(block, problem.free, compliance.stiffness, cone, sweeps, traction)
        return
    for turn in range(sweeps * comm.size):
        y = problem.gaps_and_slips(traction)
        if turn % comm.size == comm.rank:
            without_own = multiply_add(block, -traction, y)
            gauss_seidel(block, without_own, compliance.stiffness, cone, 1, traction)


class Newton:
    """The semismooth Newton method, as a `ContactSolver`.

    It caches the LU factors of its last Jacobian: in lasting contact they serve step after step.
    """

    def __init__(
        self,
        tolerance: float | None,
        max_iterations: int | None,
        make_dense_factors: MakeDenseFactors,
        direct: bool = False,
    ) -> None:
        """Several ranks use GMRES until it fails once. With `direct` they never use it."""
        self._tolerance = max(tolerance or TOLERANCE, 1e-14)
        self._stalled_tolerance = self._tolerance if tolerance else _STALLED_TOLERANCE
        self._max_iterations = max_iterations or MAX_ITERATIONS
        self._make_dense_factors = make_dense_factors
        self._direct = direct
        self._jacobian: Jacobian | None = None
        self._cleanup = ExitStack()  # for its PETSc objects

    def destroy(self) -> None:
        """Collective. Free the PETSc objects."""
        self._cleanup.close()
        self._jacobian = None

    def solve(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        """Collective. Return the tractions (constraints, components) and the iteration count."""
        if self._should_gather(problem.compliance):
            return self._solve_gathered(problem, cone, guess)
        try:
            return self._iterate(problem, cone, guess)
        except GmresError:
            self.destroy()
            self._direct = True
            return self.solve(problem, cone, guess)

    def _should_gather(self, compliance: ComplianceMatrix) -> bool:
        """Collective. Return whether every rank should solve the whole problem as a band."""
        if compliance.ranges.comm.size == 1:
            return False
        rows = compliance.sizes[1]
        entries = compliance.entries.total
        is_small = rows <= _FEW_ROWS and entries <= _FEW_ENTRIES
        return is_small or (self._direct and entries < _NEARLY_FULL * rows**2)

    def _solve_gathered(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        compliance = problem.compliance
        ranges = compliance.ranges
        # The cone of a law that does not weaken has two arrays, and three empty ones.
        arrays = max(from_all(len(cone) if cone.slope.size else 2, ranges.comm))
        gathered = ranges.gather_together(problem.free, problem.weight, guess, *cone[:arrays])
        free, weight, guess, *bounds = gathered
        whole = ContactProblem(compliance.gathered, free, weight)
        traction, iterations = self._iterate(whole, FrictionCone(*bounds), guess)
        return traction[ranges.owned], iterations

    def _iterate(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        comm = problem.compliance.ranges.comm
        rates = problem.compliance.stiffness
        pressure_scale = float(-(rates * problem.free[:, 0]).min(initial=0))
        traction = guess
        best = guess
        least_error = np.inf
        active_sets: set[tuple[int, ...]] = set()
        stalled = 0
        sweeps = _FIRST_SWEEPS
        for iteration in range(self._max_iterations + 1):
            y = problem.gaps_and_slips(traction)
            linearisation = linearise_projection(traction, y, rates, cone)
            projected, derivative, constant, states, error, largest = linearisation
            own = (
                error if error < np.inf else np.inf,  # NaN has no order
                max(pressure_scale, largest),
                hash(states.tobytes()),
                guess.shape[1] == 3 and bool(derivative[:, 1, 2].any()),
            )
            errors, scales, active_set, slips_in_3d = zip(*from_all(own, comm), strict=True)
            error = max(errors)
            tolerance = self._stalled_tolerance if error > least_error / 2 else self._tolerance
            if error <= tolerance * max(scales) < np.inf:
                return projected, iteration
            stalled += 1
            if error < least_error:
                best = traction
                least_error = error
                stalled = 0
            # In 3D an active set leaves the direction of slip open, and may need several steps.
            patience = _PATIENCE_3D if any(slips_in_3d) else 0
            cycling = active_set in active_sets and stalled > patience
            if cycling or stalled > _PATIENCE or error == np.inf:
                traction = cone.project(best)
                _sweep_in_turns(problem, cone, sweeps, traction)
                active_sets = set()
                least_error = np.inf
                sweeps = min(2 * sweeps, _MOST_SWEEPS)
                continue
            active_sets.add(active_set)
            traction = self._newton_step(problem, projected, derivative, constant)
        raise SolverError(
            f"Newton's method for the contact tractions did not converge in {self._max_iterations}"
            " iterations. Raise method.max_iterations or method.tolerance, shorten time.step, or"
            " check that the body fits between its obstacles and supports."
        )

    def _make_jacobian(self, compliance: ComplianceMatrix) -> Jacobian:
        if compliance.ranges.comm.size == 1:
            return BandedJacobian(compliance)
        if self._direct:
            return DenseJacobian(compliance, self._make_dense_factors, self._cleanup)
        return GmresJacobian(compliance, self._cleanup)

    def _newton_step(
        self, problem: ContactProblem, projected: Floats, derivative: Floats, constant: Floats
    ) -> Floats:
        """Collective. Return the tractions that solve the problem with a linearised projection."""
        compliance = problem.compliance
        if self._jacobian is None or self._jacobian.compliance is not compliance:
            self.destroy()
            self._jacobian = self._make_jacobian(compliance)
        self._jacobian.update(derivative)
        traction = projected
        # After a direct solve, a second pass is an iterative refinement that takes out the shift.
        for _ in range(1 if isinstance(self._jacobian, GmresJacobian) else 2):
            y = problem.gaps_and_slips(traction)
            residual = linearised_residual(traction, y, compliance.stiffness, derivative, constant)
            traction = traction - self._jacobian.solve(residual).reshape(traction.shape)
        return traction
