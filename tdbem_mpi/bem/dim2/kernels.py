"""The fundamental solution of 2D elastodynamics, integrated analytically in time.

Units make the density, the P speed and the time step 1, so only `cs` = cS / cP remains. For a wave
speed c at the time T, let R = cT, q = sqrt(R^2 - r^2) and L = log((R + q)/r). With e = (x - y)/r,
the k-fold time integral of the fundamental solution is

    G[k] = a_k I + b_k (2 e e^T - I),
    a_k = (f_k^P + f_k^S / cs^(k+1)) / (4 pi),    b_k = (d_k^P - d_k^S / cs^(k+1)) / (4 pi),

where f_1 = L and d_1 = R q / r^2, and f_k and d_k are the derivatives of f_(k+1) and d_(k+1) with
respect to R.

Twelve radial functions, the "kernels", make up V, K and W. They are grouped by the geometric factor
that multiplies them:

    A1 A2 A3 FP FS     a_1, a_2, a_3, and -f_1/(2 pi) for P and S          1
    B1 B2 B3           b_1, b_2, b_3                                       2 e e^T - I
    EP2 ES2 EP3 ES3    r e_k / (2 pi c^(k-1)), where e_k = -df_k/dr        e / r
"""

import math

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inlined, inner, kernel
from tdbem_mpi.runtime.lanes import WIDTH, Lanes, add_to, greatest, load, log, sqrt, store
from tdbem_mpi.runtime.simd import MatrixView, shifted, view_of

KERNELS = 12
A1, A2, A3, FP, FS, B1, B2, B3, EP2, ES2, EP3, ES3 = range(KERNELS)
# This many steps behind the S front, three points integrate against the hat function to 1e-11.
_LATE = 32
# Up to this lag, consecutive lags reuse the terms of their differences, and lose only four digits.
_LAST_DIFFERENCED = 128
# The outer points and weights of the three-point Gauss rule whose weight is the hat function.
_HAT_POINT = math.sqrt(2 / 5)
_HAT_WEIGHT = 5 / 24

WaveTerms = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]  # or floats, as r is


@inlined
def time_integrals(r: Lanes, reach: float, behind_both: bool) -> WaveTerms:
    """The radial terms of one wave in the fundamental solution, integrated 1 to 3 times in time.

    They are f_1, f_2, f_3, d_1, d_2, d_3, r e_2 and r e_3 of the module's docstring, for a front at
    R = `reach`. `behind_both` says that the P and the S front have both passed r. Then the 1/r^2
    parts of d_k cancel between the waves, and are left out.
    """
    if greatest(r) >= reach:
        zero = 0.0 * r
        return zero, zero, zero, zero, zero, zero, zero, zero
    q = sqrt((reach - r) * (reach + r))
    f1 = log((reach + q) / r)
    r2 = r * r
    rq = reach * q
    if behind_both:
        d1 = -reach / (reach + q)
        d2 = (reach * d1 - q) * (1 / 3)
        d3 = (2 * reach * reach * d1 - 5.0 * rq + 3.0 * r2 * f1) * (1 / 24)
    else:
        ratio = q / r2
        d1 = reach * ratio
        d2 = q * q * ratio * (1 / 3)
        d3 = (d1 * (2 * reach * reach - 5.0 * r2) + 3.0 * r2 * f1) * (1 / 24)
    f3 = (reach * reach / 2 + 0.25 * r2) * f1 - 0.75 * rq
    return f1, reach * f1 - q, f3, d1, d2, d3, q, 0.5 * (rq - r2 * f1)


@inlined
def second_derivatives(r: Lanes, reach: float) -> WaveTerms:
    """The second derivatives of the terms of `time_integrals` with respect to R = `reach`.

    R is the radius of the wave's front. Both the P and the S front must have passed r.
    """
    q = sqrt((reach - r) * (reach + r))
    total = reach + q
    over_q = 1.0 / q
    over_total = 1.0 / total
    negative = -1.0 * over_q * over_q * over_q  # -1/q^3
    ratio = r * r * over_total * over_total
    return (
        reach * negative,
        over_q,
        log(total / r),
        ratio * (total + q) * negative,
        ratio * over_q,
        -reach * over_total,
        r * r * negative,
        reach * over_q,
    )


