"""Semismooth Newton for the contact problem of one step, safeguarded by Gauss-Seidel sweeps.

A Newton step on traction - project(traction - r y) = 0 solves for the present guess of the active
set: which points are open, which stick and which slip. In 2D it does so exactly. Such guesses can
cycle. When a guess recurs, projected Gauss-Seidel sweeps improve the best iterate, twice as many
each time. The projection and its derivative are the contact law's; see contact/projection.py.

Each rank factors the Jacobian of its own constraints, as a band matrix. On one rank that solves a
Newton step. On several it is the block Jacobi preconditioner of PETSc's GMRES, unless the problem
is so small that every rank solves all of it in less time. The residual is always exact.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.ownership import from_all
from tdbem_mpi.contact.problem import ComplianceMatrix, ContactProblem, Csr, multiply_add
from tdbem_mpi.contact.projection import limit_shear, linearise_projection, shear_bound
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.petsc import PETSc

TOLERANCE = 1e-12  # the default, for the residual relative to the largest traction
# Among many points, rounding may flip some that have neither a gap nor a pressure. So by default
# this residual is enough too, once a step no longer halves it.
_STALLED_TOLERANCE = 1e-11
MAX_ITERATIONS = 500  # the default
# Constraints can be redundant (element multipliers, or two walls with friction at a corner). This
# shift keeps the Jacobian regular. It leaves the residual, and so the solution, alone.
_SHIFT = 1e-8
# The rest were chosen by trial.
# A problem with no more rows and entries is gathered: it takes less time than GMRES's messages.
_FEW_ROWS = 1000
_FEW_ENTRIES = 60_000
_GMRES_TOLERANCE = 1e-7  # two Newton steps with the right active set then reach rounding
_GMRES_ITERATIONS = 200  # at most, without a restart; Newton's method goes on from the last
_PATIENCE = 12  # Newton steps without a smaller residual, before the safeguard acts
_PATIENCE_3D = 4  # such steps with a repeated active set, while the direction of slip converges
_FIRST_SWEEPS = 10
_MOST_SWEEPS = 2000
_FEW_CONSTRAINTS = 100  # with fewer, the band is as wide as the matrix in any order


@kernel
def _banded_jacobian(
    compliance: Csr, rows: Ints, derivative: Floats, rates: Floats
) -> tuple[Floats, int]:
    """Return the Jacobian I - P' (I - rates compliance) on some `rows` and the same columns, and
    its half-bandwidth. P' is the projection's `derivative`. The storage is LAPACK's, transposed.
    """
    components = derivative.shape[1]
    starts, columns, values = compliance
    position = np.full(starts.size - 1, -1)
    for i, row in enumerate(rows):
        position[row] = i
    half = components - 1
    for i, row in enumerate(rows):
        first = row - row % components
        for k in range(starts[first], starts[first + components]):
            if position[columns[k]] >= 0:
                half = max(half, abs(position[columns[k]] - i))
    band = np.zeros((rows.size, 3 * half + 1))
    for i, row in enumerate(rows):
        point, a = divmod(row, components)
        band[i, 2 * half] += 1
        for b in range(components):
            factor = derivative[point, a, b]
            if not factor:
                continue
            other = components * point + b
            if position[other] >= 0:
                band[position[other], 2 * half + i - position[other]] -= factor * (1 - _SHIFT)
            for k in range(starts[other], starts[other + 1]):
                j = position[columns[k]]
                if j >= 0:
                    band[j, 2 * half + i - j] += factor * rates[point] * values[k]
    return band, half


@kernel
def _linearised_residual(
    traction: Floats, y: Floats, rates: Floats, derivative: Floats, constant: Floats
) -> Floats:
    """Return traction - P(traction - rates y), flattened, for the linearised projection
    P(trial) = derivative trial + constant.
    """
    count, components = traction.shape
    residual = np.empty(traction.size)
    for i in range(count):
        for a in range(components):
            total = -constant[i, a]
            for b in range(components):
                total += ((a == b) - derivative[i, a, b]) * traction[i, b]
                total += derivative[i, a, b] * rates[i] * y[i, b]
            residual[components * i + a] = total
    return residual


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


def _band_order(block: Csr, components: int) -> Ints:
    """Return an order of the rows of a square matrix that gives it a narrow band."""
    size = block.starts.size - 1
    if size < _FEW_CONSTRAINTS * components:
        return np.arange(size)
    matrix = sp.csr_matrix(block[::-1], (size, size))
    order = reverse_cuthill_mckee(matrix[::components, ::components], symmetric_mode=True)
    first_rows = components * order[:, None].astype(np.int64)
    return np.asarray(first_rows + np.arange(components)).ravel()


class _Jacobian:
    """The Jacobian I - P' (I - rates compliance), for the derivative P' of the projection.

    On several ranks it is the context of a PETSc shell matrix and of its preconditioner.
    """

    def __init__(self, compliance: ComplianceMatrix) -> None:
        self.compliance = compliance
        self._order = _band_order(compliance.diagonal_block, compliance.components)
        self._factored_for: bytes | None = None  # the derivative behind the factors
        self._ksp: Any = None

    def free(self) -> None:
        """Collective. Destroy the PETSc objects. PETSc itself would call a method `destroy`."""
        if self._ksp is not None:
            for item in (self._ksp, self._shell, self._right, self._solution):
                item.destroy()
            self._ksp = None

    def update(self, derivative: Floats) -> None:
        """Take a new `derivative`, and factor this rank's diagonal block on the active rows."""
        fingerprint = derivative.tobytes()
        if fingerprint == self._factored_for:
            return
        self._factored_for = fingerprint
        self._derivative = derivative
        self._rows = self._order[derivative.any(axis=2).ravel()[self._order]]
        if self._rows.size:
            block = self.compliance.diagonal_block
            band, half = _banded_jacobian(block, self._rows, derivative, self.compliance.stiffness)
            factors, self._pivots, _ = lapack.dgbtrf(band.T, half, half, overwrite_ab=True)
            self._factors = factors, half, half

    def _solve_block(self, right: Floats) -> Floats:
        """Solve with this rank's diagonal block. The solution is 0 outside the active rows."""
        solution = np.zeros(right.size)
        if self._rows.size:
            solution[self._rows] = lapack.dgbtrs(*self._factors, right[self._rows], self._pivots)[0]
        return solution

    def solve(self, right: Floats) -> Floats:
        """Collective. Solve for this rank's rows. `right` is 0 outside the active rows."""
        if self.compliance.ranges.comm.size == 1:
            return self._solve_block(right)
        if self._ksp is None:
            self._make_ksp()
        self._right.array_w[:] = right
        self._ksp.solve(self._right, self._solution)
        return np.array(self._solution.array_r)

    def _make_ksp(self) -> None:
        comm = self.compliance.ranges.comm
        sizes = self.compliance.sizes
        self._shell = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        self._shell.setUp()
        self._solution, self._right = self._shell.createVecs()
        self._ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOperators(self._shell)
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setGMRESRestart(_GMRES_ITERATIONS)
        ksp.setTolerances(rtol=_GMRES_TOLERANCE, atol=0, max_it=_GMRES_ITERATIONS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)

    def mult(self, _: Any, x: Any, out: Any) -> None:
        """Put the shifted Jacobian times the Vec x in `out`. The shell Mat calls this."""
        change = np.array(x.array_r).reshape(self._derivative.shape[:2])
        rates = self.compliance.stiffness
        y = self.compliance.multiply_add(change, change * (_SHIFT / rates[:, None]))
        out.array_w[:] = _linearised_residual(change, y, rates, self._derivative, 0 * change)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """Put the preconditioned Vec `right` in `out`. PETSc's preconditioner calls this."""
        out.array_w[:] = self._solve_block(right.array_r)


