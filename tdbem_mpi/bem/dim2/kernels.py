"""The fundamental solution of plane elastodynamics, integrated analytically in time.

Units make the density, the P speed and the time step 1, so only `cs` remains. For a wave speed c,
R = cT, q = sqrt(R^2 - r^2) and L = log((R + q)/r). The k-fold time integral of the solution is

    G[k] = a_k I + b_k (2 e e^T - I),
    a_k = (f_k^P + f_k^S / cs^(k+1)) / (4 pi),    b_k = (d_k^P - d_k^S / cs^(k+1)) / (4 pi).

Twelve radial functions make up V, K and W. They are grouped by the geometric factor they carry:

    0..4    a_1, a_2, a_3, and -f_1/(2 pi) for P and S          1
    5..7    b_1, b_2, b_3                                       2 e e^T - I
    8..11   r e_k / (2 pi c^(k-1)) for 2P, 2S, 3P and 3S        e / r,  where e_k = -df_k/dr

The tail of the plane kernels, which never quite reach their static limit.

A pivoted QR factorisation of sampled kernels gives a few functions of the lag that span them all.
Each is then fitted by exponentials.

The static V, K and W of the plane, from Kelvin's solution.

They have the regularised forms of forms.py. At late times the kernels of V and K tend to those
that W has for ever, so the static column of a tail gives all three.
"""

import math

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.history.tiling import MARGIN
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import MAX_STEPS
from tdbem_mpi.runtime.compiled import inlined, inner, kernel
from tdbem_mpi.runtime.lanes import WIDTH, Lanes, add_to, greatest, load, log, sqrt, store
from tdbem_mpi.runtime.simd import Stack, shifted, stack

KERNELS = 12
A1, A2, A3, FP, FS, B1, B2, B3, EP2, ES2, EP3, ES3 = range(KERNELS)
# This many steps behind the S front, three points integrate against the hat function to 1e-11.
_LATE = 32
_CHEAP = 128  # up to here, consecutive lags share their terms and lose only four digits
_HAT_POINT = math.sqrt(2 / 5)
_HAT_WEIGHT = 5 / 24

Wave = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]  # or floats, as r is


@inlined
def integrated(r: Lanes, reach: float, behind_both: bool) -> Wave:
    """f_1..3, d_1..3, r e_2 and r e_3 of one wave.

    Behind both fronts the 1/r^2 parts of d_k cancel between the waves, and are left out.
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
def curvature(r: Lanes, reach: float) -> Wave:
    """The second R-derivative of `integrated` behind both fronts."""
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
def _add_waves(p: Wave, s: Wave, cs: float, weight_p: float, weight_s: float, out: Stack) -> None:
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
def _late_lag(r: Lanes, lag: int, cs: float, out: Stack) -> None:
    """Integrate X'' against the hat function."""
    for k in range(KERNELS):
        store(out, k, 0.0 * r)
    for side in range(-1, 2):
        t = lag + side * _HAT_POINT
        w = _HAT_WEIGHT if side else 1 - 2 * _HAT_WEIGHT
        _add_waves(curvature(r, t), curvature(r, cs * t), cs, w, w * cs * cs, out)


@inlined
def _early_lag(r: Lanes, lag: int, cs: float, first: int, recent: Stack, out: Stack) -> None:
    """Take the difference. `recent` keeps X at the time T in its matrix T % 3. It lacks the times
    from `first` on.
    """
    for time in range(first, lag + 2):
        values = shifted(recent, time % 3 * recent.next)
        both = greatest(r) < cs * time
        for k in range(KERNELS):
            store(values, k, 0.0 * r)
        p = integrated(r, 1.0 * time, both)
        s = integrated(r, cs * time, both)
        _add_waves(p, s, cs, 1.0, 1.0, values)
    before = (lag - 1) % 3 * KERNELS
    now = lag % 3 * KERNELS
    after = (lag + 1) % 3 * KERNELS
    for k in range(KERNELS):
        change = load(recent, after + k) - 2.0 * load(recent, now + k)
        store(out, k, change + load(recent, before + k))


@inner
def _eight_radii(r: Lanes, lags: Ints, cs: float, recent: Stack, out: Stack) -> None:
    """`out` has a matrix for each lag."""
    farthest = greatest(r)
    newest = -2  # the last time in `recent`; there is none yet
    for j in range(lags.size):
        lag = lags[j]
        values = shifted(out, j * out.next)
        in_a_row = j > 0 and lags[j - 1] == lag - 1 and lag < _CHEAP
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
    room = np.empty((3 + lags.size, KERNELS, WIDTH))
    recent = stack(room, 0, WIDTH, KERNELS * WIDTH)
    found = room[3:]
    for cell in range(cells):
        for first in range(0, points, WIDTH):
            for lane in range(WIDTH):
                r[lane] = radii[cell, min(first + lane, points - 1)]
            by_lag = shifted(recent, 3 * recent.next)
            _eight_radii(load(stack(r, 0, WIDTH, 0), 0), lags, cs, recent, by_lag)
            for k, lane in np.ndindex(KERNELS, min(WIDTH, points - first)):
                for j in range(lags.size):
                    out[cell, k, first + lane, j] = found[j, k, lane]
    return out


_FOR_EVER = 10**12
_OF_DERIVATIVES = [1, 2]  # a_2 and a_3
_MOST_WEIGHT = 1e3  # more would lift the rounding errors of late lags above the tolerance


def _late_kernels(radii: Floats, lags: Ints, cs: float) -> tuple[Floats, Floats]:
    """The static kernels, and what the `lags` add to them, both shaped as by `lag_kernels`.

    a_2 and a_3 meet the derivative of a hat function, whose integral is zero. So they lose their
    value at one radius, without which a_3 would grow for ever.
    """
    radii = np.vstack([radii, np.full(radii.shape[1], cs / 2)])
    values = lag_kernels(radii, np.append(lags, _FOR_EVER), cs)
    values[:-1, _OF_DERIVATIVES] -= values[-1:, _OF_DERIVATIVES]
    static = values[:-1, ..., -1:]
    return static, values[:-1, ..., :-1] - static


def tail_kernels(radii: Floats, tail: Tail, cs: float) -> Floats:
    """The kernels of the tail's matrices at `radii` (cells, points): (cells, 12, points, depth)."""
    static, decaying = _late_kernels(radii, tail.skeleton, cs)
    return np.concatenate([static, decaying @ tail.mixing.T], axis=3)


