"""All late lags in a few matrices.

Once the S front has passed, every kernel is smooth in the lag l. A pivoted QR factorisation of
sampled kernels gives a few functions with S(l) = sum_k C_k phi_k(l) for l >= start. Each phi_k is
then fitted by exponentials, so that its convolution with the history is a recurrence.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import MAX_STEPS
from tdbem_mpi.operators.plane.kernels import lag_kernels

MARGIN = 3  # lags between the last S front and the start of the tail


@dataclass(frozen=True, eq=False)
class Tail:
    """C = mixing @ S(skeleton), and phi_k(l) = sum_j weights[k, j] exp(-rates[j] (l - start))."""

    start: int
    skeleton: Ints  # (terms,)
    mixing: Floats  # (terms, terms)
    rates: Floats  # (exponentials,)
    weights: Floats  # (terms, exponentials)

    def basis(self, lags: Ints) -> Floats:
        """phi_k(l), (terms, lags)."""
        return self.weights @ np.exp(-np.outer(self.rates, lags - self.start))


def tail_start(farthest: Floats, cs: float) -> Ints:
    """The first lag that may belong to the tail, for distances up to `farthest`."""
    return (np.ceil(farthest / cs - 1e-7) + MARGIN).astype(np.int64)


def expected_terms(start: Ints | int, tolerance: float) -> Floats:
    """About how many terms `fit_tail` returns; for planning."""
    return -math.log10(tolerance) * (0.85 + 0.26 * np.log(start))


def fit_tail(start: int, cs: float, tolerance: float) -> Tail:
    """Fit every kernel to `tolerance` times its largest value, for lags `start` to MAX_STEPS."""
    count = round(7 * math.log(MAX_STEPS))
    lags = start - 4 + np.unique(np.geomspace(4, MAX_STEPS + 4, count).round().astype(np.int64))
    farthest = cs * (start - MARGIN)
    crowded = cs * (start - np.geomspace(MARGIN, start, 12)[:-1])  # toward the last front
    radii = np.r_[crowded, farthest * np.array([0.1, 0.02])]
    samples = lag_kernels(radii, lags, cs).transpose(0, 2, 1)
    samples = (samples / np.abs(samples).max(axis=(0, 2), keepdims=True)).reshape(-1, lags.size)

    triangle, order = scipy.linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
    terms = int(np.count_nonzero(np.abs(triangle.diagonal()) > tolerance))
    mixing = scipy.linalg.lapack.dtrtri(triangle[:terms, :terms])[0].T

    spacing = 9.0 / -math.log(tolerance)
    rates = np.r_[np.exp(np.arange(1.2, -math.log(MAX_STEPS) - 1.5, -spacing)), 0.0]
    exponentials = np.exp(-np.outer(lags[order] - start, rates))
    weights = scipy.linalg.lstsq(
        exponentials, triangle[:terms].T, cond=1e-14, lapack_driver="gelsy", check_finite=False
    )[0]
    return Tail(start, lags[order[:terms]], mixing, rates, weights.T)
