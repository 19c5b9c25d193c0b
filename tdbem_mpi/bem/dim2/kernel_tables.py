"""The 2D kernels as piecewise polynomials in the distance r, on cells that end at the wave fronts.

The fronts of all lags lie at integer multiples of cP dt and cS dt, whatever the element pair. On a
cell whose next front is at F, the kernels are smooth in sqrt(F - r). So one table of Chebyshev
coefficients in that variable serves all pairs, and a pair needs only its moments against them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim2.kernels import KERNELS, lag_kernels
from tdbem_mpi.bem.dim2.late_lags import tail_kernels
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.compiled import kernel
from tdbem_mpi.runtime.simd import (
    ProductShape,
    aligned_empty,
    padded_row_length,
    set_products,
    view_of,
)

_CHUNK = 6000  # radii times lags; their kernels fit the processor's cache


@dataclass(frozen=True)
class Accuracy:
    """The orders of the 2D quadrature, for one value of `method.quadrature`."""

    terms: int  # Chebyshev terms in a cell
    outer: int  # Gauss points in a piece of the outer integral
    inner: int  # and of the inner one
    innermost: float  # the cells shrink toward r = 0 to this fraction of the shortest element
    splits: int  # cuts of a cell whose front is closely followed by another


ACCURACIES = {
    # Six inner points are for long runs: with four, W resists a rigid rotation 100 times more.
    "default": Accuracy(8, 4, 6, 1e-6, 0),
    "fine": Accuracy(12, 10, 10, 1e-8, 1),
    "finest": Accuracy(16, 24, 14, 1e-10, 4),
}


class RadialCells(NamedTuple):
    """A partition of the distance r into intervals, none of which contains a wave front."""

    edges: Floats  # (cells + 1,), from 0
    fronts: Floats  # (cells,): the first front at or beyond the cell's end


class KernelTable(NamedTuple):
    """The Chebyshev coefficients of the twelve kernels, on some consecutive radial cells.

    The columns are the lags, then the terms of the tail, then zeros that pad a row for SIMD.
    """

    values: Floats  # (12, cells * terms, columns)
    first_cell: int
    first_lag: int


@cache
def gauss(count: int) -> Floats:
    """Gauss-Legendre points and weights on [0, 1], as two rows."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return np.array([(points + 1) / 2, weights / 2])


@cache
def _to_chebyshev(terms: int) -> Floats:
    """The matrix that turns values at the Gauss points into Chebyshev coefficients."""
    return np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * gauss(terms)[0] - 1, terms - 1))


def make_cells(cs: float, shortest: float, diameter: float, accuracy: Accuracy) -> RadialCells:
    """Radial cells that cover [0, diameter], for elements no shorter than `shortest`.

    They end at each front, and shrink geometrically toward the singularity at r = 0.
    """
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
    return RadialCells(merged, fronts[np.searchsorted(fronts, merged[1:])])


def cell_range(cells: RadialCells, nearest: float, farthest: float) -> slice:
    """The radial cells that overlap [nearest, farthest], and one more on each side."""
    first, last = np.searchsorted(cells.edges, [nearest, farthest])
    return slice(max(int(first) - 2, 0), int(last) + 1)


@kernel
def _interpolate(matrix: Floats, values: Floats, row: int, column: int, table: Floats) -> None:
    """Write `matrix` times each cell's `values` (cells, 12, terms, lags) into the table.

    The first cell starts at this row and column. BLAS is not used, because it would round an entry
    differently in tables of different widths, and so on different numbers of ranks.
    """
    cells, _, terms, depth = values.shape
    _, height, width = table.shape
    for cell, k in np.ndindex(cells, KERNELS):
        given = view_of(values, (cell * KERNELS + k) * terms * depth, depth, 0)
        out = view_of(table, (k * height + row + cell * terms) * width + column, width, 0)
        set_products(view_of(matrix, 0, terms, 0), given, out, ProductShape(terms, terms, depth, 1))


def make_table(
    cells: RadialCells, span: slice, lags: Sequence[int], tail: Tail | None, cs: float, terms: int
) -> KernelTable:
    """Interpolate the kernels of the `lags`, and of the tail, on the radial cells `span`.

    Each cell gets `terms` Chebyshev coefficients.
    """
    front = cells.fronts[span, None]
    low = cells.edges[:-1][span, None]
    high = cells.edges[1:][span, None]
    start = np.sqrt(front - low)
    end = np.sqrt(front - high)
    step = (high - low) / (start + end) * gauss(terms)[0]
    radii = low + step * (2 * start - step)
    depth = len(lags) + (tail.depth if tail else 0)
    table = aligned_empty((KERNELS, radii.size, padded_row_length(depth)))
    table[:, :, depth:] = 0
    count = 1 + _CHUNK // (terms * depth)
    listed = np.array(lags)
    for first in range(0, len(radii), count):
        some = radii[first : first + count]
        parts = [lag_kernels(some, listed, cs)]
        if tail is not None:
            parts.append(tail_kernels(some, tail, cs))
        for column, values in zip((0, len(lags)), parts, strict=False):
            _interpolate(_to_chebyshev(terms), values, first * terms, column, table)
    return KernelTable(table, span.start, lags[0])
