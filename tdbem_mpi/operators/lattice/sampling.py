"""The few lags of a line's patch that must be integrated. The others are interpolated.

Once a front has crossed the patch at the lag f, and until the next one arrives, the entries are
smooth in log(lag - f).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tdbem_mpi.arrays import Floats, Ints

_CLEAR = 3  # lags between a front and the first that is interpolated
_TERMS, _TERMS_PER_LOG = 8, 3  # of the polynomial, whose error is then about 1e-10


class _Gap(NamedTuple):
    """Lags between two fronts, or after both."""

    lags: Ints
    chosen: Ints  # those that are integrated
    weights: Floats  # (chosen, lags)


def _gaps(distances: tuple[float, float], cs: float, stop: int) -> Iterator[_Gap]:
    nearest, farthest = distances
    for front, end in ((farthest, min(int(nearest / cs) - 1, stop)), (farthest / cs, stop)):
        lags = np.arange(int(front) + 1 + _CLEAR, end)
        if not lags.size:
            continue
        logs = np.log((lags - front) / (lags[0] - front))
        terms = _TERMS + int(_TERMS_PER_LOG * logs[-1])
        if lags.size > 2 * terms:
            basis = np.polynomial.chebyshev.chebvander(2 * logs / logs[-1] - 1, terms - 1).T
            # The pivots are whole lags that are about as good as Chebyshev's points.
            chosen = np.sort(scipy.linalg.qr(basis, mode="r", pivoting=True)[1][:terms])
            yield _Gap(lags, lags[chosen], np.linalg.solve(basis[:, chosen], basis))


class Sampling:
    """Of the lags `wanted`, for elements between two `distances`."""

    def __init__(self, wanted: range, distances: tuple[float, float], cs: float) -> None:
        self._wanted, self._gaps = wanted, list(_gaps(distances, cs, wanted.stop))
        kept = np.ones(wanted.stop, dtype=bool)
        for gap in self._gaps:
            kept[gap.lags], kept[gap.chosen] = False, True
        self.lags = np.flatnonzero(kept[wanted.start :]) + wanted.start

    def filled(self, values: Floats) -> Floats:
        """From the `lags` along the last axis to all that are wanted. What follows them stays."""
        first, count = self._wanted.start, len(self._wanted)
        found = np.empty((*values.shape[:-1], count + values.shape[-1] - self.lags.size))
        found[..., self.lags - first], found[..., count:] = np.split(values, [self.lags.size], -1)
        for gap in self._gaps:
            own = slice(gap.lags[0] - first, gap.lags[-1] + 1 - first)
            found[..., own] = found[..., gap.chosen - first] @ gap.weights
        return found