def _is_small(compliance: ComplianceMatrix) -> bool:
    """Collective. Return whether every rank should solve the whole problem."""
    return compliance.sizes[1] <= _FEW_ROWS and compliance.entries.total <= _FEW_ENTRIES


class Newton:
    """The semismooth Newton method, as a `ContactSolver`.

    It caches the LU factors of its last Jacobian: in lasting contact they serve step after step.
    """

    def __init__(self, tolerance: float | None, max_iterations: int | None) -> None:
        self._tolerance = max(tolerance or TOLERANCE, 1e-14)
        self._stalled_tolerance = self._tolerance if tolerance else _STALLED_TOLERANCE
        self._max_iterations = max_iterations or MAX_ITERATIONS
        self._jacobian: _Jacobian | None = None

    def destroy(self) -> None:
        if self._jacobian is not None:
            self._jacobian.free()

    def solve(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        """Collective. Return the tractions (constraints, components) and the iteration count."""
        compliance = problem.compliance
        ranges = compliance.ranges
        if ranges.comm.size == 1 or not _is_small(compliance):
            return self._iterate(problem, cone, guess)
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

    def _newton_step(
        self, problem: ContactProblem, projected: Floats, derivative: Floats, constant: Floats
    ) -> Floats:
        """Collective. Return the tractions that solve the problem with a linearised projection."""
        compliance = problem.compliance
        if self._jacobian is None or self._jacobian.compliance is not compliance:
            self.destroy()
            self._jacobian = _Jacobian(compliance)
        self._jacobian.update(derivative)
        traction = projected
        # After a direct solve, a second pass is an iterative refinement that takes out the shift.
        for _ in range(2 if compliance.ranges.comm.size == 1 else 1):
            y = problem.gaps_and_slips(traction)
            residual = _linearised_residual(traction, y, compliance.stiffness, derivative, constant)
            traction = traction - self._jacobian.solve(residual).reshape(traction.shape)
        return traction
