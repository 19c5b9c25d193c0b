"""Semismooth Newton for the contact problem of one step, safeguarded by Gauss-Seidel sweeps.

A Newton step on multipliers - project(multipliers - r y) solves for the current guess of open,
sticking and slipping points; in two dimensions exactly. Such guesses can cycle. When one returns,
projected sweeps move the best iterate on, twice as many each time.

The Jacobian is a band whose inverse decays as fast as it does. So where the contact zone is long,
each rank solves only for its own piece and an overlap; the residual is always the exact one.

The kernels of Newton's method: the projection with its derivative, the Jacobian, and sweeps.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.contact.constraints import Csr
from tdbem_mpi.contact.laws import Law, limit_shear, rows_of, shear_of, stiffness
from tdbem_mpi.errors import SolverError
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.parallel import Comm, gather

# Constraints can be redundant (element multipliers, two rough walls at a corner). This shift keeps
# the Jacobian regular; it leaves the residual, and so the solution, alone.
_SHIFT = 1e-8


@inner
def _bound(law: Law, i: int, trial: Floats, scale: float) -> tuple[float, float, float]:
    """Point i's bound on the shear, and its derivatives by the trial's pressure and shear.

    A point slips by (shear - bound) / scale, so a bound that weakens follows from the trial alone.
    """
    pressure = max(trial[0], 0.0)
    shear = shear_of(trial)
    bound = law.coulomb[i] * pressure + law.tresca[i]
    if shear <= bound or not law.drop.size or not law.drop[i] * pressure:
        return bound, law.coulomb[i], 0.0
    gain = law.drop[i] * pressure / scale
    bound = (bound - gain * shear) / (1 - gain)
    if gain < 1 and bound > law.floor[i] * pressure:
        return bound, bound / (pressure * (1 - gain)), -gain / (1 - gain)
    return law.floor[i] * pressure, law.floor[i], 0.0


@kernel
def linearise(
    x: Floats, y: Floats, scale: Floats, law: Law
) -> tuple[Floats, Floats, Floats, Ints, float, float]:
    """For the trial x - scale y: its projection P, the derivative P' (points, width, width), and
    P - P' trial. Then a code for each point's state, and the largest entries of x - P and of P.
    """
    points, width = x.shape
    projected = np.empty(x.shape)
    constant = np.empty(x.shape)
    slope = np.zeros((points, width, width))
    states = np.empty(points, np.int64)
    error = 0.0
    largest = 0.0
    for i in range(points):
        p = projected[i]
        for a in range(width):
            p[a] = x[i, a] - scale[i] * y[i, a]
        slope[i, 0, 0] = p[0] > 0
        size = shear_of(p)
        bound, by_pressure, by_shear = _bound(law, i, p, scale[i])
        p[0] = max(p[0], 0.0)
        limit_shear(p, bound)
        states[i] = (p[0] > 0) + 2 * (by_shear < 0)
        for a in range(1, width if bound > 0 else 0):
            if size < bound:
                slope[i, a, a] = 1.0
                continue
            states[i] += (1 if p[a] > 0 else 2) << (2 * a)
            slope[i, a, 0] = slope[i, 0, 0] * by_pressure * (p[a] / bound)
            for b in range(1, width):  # the shear may turn, but not grow
                along = (p[a] / bound) * (p[b] / bound)
                slope[i, a, b] = bound / size * ((a == b) - along) + by_shear * along
        for a in range(width):
            constant[i, a] = p[a]
            for b in range(width):
                constant[i, a] -= slope[i, a, b] * (x[i, b] - scale[i] * y[i, b])
            difference = abs(x[i, a] - p[a]) + 0 * y[i, a]  # not finite if y is not
            error = difference if not difference <= error else error
            largest = max(largest, abs(p[a]))
    return projected, slope, constant, states, error, largest


@kernel
def band(compliance: Csr, rows: Ints, slope: Floats, scale: Floats) -> tuple[Floats, int]:
    """The Jacobian I - P' (I - scale compliance) on some `rows`, as LAPACK's band transposed."""
    width = slope.shape[1]
    starts, columns, values = compliance
    place = np.full(starts.size - 1, -1)
    for i, row in enumerate(rows):
        place[row] = i
    half = width - 1
    for i, row in enumerate(rows):
        first = row - row % width
        for k in range(starts[first], starts[first + width]):
            if place[columns[k]] >= 0:
                half = max(half, abs(place[columns[k]] - i))
    out = np.zeros((rows.size, 3 * half + 1))
    for i, row in enumerate(rows):
        point, a = divmod(row, width)
        out[i, 2 * half] += 1
        for b in range(width):
            factor = slope[point, a, b]
            other = width * point + b
            if factor and place[other] >= 0:
                out[place[other], 2 * half + i - place[other]] -= factor * (1 - _SHIFT)
            for k in range(starts[other], starts[other + 1] if factor else 0):
                j = place[columns[k]]
                if j >= 0:
                    out[j, 2 * half + i - j] += factor * scale[point] * values[k]
    return out, half


@kernel
def residual(
    compliance: Csr, rows: Ints, free: Floats, x: Floats, model: tuple[Floats, Floats, Floats]
) -> Floats:
    """Some rows of x - P(x - scale y), for the linear `model` of P: slope, constant and scale."""
    slope, constant, scale = model
    width = x.shape[1]
    flat = x.ravel()
    out = np.empty(rows.size)
    for i, row in enumerate(rows):
        point, a = divmod(row, width)
        out[i] = -constant[point, a]
        for b in range(width):
            out[i] += ((a == b) - slope[point, a, b]) * x[point, b]
            if slope[point, a, b]:
                y = free[point, b]
                other = width * point + b
                for k in range(compliance.starts[other], compliance.starts[other + 1]):
                    y += compliance.values[k] * flat[compliance.columns[k]]
                out[i] += slope[point, a, b] * scale[point] * y
    return out


@kernel
def sweep(compliance: Csr, free: Floats, scale: Floats, law: Law, count: int, x: Floats) -> None:
    """`count` projected Gauss-Seidel sweeps over the multipliers `x`."""
    points, width = x.shape
    flat = x.ravel()
    for _ in range(count):
        for point in range(points):
            for a in range(width):
                y = free[point, a]
                row = width * point + a
                for k in range(compliance.starts[row], compliance.starts[row + 1]):
                    y += compliance.values[k] * flat[compliance.columns[k]]
                x[point, a] -= scale[point] * y
                x[point, 0] = max(x[point, 0], 0.0)
            limit_shear(x[point], _bound(law, point, x[point], scale[point])[0])


TOLERANCE = 1e-12
MAX_ITERATIONS = 500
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
        self._compliance = compliance
        self._factored = None
        self._scale = stiffness(compliance, width)
        self._order = np.arange(points * width)
        self._overlap = 0
        if points >= _SMALL:  # this order makes the Jacobian a narrow band
            matrix = sp.csr_matrix(compliance[::-1], (points * width,) * 2)
            order = reverse_cuthill_mckee(matrix[::width, ::width], symmetric_mode=True)
            self._order = (width * order[:, None].astype(np.int64) + np.arange(width)).ravel()
            place = np.argsort(self._order)
            entries = matrix.tocoo()
            self._overlap = _OVERLAP * np.abs(place[entries.row] - place[entries.col]).max()

    def _is_long(self, count: int) -> bool:
        """Whether sharing `count` unknowns among the ranks is worth a message."""
        return bool(self._overlap) and count // self._comm.size + 3 * self._overlap < count

    def _violation(self, free: Floats, x: Floats) -> Floats:
        comm = self._comm
        long = self._is_long(x.size)
        own = owned_range(x.size, comm.rank, comm.size) if long else slice(0, x.size)
        y = rows_of(self._compliance, np.arange(own.start, own.stop), free.ravel(), x.ravel())
        return (gather(y, x.size, comm) if long else y).reshape(x.shape)

    def _factor(self, slope: Floats) -> None:
        self._rows = self._all_rows = self._order[slope.any(axis=2).ravel()[self._order]]
        count = self._rows.size
        comm = self._comm
        self._own: slice | None = None
        if self._is_long(count):
            own = owned_range(count, comm.rank, comm.size)
            start = max(own.start - self._overlap, 0)
            self._rows = self._rows[start : own.stop + self._overlap]
            self._own = slice(own.start - start, own.stop - start)
        if count:
            jacobian, half = band(self._compliance, self._rows, slope, self._scale)
            factors, self._pivots, _ = lapack.dgbtrf(jacobian.T, half, half, overwrite_ab=True)
            self._band = factors, half, half

    def _step(self, free: Floats, x: Floats, slope: Floats, constant: Floats) -> Floats:
        model = (slope, constant, self._scale)
        x = x.copy()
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
        x = start
        best = start
        least = np.inf
        seen: set[bytes] = set()
        stalled = 0
        sweeps = 10
        for iteration in range(self._max_iterations + 1):
            y = self._violation(free, x)
            projected, slope, constant, states, error, largest = linearise(x, y, self._scale, law)
            if error <= self._tolerance * max(load, largest):
                return projected, iteration
            stalled += 1
            if error < least:
                best = x
                least = error
                stalled = 0
            guess = states.tobytes()
            # On the round cone a guess leaves the ways of slip open, and may need several steps.
            turning = free.shape[1] == 3 and slope[:, 1, 2].any()
            cycling = guess in seen and stalled > _TURNS * turning
            if cycling or stalled > _PATIENCE or not np.isfinite(error):
                x = law.project(best)
                sweep(compliance, free, self._scale, law, sweeps, x)
                seen = set()
                least = np.inf
                sweeps = min(2 * sweeps, 2000)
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
