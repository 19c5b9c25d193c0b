"""Semismooth Newton for the contact problem of one step, safeguarded by Gauss-Seidel sweeps.

The residual, multipliers - project(multipliers - r y), is piecewise linear, so a Newton step solves
exactly for the current guess of open, sticking and slipping points. Such guesses can cycle. When
one returns, projected sweeps move the best iterate on, twice as many each time.

The Jacobian is a band whose inverse decays as fast as it does. So where the contact zone is long,
each rank solves only for its own piece and an overlap; the residual is always the exact one.
"""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.law import Law, stiffness
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.parallel import Comm, gather, share

TOLERANCE, MAX_ITERATIONS = 1e-12, 500
# Constraints can be redundant (element multipliers, two rough walls at a corner). This shift keeps
# the Jacobian regular; it leaves the residual, and so the solution, alone.
_SHIFT = 1e-8
_OVERLAP = 2  # in half-widths of the band
_PATIENCE = 12  # Newton steps without a better residual
Csr = tuple[NDArray[np.int32], NDArray[np.int32], Floats]


@kernel
def _band(csr: Csr, rows: Ints, place: Ints, factor: Floats, scale: Floats) -> tuple[Floats, int]:
    """The Jacobian of the closed equations `rows`, as LAPACK's band array transposed.

    Column j of the compliance goes to unknown place[j], if any, times factor[j].
    """
    starts, columns, values = csr
    half = 0
    for i, row in enumerate(rows):
        for k in range(starts[row], starts[row + 1]):
            if place[columns[k]] >= 0:
                half = max(half, abs(place[columns[k]] - i))
    band = np.zeros((rows.size, 3 * half + 1))
    for i, row in enumerate(rows):
        band[i, 2 * half] += _SHIFT
        for k in range(starts[row], starts[row + 1]):
            j = place[columns[k]]
            if j >= 0:
                band[j, 2 * half + i - j] += scale[i] * values[k] * factor[columns[k]]
    return band, half


@kernel
def _rows_of(csr: Csr, rows: Ints, free: Floats, x: Floats) -> Floats:
    """Some rows of free + compliance @ x."""
    starts, columns, values = csr
    y = free[rows]
    for i, row in enumerate(rows):
        for k in range(starts[row], starts[row + 1]):
            y[i] += values[k] * x[columns[k]]
    return y


@kernel
def _sweep(
    csr: Csr, free: Floats, scale: Floats, law: tuple[Floats, Floats, Bools], count: int, x: Floats
) -> None:
    """`count` projected Gauss-Seidel sweeps over the flat multipliers `x`."""
    (starts, columns, values), (coulomb, tresca, movable) = csr, law
    width = x.size // scale.size
    for _ in range(count):
        for row in range(x.size):
            point, y = row // width, free[row]
            for k in range(starts[row], starts[row + 1]):
                y += values[k] * x[columns[k]]
            trial = x[row] - scale[point] * y
            if row % width == 0:
                x[row] = max(trial, 0.0) * movable[point]
            else:
                bound = coulomb[point] * x[row - 1] + tresca[point]
                x[row] = min(max(trial, -bound), bound)


def compile_kernels() -> None:
    csr, ones = (np.arange(2, dtype=np.int32), np.zeros(1, np.int32), np.ones(1)), np.ones(1)
    _band(csr, np.arange(1), np.arange(1), ones, ones)
    _rows_of(csr, np.arange(1), ones, ones)
    _sweep(csr, ones, ones, (ones, ones, ones > 0), 1, np.ones(1))


