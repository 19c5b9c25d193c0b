"""The kernels as piecewise polynomials in the distance r, on cells that end at the wave fronts.

Every front of every lag lies at a whole multiple of a wave speed, whatever the element pair. On a
cell whose next front is at F, the kernels are smooth in sqrt(F - r). So one table of Chebyshev
coefficients in that variable serves all pairs, and a pair needs only its moments.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.plane.kernels import GROUPS, lag_kernels
from tdbem_mpi.operators.tail import Tail

_CELLS_AT_ONCE = 8


@dataclass(frozen=True)
class Accuracy:
    terms: int  # Chebyshev terms in a cell
    outer: int  # Gauss points in a piece of the outer integral
    inner: int  # and of the inner one
    innermost: float  # the cells shrink toward r = 0 down to this part of the shortest element
    splits: int  # cuts of a cell whose front is closely followed by another


ACCURACIES = {
    # Six inner points are for long runs: with four, W resists a rigid rotation 100 times more.
    "default": Accuracy(8, 4, 6, 1e-6, 0),
    "fine": Accuracy(12, 10, 10, 1e-8, 1),
    "finest": Accuracy(16, 24, 14, 1e-10, 4),
}


class Cells(NamedTuple):
    edges: Floats  # (cells + 1,), from 0
    fronts: Floats  # (cells,): the first front at or beyond the cell's end


class Table(NamedTuple):
    """Coefficients (cells * terms, columns, kernels of the group), from cell `first_cell` on.

    The columns are the lags from `first_lag` on, and then the terms of the tail.
    """

    scalar: Floats
    deviator: Floats
    vector: Floats
    first_cell: int
    first_lag: int


@cache
def gauss(count: int) -> Floats:
    """Points and weights on [0, 1], as two rows."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(points + 1) / 2, weights / 2])


@cache
def _to_chebyshev(terms: int) -> Floats:
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * gauss(terms)[0] - 1, terms - 1))


def make_cells(cs: float, shortest: float, diameter: float, accuracy: Accuracy) -> Cells:
    """Cells that cover [0, diameter]."""
    reach = diameter + 3
    fronts = np.sort(np.r_[np.arange(1, reach), cs * np.arange(1, reach / cs)])
    fronts = fronts[np.diff(fronts, prepend=0) > 1e-11 * fronts]
    halvings = np.ceil(np.log2(cs / (accuracy.innermost * min(shortest, cs))) - 0.01)
    edges = [np.zeros(1), cs * 0.5 ** np.arange(1, halvings + 1), fronts]
    width = np.diff(fronts, prepend=cs / 2)
    for split in range(1, accuracy.splits + 1):
        depth = width[:-1] / 8.0**split
        edges.append((fronts[:-1] - depth)[width[1:] < 4 * depth])
    merged = np.sort(np.concatenate(edges))
    return Cells(merged, fronts[np.searchsorted(fronts, merged[1:])])


def cell_range(cells: Cells, nearest: float, farthest: float) -> slice:
    """The cells that meet [nearest, farthest], with one to spare on each side."""
    first, last = np.searchsorted(cells.edges, [nearest, farthest])
    return slice(max(int(first) - 2, 0), int(last) + 1)


def make_table(
    cells: Cells, span: slice, lags: Ints, tail: Tail | None, cs: float, terms: int
) -> Table:
    """Interpolate the kernels of consecutive `lags`, and of the tail, on the cells of `span`."""
    front = cells.fronts[span, None]
    low, high = cells.edges[:-1][span, None], cells.edges[1:][span, None]
    start, end = np.sqrt(front - low), np.sqrt(front - high)
    step = (high - low) / (start + end) * gauss(terms)[0]
    radii = low + step * (2 * start - step)
    sampled = lags if tail is None else np.r_[lags, tail.skeleton]
    scalar, deviator, vector = tables = [
        np.empty((radii.size, sampled.size, group.stop - group.start)) for group in GROUPS
    ]
    for first in range(0, len(radii), _CELLS_AT_ONCE):
        values = lag_kernels(radii[first : first + _CELLS_AT_ONCE].ravel(), sampled, cs)
        if tail is not None:
            values[:, lags.size :] = tail.mixing @ values[:, lags.size :]
        values = (_to_chebyshev(terms) @ values.reshape(-1, terms, values[0].size)).reshape(
            values.shape
        )
        for table, group in zip(tables, GROUPS, strict=True):
            table[first * terms : first * terms + len(values)] = values[..., group]
    return Table(scalar, deviator, vector, span.start, int(lags[0]))
