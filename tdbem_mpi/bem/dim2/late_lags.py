"""The late lags of the 2D kernels: their static limit, and the tail that decays toward it.

In 2D a wave leaves a wake behind its front, so the blocks never end. But long after the S front has
passed, a few functions of the lag span all kernels. A pivoted QR factorisation of sampled kernels
finds those functions, and each is fitted by exponentials, so that a recurrence can sum the tail.

The static V, K and W, those of Kelvin's solution, have the same regularised forms as the dynamic
ones. Their kernels are the limits of W's kernels at late times.
"""

import math

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim2.kernels import A1, A2, A3, B1, B2, B3, EP2, EP3, ES2, ES3, lag_kernels
from tdbem_mpi.bem.tail import TAIL_MARGIN, Tail
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.model.case import MAX_STEPS

_STATIC_LAG = 10**12  # stands for infinity
_AGAINST_DERIVATIVES = [A2, A3]  # the kernels that multiply the derivative of a hat function
# Each kernel of W, with the static kernels that equal its limit.
_LIMITS = {A3: [A1, A2, A3], B3: [B1, B2, B3], EP3: [EP2, EP3], ES3: [ES2, ES3]}
_MAX_WEIGHT = 1e3  # more would lift the rounding errors of late lags above the tolerance


def _late_kernels(radii: Floats, lags: Ints, cs: float) -> tuple[Floats, Floats]:
    """The static kernels at `radii`, and the kernels of the `lags` minus the static ones.

    Both are shaped as by `lag_kernels`. The kernels a_2 and a_3 multiply the derivative of a hat
    function, whose integral is zero, so a constant may be subtracted from them. We subtract their
    value at one radius; otherwise a_3 would grow without bound.
    """
    radii = np.vstack([radii, np.full(radii.shape[1], cs / 2)])
    values = lag_kernels(radii, np.append(lags, _STATIC_LAG), cs)
    values[:-1, _AGAINST_DERIVATIVES] -= values[-1:, _AGAINST_DERIVATIVES]
    static = values[:-1, ..., -1:]
    return static, values[:-1, ..., :-1] - static


def tail_kernels(radii: Floats, tail: Tail, cs: float) -> Floats:
    """The kernels of the tail's matrices at `radii` (cells, points): (cells, 12, points, depth)."""
    static, decaying = _late_kernels(radii, tail.skeleton, cs)
    return np.concatenate([static, decaying @ tail.mixing.T], axis=3)


def expected_terms(start: Ints | int, tolerance: float) -> Floats:
    """An estimate of how many terms `fit_tail` needs from the lag `start` on; fitted to trials."""
    return -math.log10(tolerance) * (0.8 + 0.24 * np.log(start))


def fit_tail(start: int, cs: float, tolerance: float) -> Tail:
    """Fit every kernel, for lags `start` to MAX_STEPS, to `tolerance` times its largest value.

    Errors add up over the lags, so the fit also requires them to decay as 1/lag.
    """
    count = round(7 * math.log(MAX_STEPS))
    spread = np.geomspace(4, MAX_STEPS + 4, count).round().astype(np.int64)
    lags = start - 4 + np.unique(np.r_[4:12, spread])  # the first eight, then ever farther apart
    farthest = cs * (start - TAIL_MARGIN)
    crowded = cs * (start - np.geomspace(TAIL_MARGIN, start, 12)[:-1])  # toward the last front
    radii = np.r_[crowded, farthest * np.array([0.1, 0.02])]
    weight = np.minimum(lags / start, min(_MAX_WEIGHT, 1e11 * tolerance))
    samples = _late_kernels(radii[:, None], lags, cs)[1][:, :, 0] * weight
    samples = (samples / np.abs(samples).max(axis=(0, 2), keepdims=True)).reshape(-1, lags.size)

    triangle, order = scipy.linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
    terms = int(np.count_nonzero(np.abs(triangle.diagonal()) > tolerance))
    # With a unit diagonal the functions are of size 1, so a matrix's norm is its term's size.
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


def datum_distance(mesh: Mesh) -> float:
    """The length R in the log(R / r) of Kelvin's 2D solution: the diagonal of the mesh's box.

    With it the static V is positive definite. The solution in a bounded body does not depend on R.
    In an unbounded body, the displacement due to a net force vanishes at about this distance.
    """
    return float(np.linalg.norm(np.ptp(mesh.points, axis=0)))


def use_static_kernels(table: Floats) -> None:
    """Overwrite lag 0 of a kernel table (kernels, terms, columns) with the static kernels.

    The table's second column must hold the limit of the kernels at late times.
    """
    static = table[:, :, 1].copy()
    table[:] = 0
    for limit, kernels in _LIMITS.items():
        table[kernels, :, 0] = static[limit]
