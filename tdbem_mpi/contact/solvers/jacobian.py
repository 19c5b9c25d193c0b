"""The linear system of one step of Newton's method for the contact tractions.

With the derivative P' of the projection, its matrix is the Jacobian I - P' (I - rates compliance).
A row is active unless P' vanishes there. There are three ways to solve with it:

    BandedJacobian   on one rank: LU factors of a band, so that separate zones cost in proportion
    GmresJacobian    PETSc's GMRES, preconditioned by those factors of each rank's diagonal block
    DenseJacobian    distributed LU factors, for a nearly full matrix that is too hard for GMRES
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.problem import ComplianceMatrix, Csr
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.parallel import Comm, gather
from tdbem_mpi.runtime.petsc import PETSc, managed

# Constraints can be redundant (element multipliers, or two walls with friction at a corner). This
# shift keeps the Jacobian regular. It leaves the residual, and so the solution, alone.
_SHIFT = 1e-8
# The rest were chosen by trial.
_FEW_CONSTRAINTS = 100  # with fewer, the band is as wide as the matrix in any order
_GMRES_TOLERANCE = 1e-7  # two Newton steps with the right active set then reach rounding
_GMRES_ITERATIONS = 80  # at most, without a restart; a step of a run needs 2 to 20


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
def linearised_residual(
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


def _band_order(block: Csr, components: int) -> Ints:
    """Return an order of the rows of a square matrix that gives it a narrow band."""
    size = block.starts.size - 1
    if size < _FEW_CONSTRAINTS * components:
        return np.arange(size)
    matrix = sp.csr_matrix(block[::-1], (size, size))
    order = reverse_cuthill_mckee(matrix[::components, ::components], symmetric_mode=True)
    first_rows = components * order[:, None].astype(np.int64)
    return np.asarray(first_rows + np.arange(components)).ravel()


class Jacobian(Protocol):
    """The Jacobian for one compliance matrix. The methods are collective."""

    compliance: ComplianceMatrix

    def update(self, derivative: Floats) -> None:
        """Take a new `derivative` (this rank's constraints, components, components)."""

    def solve(self, right: Floats) -> Floats:
        """Solve for this rank's rows. `right` is 0 outside the active rows."""


class BandedJacobian:
    """This rank's diagonal block of the `Jacobian`, which on one rank is all of it."""

    def __init__(self, compliance: ComplianceMatrix) -> None:
        self.compliance = compliance
        self._order = _band_order(compliance.diagonal_block, compliance.components)
        self._factored_for: bytes | None = None  # the derivative behind the factors

    def update(self, derivative: Floats) -> None:
        fingerprint = derivative.tobytes()
        if fingerprint == self._factored_for:
            return
        self._factored_for = fingerprint
        self._rows = self._order[derivative.any(axis=2).ravel()[self._order]]
        if self._rows.size:
            block = self.compliance.diagonal_block
            band, half = _banded_jacobian(block, self._rows, derivative, self.compliance.stiffness)
            factors, self._pivots, _ = lapack.dgbtrf(band.T, half, half, overwrite_ab=True)
            self._factors = factors, half, half

    def solve(self, right: Floats) -> Floats:
        solution = np.zeros(right.size)
        if self._rows.size:
            solution[self._rows] = lapack.dgbtrs(*self._factors, right[self._rows], self._pivots)[0]
        return solution


class GmresError(Exception):
    """GMRES has not converged. It is raised on all ranks."""


class GmresJacobian:
    """The distributed `Jacobian`, as the context of a PETSc shell matrix and its preconditioner."""

    def __init__(self, compliance: ComplianceMatrix, cleanup: ExitStack) -> None:
        self.compliance = compliance
        self._block = BandedJacobian(compliance)
        comm = compliance.ranges.comm
        shell = PETSc.Mat().createPython((compliance.sizes, compliance.sizes), self, comm=comm)
        managed(cleanup, shell).setUp()
        self._solution, self._right = (managed(cleanup, vector) for vector in shell.createVecs())
        self._ksp = ksp = managed(cleanup, PETSc.KSP().create(comm))
        ksp.setOperators(shell)
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setGMRESRestart(_GMRES_ITERATIONS)
        ksp.setTolerances(rtol=_GMRES_TOLERANCE, atol=0, max_it=_GMRES_ITERATIONS)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(self)

    def update(self, derivative: Floats) -> None:
        self._derivative = derivative
        self._block.update(derivative)

    def solve(self, right: Floats) -> Floats:
        self._right.array_w[:] = right
        self._ksp.solve(self._right, self._solution)
        if self._ksp.getConvergedReason() < 0:
            raise GmresError
        return np.array(self._solution.array_r)

    def mult(self, _: Any, x: Any, out: Any) -> None:
        """Put the shifted Jacobian times the Vec x in `out`. The shell Mat calls this."""
        change = np.array(x.array_r).reshape(self._derivative.shape[:2])
        rates = self.compliance.stiffness
        y = self.compliance.multiply_add(change, change * (_SHIFT / rates[:, None]))
        out.array_w[:] = linearised_residual(change, y, rates, self._derivative, 0 * change)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """Put the preconditioned Vec `right` in `out`. PETSc's preconditioner calls this."""
        out.array_w[:] = self._block.solve(right.array_r)


class DenseFactors(Protocol):
    """A distributed dense matrix and its LU factors, such as `DenseLU` of bem/dense_lu.py."""

    owned: slice  # this rank's rows of a right-hand side

    def add(self, rows: Ints, columns: Ints, block: Floats) -> None: ...

    def factorise(self) -> None: ...

    def solve(self, right: Floats) -> Floats: ...


MakeDenseFactors = Callable[[int, Comm, ExitStack], DenseFactors]  # the first argument is the size


class DenseJacobian:
    """The distributed `Jacobian` as a dense matrix, of which each rank adds its own columns."""

    def __init__(
        self, compliance: ComplianceMatrix, make_factors: MakeDenseFactors, cleanup: ExitStack
    ) -> None:
        self.compliance = compliance
        self._make_factors = make_factors
        self._cleanup = cleanup.enter_context(ExitStack())  # for the present factors
        self._rows = np.arange(compliance.sizes[1])
        self._own = self._rows.reshape(-1, compliance.components)[compliance.ranges.owned].ravel()

    def update(self, derivative: Floats) -> None:
        compliance = self.compliance
        ranges = compliance.ranges
        count, components, _ = derivative.shape
        scaled = ranges.gather(derivative * compliance.stiffness[:, None, None])
        shape = ranges.total, components, self._own.size
        columns = scaled @ compliance.own_columns().toarray().reshape(shape)
        diagonal = columns[ranges.owned].reshape(count, components, count, components)
        each = np.arange(count)
        diagonal[each, :, each] += np.eye(components) - (1 - _SHIFT) * derivative
        self._cleanup.close()
        self._factors = self._make_factors(self._rows.size, ranges.comm, self._cleanup)
        self._factors.add(self._rows, self._own, columns.reshape(self._rows.size, self._own.size))
        self._factors.factorise()

    def solve(self, right: Floats) -> Floats:
        ranges = self.compliance.ranges
        whole = ranges.gather(right.reshape(-1, self.compliance.components)).reshape(-1, 1)
        solution = self._factors.solve(whole[self._factors.owned])
        return gather(solution, self._rows.size, ranges.comm)[self._own, 0]
