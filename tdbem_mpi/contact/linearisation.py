"""The kernels of Newton's method: the projection with its derivative, the Jacobian, and sweeps."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.compliance import Csr
from tdbem_mpi.contact.law import Law, limit_shear, shear_of
from tdbem_mpi.runtime.compiled import inner, kernel

# Constraints can be redundant (element multipliers, two rough walls at a corner). This shift keeps
# the Jacobian regular; it leaves the residual, and so the solution, alone.
_SHIFT = 1e-8


@inner
def _bound(law: Law, i: int, trial: Floats, scale: float) -> tuple[float, float, float]:
    """Point i's bound on the shear, and its derivatives by the trial's pressure and shear.

    A point slips by (shear - bound) / scale, so a bound that weakens follows from the trial alone.
    """
    pressure, shear = max(trial[0], 0.0), shear_of(trial)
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
    projected, constant = np.empty(x.shape), np.empty(x.shape)
    slope = np.zeros((points, width, width))
    states, error, largest = np.empty(points, np.int64), 0.0, 0.0
    for i in range(points):
        p = projected[i]
        for a in range(width):
            p[a] = x[i, a] - scale[i] * y[i, a]
        slope[i, 0, 0], size = p[0] > 0, shear_of(p)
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
    width, (starts, columns, values) = slope.shape[1], compliance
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
            factor, other = slope[point, a, b], width * point + b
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
    (slope, constant, scale), width, flat = model, x.shape[1], x.ravel()
    out = np.empty(rows.size)
    for i, row in enumerate(rows):
        point, a = divmod(row, width)
        out[i] = -constant[point, a]
        for b in range(width):
            out[i] += ((a == b) - slope[point, a, b]) * x[point, b]
            if slope[point, a, b]:
                y, other = free[point, b], width * point + b
                for k in range(compliance.starts[other], compliance.starts[other + 1]):
                    y += compliance.values[k] * flat[compliance.columns[k]]
                out[i] += slope[point, a, b] * scale[point] * y
    return out


@kernel
def sweep(compliance: Csr, free: Floats, scale: Floats, law: Law, count: int, x: Floats) -> None:
    """`count` projected Gauss-Seidel sweeps over the multipliers `x`."""
    (points, width), flat = x.shape, x.ravel()
    for _ in range(count):
        for point in range(points):
            for a in range(width):
                y, row = free[point, a], width * point + a
                for k in range(compliance.starts[row], compliance.starts[row + 1]):
                    y += compliance.values[k] * flat[compliance.columns[k]]
                x[point, a] -= scale[point] * y
                x[point, 0] = max(x[point, 0], 0.0)
            limit_shear(x[point], _bound(law, point, x[point], scale[point])[0])