@inlined
def _add_waves(
    p: WaveTerms, s: WaveTerms, cs: float, weight_p: float, weight_s: float, out: MatrixView
) -> None:
    """Add the weighted terms of the P and the S wave to the twelve kernels, the rows of `out`."""
    of_p = weight_p / (4 * math.pi)
    of_s = weight_s / (4 * math.pi)
    slow = 1 / cs
    s1 = of_s * slow * slow
    s2 = s1 * slow
    s3 = s1 * slow * slow
    add_to(out, A1, of_p * p[0] + s1 * s[0])
    add_to(out, A2, of_p * p[1] + s2 * s[1])
    add_to(out, A3, of_p * p[2] + s3 * s[2])
    add_to(out, FP, -2 * of_p * p[0])
    add_to(out, FS, -2 * of_s * s[0])
    add_to(out, B1, of_p * p[3] - s1 * s[3])
    add_to(out, B2, of_p * p[4] - s2 * s[4])
    add_to(out, B3, of_p * p[5] - s3 * s[5])
    add_to(out, EP2, 2 * of_p * p[6])
    add_to(out, ES2, 2 * of_s * slow * s[6])
    add_to(out, EP3, 2 * of_p * p[7])
    add_to(out, ES3, 2 * s1 * s[7])


@inlined
def _late_lag(r: Lanes, lag: int, cs: float, out: MatrixView) -> None:
    """The second difference in time of each kernel X, by integrating X'' against a hat function.

    Far behind the fronts this is free of the cancellation that the difference itself suffers.
    """
    for k in range(KERNELS):
        store(out, k, 0.0 * r)
    for side in range(-1, 2):
        t = lag + side * _HAT_POINT
        w = _HAT_WEIGHT if side else 1 - 2 * _HAT_WEIGHT
        _add_waves(second_derivatives(r, t), second_derivatives(r, cs * t), cs, w, w * cs * cs, out)


@inlined
def _early_lag(
    r: Lanes, lag: int, cs: float, first: int, recent: MatrixView, out: MatrixView
) -> None:
    """The second difference X(lag + 1) - 2 X(lag) + X(lag - 1) of each kernel X, taken directly.

    `recent` caches X at three times: X(T) is its matrix T % 3. The times from `first` to lag + 1
    are not yet there, and are computed here.
    """
    for time in range(first, lag + 2):
        values = shifted(recent, time % 3 * recent.next)
        both = greatest(r) < cs * time
        for k in range(KERNELS):
            store(values, k, 0.0 * r)
        p = time_integrals(r, 1.0 * time, both)
        s = time_integrals(r, cs * time, both)
        _add_waves(p, s, cs, 1.0, 1.0, values)
    before = (lag - 1) % 3 * KERNELS
    now = lag % 3 * KERNELS
    after = (lag + 1) % 3 * KERNELS
    for k in range(KERNELS):
        change = load(recent, after + k) - 2.0 * load(recent, now + k)
        store(out, k, change + load(recent, before + k))


@inner
def _eight_radii(r: Lanes, lags: Ints, cs: float, recent: MatrixView, out: MatrixView) -> None:
    """Write the kernels' second differences in time at eight radii to `out`, a matrix per lag.

    `recent` is the work array of `_early_lag`.
    """
    farthest = greatest(r)
    newest = -2  # the last time in `recent`; there is none yet
    for j in range(lags.size):
        lag = lags[j]
        values = shifted(out, j * out.next)
        in_a_row = j > 0 and lags[j - 1] == lag - 1 and lag < _LAST_DIFFERENCED
        if lag > farthest / cs + _LATE and not in_a_row:
            _late_lag(r, lag, cs, values)
        else:
            first = newest + 1 if lag - 1 <= newest <= lag + 1 else lag - 1
            _early_lag(r, lag, cs, first, recent, values)
            newest = lag + 1


@kernel
def lag_kernels(radii: Floats, lags: Ints, cs: float) -> Floats:
    """X(l + 1) - 2 X(l) + X(l - 1) for the twelve kernels X: (cells, 12, points, lags).

    No front may pass between the `radii` (cells, points) of one cell. The difference loses digits
    as l^2, so late lags integrate X'' instead.
    """
    cells, points = radii.shape
    out = np.empty((cells, KERNELS, points, lags.size))
    r = np.empty(WIDTH)
    work = np.empty((3 + lags.size, KERNELS, WIDTH))
    recent = view_of(work, 0, WIDTH, KERNELS * WIDTH)
    found = work[3:]
    for cell in range(cells):
        for first in range(0, points, WIDTH):
            for lane in range(WIDTH):
                r[lane] = radii[cell, min(first + lane, points - 1)]
            by_lag = shifted(recent, 3 * recent.next)
            _eight_radii(load(view_of(r, 0, WIDTH, 0), 0), lags, cs, recent, by_lag)
            for k, lane in np.ndindex(KERNELS, min(WIDTH, points - first)):
                for j in range(lags.size):
                    out[cell, k, first + lane, j] = found[j, k, lane]
    return out
