"""Semismooth Newton for the contact problem of one step, safeguarded by Gauss-Seidel sweeps.

A Newton step on traction - project(traction - r y) = 0 solves for the present guess of the active
set: which points are open, which stick and which slip. In 2D it does so exactly. Such guesses can
cycle. When a guess recurs, projected Gauss-Seidel sweeps improve the best iterate, twice as many
each time. The projection and its derivative are the contact law's; see contact/projection.py.

The Jacobian is a band matrix, and its inverse decays as fast away from the diagonal. So where the
contact zone is long, each rank solves only for its owned range and an overlap. The residual is
always exact.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.contact.compliance import Csr
from tdbem_mpi.contact.laws import FrictionCone
from tdbem_mpi.contact.projection import (
    ContactProblem,
    gaps_and_slips,
    limit_shear,
    linearise_projection,
    local_stiffness,
    shear_bound,
)
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.parallel import Comm, gather

TOLERANCE = 1e-12  # the default, for the residual relative to the largest traction
MAX_ITERATIONS = 500  # the default
# Constraints can be redundant (element multipliers, or two walls with friction at a corner). This
# shift keeps the Jacobian regular. It leaves the residual, and so the solution, alone.
_SHIFT = 1e-8
# The rest were chosen by trial.
_OVERLAP = 2  # between the ranks' ranges, in half-widths of the band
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
    compliance: Csr,
    rows: Ints,
    free: Floats,
    traction: Floats,
    derivative: Floats,
    constant: Floats,
    rates: Floats,
) -> Floats:
    """Return some `rows` of traction - P(traction - rates y), with the linearised projection
    P(trial) = derivative trial + constant, and with y = free + compliance @ traction.
    """
    components = traction.shape[1]
    flat = traction.ravel()
    residual = np.empty(rows.size)
    for i, row in enumerate(rows):
        point, a = divmod(row, components)
        residual[i] = -constant[point, a]
        for b in range(components):
            residual[i] += ((a == b) - derivative[point, a, b]) * traction[point, b]
            if derivative[point, a, b]:
                y = free[point, b]
                other = components * point + b
                for k in range(compliance.starts[other], compliance.starts[other + 1]):
                    y += compliance.values[k] * flat[compliance.columns[k]]
                residual[i] += derivative[point, a, b] * rates[point] * y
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


class Newton:
    """The semismooth Newton method, as a `ContactSolver`.

    It caches the LU factors of its last Jacobian: in lasting contact they serve step after step.
    """

    def __init__(self, tolerance: float | None, max_iterations: int | None, comm: Comm) -> None:
        self._comm = comm
        self._tolerance = max(tolerance or TOLERANCE, 1e-14)
        self._max_iterations = max_iterations or MAX_ITERATIONS
        self._compliance = Csr(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        self._factored_for: bytes | None = None  # the projection's derivative behind the factors

    def solve(
        self, problem: ContactProblem, cone: FrictionCone, guess: Floats
    ) -> tuple[Floats, int]:
        """Collective. Return the tractions (constraints, components) and the iteration count."""
        compliance = problem.compliance
        free = problem.free
        if compliance is not self._compliance:
            self._set_up(compliance, *free.shape)
        rates = self._rates
        pressure_scale = -(rates * free[:, 0]).min()
        traction = guess
        best = guess
        least_error = np.inf
        active_sets: set[bytes] = set()
        stalled = 0
        sweeps = _FIRST_SWEEPS
        for iteration in range(self._max_iterations + 1):
            y = self._gaps_and_slips(free, traction)
            linearisation = linearise_projection(traction, y, rates, cone)
            projected, derivative, constant, states, error, largest = linearisation
            if error <= self._tolerance * max(pressure_scale, largest):
                return projected, iteration
            stalled += 1
            if error < least_error:
                best = traction
                least_error = error
                stalled = 0
            active_set = states.tobytes()
            # In 3D an active set leaves the direction of slip open, and may need several steps.
            slips_in_3d = free.shape[1] == 3 and derivative[:, 1, 2].any()
            cycling = active_set in active_sets and stalled > (_PATIENCE_3D if slips_in_3d else 0)
            if cycling or stalled > _PATIENCE or not np.isfinite(error):
                traction = cone.project(best)
                gauss_seidel(compliance, free, rates, cone, sweeps, traction)
                active_sets = set()
                least_error = np.inf
                sweeps = min(2 * sweeps, _MOST_SWEEPS)
                continue
            active_sets.add(active_set)
            traction = self._newton_step(free, projected, derivative, constant)
        raise SolverError(
            f"Newton's method for the contact tractions did not converge in {self._max_iterations}"
            " iterations. Raise method.max_iterations or method.tolerance, shorten time.step, or"
            " check that the body fits between its obstacles and supports."
        )

    def _set_up(self, compliance: Csr, count: int, components: int) -> None:
        """Take a new compliance of `count` constraints, and order its rows for a narrow band."""
        self._compliance = compliance
        self._factored_for = None
        self._rates = local_stiffness(compliance, components)
        self._order = np.arange(count * components)
        self._overlap = 0
        if count >= _FEW_CONSTRAINTS:
            matrix = sp.csr_matrix(compliance[::-1], (count * components,) * 2)
            order = reverse_cuthill_mckee(matrix[::components, ::components], symmetric_mode=True)
            first_rows = components * order[:, None].astype(np.int64)
            self._order = (first_rows + np.arange(components)).ravel()
            position = np.argsort(self._order)
            entries = matrix.tocoo()
            self._overlap = _OVERLAP * np.abs(position[entries.row] - position[entries.col]).max()

    def _worth_distributing(self, rows: int) -> bool:
        """Return whether splitting so many rows among the ranks is worth the communication."""
        return bool(self._overlap) and rows // self._comm.size + 3 * self._overlap < rows

    def _gaps_and_slips(self, free: Floats, traction: Floats) -> Floats:
        """Collective. Return y = free + compliance @ traction, as (constraints, components)."""
        comm = self._comm
        size = traction.size
        distributed = self._worth_distributing(size)
        owned = owned_range(size, comm.rank, comm.size) if distributed else slice(0, size)
        rows = np.arange(owned.start, owned.stop)
        y = gaps_and_slips(self._compliance, rows, free.ravel(), traction.ravel())
        if distributed:
            y = gather(y, size, comm)
        return y.reshape(traction.shape)

    def _factor(self, derivative: Floats) -> None:
        """Factor the Jacobian on the active rows, or on this rank's range of them with overlap."""
        comm = self._comm
        self._active_rows = self._order[derivative.any(axis=2).ravel()[self._order]]
        count = self._active_rows.size
        self._local_rows = self._active_rows
        self._owned: slice | None = None  # within the local rows; None if nothing is distributed
        if self._worth_distributing(count):
            owned = owned_range(count, comm.rank, comm.size)
            start = max(owned.start - self._overlap, 0)
            self._local_rows = self._active_rows[start : owned.stop + self._overlap]
            self._owned = slice(owned.start - start, owned.stop - start)
        if count:
            band, half = _banded_jacobian(
                self._compliance, self._local_rows, derivative, self._rates
            )
            factors, self._pivots, _ = lapack.dgbtrf(band.T, half, half, overwrite_ab=True)
            self._factors = factors, half, half

    def _newton_step(
        self, free: Floats, projected: Floats, derivative: Floats, constant: Floats
    ) -> Floats:
        """Collective. Return the tractions that solve the problem with a linearised projection."""
        fingerprint = derivative.tobytes()
        if fingerprint != self._factored_for:
            self._factor(derivative)
            self._factored_for = fingerprint
        traction = projected.copy()
        if not self._active_rows.size:
            return traction
        rates = self._rates
        for _ in range(2):  # the second pass is an iterative refinement that takes out the shift
            residual = _linearised_residual(
                self._compliance, self._local_rows, free, traction, derivative, constant, rates
            )
            change = lapack.dgbtrs(*self._factors, residual, self._pivots)[0]
            if self._owned is not None:
                change = gather(change[self._owned], self._active_rows.size, self._comm)
            traction.ravel()[self._active_rows] -= change
        return traction
