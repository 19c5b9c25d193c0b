"""The tail of the plane kernels, which never quite reach their static limit.

A pivoted QR factorisation of sampled kernels gives a few functions of the lag that span them all.
Each is then fitted by exponentials.
"""

import math

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import MAX_STEPS
from tdbem_mpi.operators.plane.kernels import lag_kernels
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import MARGIN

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
    lags, weight = lags[order], weight[order]
    mixing = scipy.linalg.lapack.dtrtri(functions[:, :terms])[0].T * weight[:terms]

    spacing = 8.0 / -math.log(tolerance)
    rates = np.exp(np.arange(1.2, -math.log(MAX_STEPS) - 1.0, -spacing))
    exponentials = np.exp(-np.outer(lags - start, rates)) * weight[:, None]
    weights = scipy.linalg.lstsq(
        exponentials, functions.T, cond=1e-14, lapack_driver="gelsy", check_finite=False
    )[0]
    return Tail(start, rates, weights.T, lags[:terms], mixing)
