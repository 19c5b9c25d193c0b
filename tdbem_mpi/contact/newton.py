"""Semismooth Newton for the contact problem of one step, safeguarded by Gauss-Seidel sweeps.

A Newton step on multipliers - project(multipliers - r y) solves for the current guess of open,
sticking and slipping points; in two dimensions exactly. Such guesses can cycle. When one returns,
projected sweeps move the best iterate on, twice as many each time.

The Jacobian is a band whose inverse decays as fast as it does. So where the contact zone is long,
each rank solves only for its own piece and an overlap; the residual is always the exact one.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tdbem_mpi.arrays import Floats
from tdbem_mpi.contact.compliance import Csr
from tdbem_mpi.contact.law import Law, rows_of, stiffness
from tdbem_mpi.contact.linearisation import band, linearise, residual, sweep
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.parallel import Comm, gather
from tdbem_mpi.runtime.shares import share

TOLERANCE, MAX_ITERATIONS = 1e-12, 500
_OVERLAP = 2  # in half-widths of the band
_PATIENCE = 12  # Newton steps without a better residual
_TURNS = 4  # the same, for a guess that returns while the slip is still turning
_SMALL = 100  # points; with fewer, the band is as wide as the matrix


class Newton:
    """Keeps its last factorisation: in lasting contact the same one serves step after step."""

    def __init__(self, tolerance: float | None, max_iterations: int | None, comm: Comm) -> None:
        self._comm = comm
        self._tolerance = max(tolerance or TOLERANCE, 1e-14)
        self._max_iterations = max_iterations or MAX_ITERATIONS
        self._compliance = Csr(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        self._factored: bytes | None = None

    def _prepare(self, compliance: Csr, points: int, width: int) -> None:
        self._compliance, self._factored = compliance, None
        self._scale = stiffness(compliance, width)
        self._order, self._overlap = np.arange(points * width), 0
        if points >= _SMALL:  # this order makes the Jacobian a narrow band
            matrix = sp.csr_matrix(compliance[::-1], (points * width,) * 2)
            order = reverse_cuthill_mckee(matrix[::width, ::width], symmetric_mode=True)
            self._order = (width * order[:, None].astype(np.int64) + np.arange(width)).ravel()
            place, entries = np.argsort(self._order), matrix.tocoo()
            self._overlap = _OVERLAP * np.abs(place[entries.row] - place[entries.col]).max()

    def _is_long(self, count: int) -> bool:
        """Whether sharing `count` unknowns among the ranks is worth a message."""
        return bool(self._overlap) and count // self._comm.size + 3 * self._overlap < count

    def _violation(self, free: Floats, x: Floats) -> Floats:
        comm, long = self._comm, self._is_long(x.size)
        own = share(x.size, comm.rank, comm.size) if long else slice(0, x.size)
        y = rows_of(self._compliance, np.arange(own.start, own.stop), free.ravel(), x.ravel())
        return (gather(y, x.size, comm) if long else y).reshape(x.shape)

    def _factor(self, slope: Floats) -> None:
        self._rows = self._all_rows = self._order[slope.any(axis=2).ravel()[self._order]]
        count, comm = self._rows.size, self._comm
        self._own: slice | None = None
        if self._is_long(count):
            own = share(count, comm.rank, comm.size)
            start = max(own.start - self._overlap, 0)
            self._rows = self._rows[start : own.stop + self._overlap]
            self._own = slice(own.start - start, own.stop - start)
        if count:
            jacobian, half = band(self._compliance, self._rows, slope, self._scale)
            factors, self._pivots, _ = lapack.dgbtrf(jacobian.T, half, half, overwrite_ab=True)
            self._band = factors, half, half

    def _step(self, free: Floats, x: Floats, slope: Floats, constant: Floats) -> Floats:
        model, x = (slope, constant, self._scale), x.copy()
        for _ in range(2 if self._all_rows.size else 0):  # the second pass takes out the shift
            right = residual(self._compliance, self._rows, free, x, model)
            found = lapack.dgbtrs(*self._band, right, self._pivots)[0]
            if self._own is not None:
                found = gather(found[self._own], self._all_rows.size, self._comm)
            x.ravel()[self._all_rows] -= found
        return x

    def __call__(
        self, compliance: Csr, free: Floats, law: Law, start: Floats
    ) -> tuple[Floats, int]:
        if compliance is not self._compliance:
            self._prepare(compliance, *free.shape)
        load = -(self._scale * free[:, 0]).min()
        x, best, least = start, start, np.inf
        seen: set[bytes] = set()
        stalled, sweeps = 0, 10
        for iteration in range(self._max_iterations + 1):
            y = self._violation(free, x)
            projected, slope, constant, states, error, largest = linearise(x, y, self._scale, law)
            if error <= self._tolerance * max(load, largest):
                return projected, iteration
            stalled += 1
            if error < least:
                best, least, stalled = x, error, 0
            guess = states.tobytes()
            # On the round cone a guess leaves the ways of slip open, and may need several steps.
            turning = free.shape[1] == 3 and slope[:, 1, 2].any()
            cycling = guess in seen and stalled > _TURNS * turning
            if cycling or stalled > _PATIENCE or not np.isfinite(error):
                x = law.project(best)
                sweep(compliance, free, self._scale, law, sweeps, x)
                seen, least, sweeps = set(), np.inf, min(2 * sweeps, 2000)
                continue
            seen.add(guess)
            if (jacobian := slope.tobytes()) != self._factored:
                self._factor(slope)
                self._factored = jacobian
            x = self._step(free, projected, slope, constant)
        raise SolverError(
            f"Newton's method did not converge in {self._max_iterations} iterations. Raise"
            " method.max_iterations or method.tolerance, shorten time.step, or check that the"
            " obstacles and supports leave the body room."
        )