class Newton:
    """Keeps its last factorisation: in lasting contact the same one serves step after step."""

    def __init__(self, tolerance: float | None, max_iterations: int | None, comm: Comm) -> None:
        self._comm = comm
        self._tolerance = max(tolerance or TOLERANCE, 1e-14)
        self._max_iterations = max_iterations or MAX_ITERATIONS
        self._compliance: sp.csr_matrix | None = None
        self._factored: bytes | None = None

    def _prepare(self, compliance: sp.csr_matrix, width: int) -> None:
        self._compliance, self._factored = compliance, None
        self._csr = compliance.indptr, compliance.indices, compliance.data
        self._scale = stiffness(compliance, width)
        # Points lie along curves, so this order makes the Jacobian a narrow band.
        graph = compliance[::width, ::width] if width > 1 else compliance
        order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.int64)
        self._order = (width * order[:, None] + np.arange(width)).ravel()
        place, entries = np.argsort(self._order), compliance.tocoo()
        self._overlap = _OVERLAP * np.abs(place[entries.row] - place[entries.col]).max(initial=0)

    def _is_long(self, count: int) -> bool:
        """Whether sharing `count` unknowns among the ranks is worth a message."""
        return bool(self._overlap) and count // self._comm.size + 3 * self._overlap < count

    def _violation(self, free: Floats, x: Floats) -> Floats:
        comm, long = self._comm, self._is_long(x.size)
        own = share(x.size, comm.rank, comm.size) if long else slice(0, x.size)
        y = _rows_of(self._csr, np.arange(own.start, own.stop), free.ravel(), x.ravel())
        return (gather(y, x.size, comm) if long else y).reshape(x.shape)

    def _factor(self, solved: Bools, drag: Floats) -> None:
        self._rows = self._all_rows = self._order[solved.ravel()[self._order]]
        count, comm = self._rows.size, self._comm
        self._own: slice | None = None
        if self._is_long(count):
            own = share(count, comm.rank, comm.size)
            start = max(own.start - self._overlap, 0)
            self._rows = self._rows[start : own.stop + self._overlap]
            self._own = slice(own.start - start, own.stop - start)
        place, factor = np.full(solved.shape, -1), np.ones(solved.shape)
        place.ravel()[self._rows] = np.arange(self._rows.size)
        if solved.shape[1] == 2:  # a slipping shear follows its pressure
            place[:, 1] = np.where(drag != 0, place[:, 0], place[:, 1])
            factor[:, 1] = np.where(drag != 0, drag, 1)
        self._row_scale = self._scale[self._rows // solved.shape[1], 0]
        band, half = _band(self._csr, self._rows, place.ravel(), factor.ravel(), self._row_scale)
        factors, self._pivots, _ = lapack.dgbtrf(band.T, half, half, overwrite_ab=True)
        self._band = factors, half, half

    def _step(self, free: Floats, x: Floats, drag: Floats) -> Floats:
        for _ in range(2):  # the second pass takes out the shift
            residual = _rows_of(self._csr, self._rows, free.ravel(), x.ravel()) * self._row_scale
            found = lapack.dgbtrs(*self._band, residual, self._pivots)[0]
            if self._own is not None:
                found = gather(found[self._own], self._all_rows.size, self._comm)
            change = np.zeros(x.shape)
            change.ravel()[self._all_rows] = found
            change[:, -1] += drag * change[:, 0]
            x = x - change
        return x

    def __call__(
        self, compliance: sp.csr_matrix, free: Floats, law: Law, start: Floats
    ) -> tuple[Floats, int]:
        if compliance is not self._compliance:
            self._prepare(compliance, free.shape[1])
        free = np.ascontiguousarray(free)
        load = np.max(-self._scale[:, 0] * free[:, 0] * law.movable, initial=0)
        x, best, least = start, start, np.inf
        seen: set[bytes] = set()
        stalled, sweeps = 0, 10
        for iteration in range(self._max_iterations + 1):
            trial = x - self._scale * self._violation(free, x)
            projected = law.project(trial)
            error = np.abs(x - projected).max()
            if error <= self._tolerance * max(load, np.abs(projected).max()):
                return projected, iteration
            stalled += 1
            if error < least:
                best, least, stalled = x, error, 0
            solved, drag = projected > 0, np.zeros(len(x))
            side = np.zeros(len(x))
            if x.shape[1] == 2:
                bound = law.bound(projected[:, 0])
                solved[:, 1] = np.abs(trial[:, 1]) < bound
                side = np.sign(trial[:, 1]) * (~solved[:, 1] & (bound > 0))
                drag = side * law.coulomb
            guess = solved.tobytes() + (side + 0.0).tobytes()
            if (guess in seen and stalled) or stalled > _PATIENCE or not np.isfinite(error):
                x, terms = law.project(best), (law.coulomb, law.tresca, law.movable)
                _sweep(self._csr, free.ravel(), self._scale[:, 0], terms, sweeps, x.ravel())
                seen, least, sweeps = set(), np.inf, min(2 * sweeps, 2000)
                continue
            seen.add(guess)
            x = projected
            if solved.any():
                if guess != self._factored:
                    self._factor(solved, drag)
                    self._factored = guess
                x = self._step(free, x, drag)
        raise SolverError(
            f"Newton's method did not converge in {self._max_iterations} iterations. Raise"
            " method.max_iterations or method.tolerance, shorten time.step, or check that the"
            " obstacles and supports leave the body room."
        )