def expected_terms(start: Ints | int, tolerance: float) -> Floats:
    """About how many terms `fit_tail` returns; for planning."""
    return -math.log10(tolerance) * (0.8 + 0.24 * np.log(start))


def fit_tail(start: int, cs: float, tolerance: float) -> Tail:
    """Fit every kernel, for lags `start` to MAX_STEPS, to `tolerance` times its largest value.

    Errors add up over the lags, so the fit also holds them to fall as 1/lag.
    """
    count = round(7 * math.log(MAX_STEPS))
    lags = (
        start
        - 4
        + np.unique(np.r_[4:12, np.geomspace(4, MAX_STEPS + 4, count).round().astype(np.int64)])
    )
    farthest = cs * (start - MARGIN)
    crowded = cs * (start - np.geomspace(MARGIN, start, 12)[:-1])  # toward the last front
    radii = np.r_[crowded, farthest * np.array([0.1, 0.02])]
    weight = np.minimum(lags / start, min(_MOST_WEIGHT, 1e11 * tolerance))
    samples = _late_kernels(radii[:, None], lags, cs)[1][:, :, 0] * weight
    samples = (samples / np.abs(samples).max(axis=(0, 2), keepdims=True)).reshape(-1, lags.size)

    triangle, order = scipy.linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
    terms = int(np.count_nonzero(np.abs(triangle.diagonal()) > tolerance))
    # With a unit diagonal the functions are of size 1, and the matrices show what each is worth.
    functions = triangle[:terms] / triangle.diagonal()[:terms, None]
    lags = lags[order]
    weight = weight[order]
    mixing = scipy.linalg.lapack.dtrtri(functions[:, :terms])[0].T * weight[:terms]

    spacing = 8.0 / -math.log(tolerance)
    rates = np.exp(np.arange(1.2, -math.log(MAX_STEPS) - 1.0, -spacing))
    exponentials = np.exp(-np.outer(lags - start, rates)) * weight[:, None]
    weights = scipy.linalg.lstsq(
        exponentials, functions.T, cond=1e-14, lapack_driver="gelsy", check_finite=False
    )[0]
    return Tail(start, rates, weights.T, lags[:terms], mixing)


_LIMITS = {A3: [A1, A2, A3], B3: [B1, B2, B3], EP3: [EP2, EP3], ES3: [ES2, ES3]}


def datum_distance(mesh: Mesh) -> float:
    """R in the log(R / r) of Kelvin's solution: the diagonal of the mesh's box.

    V is then positive definite. A bounded body does not feel R. In an unbounded one, a net force
    moves nothing at about this distance.
    """
    return float(np.linalg.norm(np.ptp(mesh.points, axis=0)))


def keep_static(table: Floats) -> None:
    """Put the static kernels in the place of lag 0, in a table (kernels, terms, columns) whose
    second column is a tail's limit.
    """
    static = table[:, :, 1].copy()
    table[:] = 0
    for limit, kernels in _LIMITS.items():
        table[kernels, :, 0] = static[limit]
