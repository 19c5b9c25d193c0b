"""The 3D kernels as polynomials in the distance r, over the range of r that two elements span.

The kernels jump at the wave fronts, where Gauss points over the elements would be far off. So each
kernel is first replaced by its best polynomial in s, a variable that runs from -1 to 1 over that
range. The weight of the fit, (1 - s^2)^2, is about the density of point pairs at each distance.
Slow motions then keep the order of the Gauss rule, and nothing arrives before that range does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.bem.dim3.cache import KeyedCache, hashed, make_cache, reserve
from tdbem_mpi.bem.dim3.kernels import A1, A2, A3, KERNELS, radial_kernels
from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.lanes import WIDTH
from tdbem_mpi.runtime.simd import MatrixView, view_of

EACH_LAG, STATIC = -1, -2  # what the columns of a table are; see `KernelFits.form`
_STEPS = 8  # the ends of a range are rounded to 1/8 to 1/16 of it, so that pairs share tables
_WIDENING = off_round(1, 0.0137)  # of a range, before the unit of that rounding is chosen
_NARROW = 0.1  # an interval between fronts with less of a table's range takes the short Gauss rule


class KernelFits(NamedTuple):
    """What is needed to fit tables of the kernels, and a cache of the tables fitted so far."""

    cs: float
    # The columns of a table. EACH_LAG: one for each stored lag. STATIC: a single column, for the
    # static operators. An integer l >= 0: a single column, for the paper's block S(l).
    form: int
    gauss: Floats  # (2, points): points on [0, 1], and weights
    short_gauss: Floats  # the same with half the points
    # (2, terms - 1, WIDTH, WIDTH): from weighted moments to coefficients, for the weights
    # (1 - s^2)^2 and 1.
    duals: Floats
    tables: KeyedCache
    values: Floats  # (KERNELS + WIDTH,): work array
    near_field: Floats  # (lags, WIDTH): work array for `_add_near_field`


class KernelTable(NamedTuple):
    """The polynomial coefficients of all kernels over one range of distances.

    Matrix k of `coefficients` belongs to kernel k. It has a column for each lag, and a row for
    each power of s, the distance scaled to [-1, 1]. Zero rows pad these to a multiple of three.
    """

    first: int  # the lag of the first column
    columns: int  # a multiple of WIDTH; those after the last lag are zero
    terms: int  # of each polynomial
    coefficients: MatrixView


def pool_size(lags: float) -> int:
    """How many floats the cache of tables holds, if an S wave crosses the body in `lags` steps.

    With too few, each table would be fitted many times. The limits were chosen by trial.
    """
    return int(min(max(6e6, 7e4 * lags), 1e8))


def make_kernel_fits(cs: float, form: int, farthest: float) -> KernelFits:
    """Set up the fitting of tables for distances up to `farthest`, with an empty cache.

    `form` chooses the columns of the tables; see `KernelFits.form`.
    """
    s, weights = leggauss(WIDTH + 2)
    monomials = s ** np.arange(WIDTH)[:, None]
    duals = np.zeros((2, WIDTH, WIDTH, WIDTH))
    for dual, fit_weight in zip(duals, ((1 - s * s) ** 2, 1.0), strict=True):
        gram = (monomials * weights * fit_weight) @ monomials.T
        for terms in range(1, WIDTH + 1):
            dual[terms - 1, :terms, :terms] = np.linalg.inv(gram[:terms, :terms]) / (4 * np.pi)
    lags = int(farthest / cs) + 2 * WIDTH
    short_s, short_weights = leggauss(s.size // 2)
    return KernelFits(
        cs=cs,
        form=form,
        gauss=np.array([(s + 1) / 2, weights / 2]),
        short_gauss=np.array([(short_s + 1) / 2, short_weights / 2]),
        duals=duals,
        tables=make_cache(pool_size(farthest / cs) + KERNELS * (WIDTH + 1) * lags),
        values=np.empty(KERNELS + WIDTH),
        near_field=np.zeros((lags + 1, WIDTH)),
    )


@inner
def next_front(r: float, cs: float) -> float:
    """The smallest distance beyond r at which a P or an S front stands at the end of a step."""
    return float(min(math.floor(r + 1e-9) + 1, cs * (math.floor(r / cs + 1e-9) + 1)))


@inner
def rounded_range(nearest: float, farthest: float, cs: float) -> tuple[float, float]:
    """Widen a range of distances to round values, so that many pairs can use the same table.

    The range is not widened past a wave front, which would add a lag.
    """
    unit = math.ldexp(1 / (2 * _STEPS), math.frexp(_WIDENING * (farthest - nearest))[1])
    low = unit * math.floor(nearest / unit + 1e-6)
    high = unit * math.ceil(farthest / unit - 1e-6)
    return max(low, math.floor(nearest + 1e-9)), min(high, cs * math.ceil(farthest / cs - 1e-7))


@inner
def lag_columns(fits: KernelFits, nearest: float, farthest: float) -> tuple[int, int]:
    """The first lag whose kernels are not zero at these distances, and a table's column count."""
    if fits.form != EACH_LAG:
        return max(fits.form, 0), WIDTH
    first = int(nearest + 1e-9)
    count = math.ceil(farthest / fits.cs - 1e-7) + 2 - first
    return first, (count + WIDTH - 1) // WIDTH * WIDTH


@inner
def _lag_weight(form: int, kernel: int, lag: int) -> int:
    """The factor with which a stored lag enters a table of a single column, of this `form`.

    "Stored" lags are those of bem/history/increment_form.py. The static operators are the sum of
    all stored lags. The paper's V(l) is the difference of two stored lags, its K(l) is one of them,
    and its W(l) is their sum up to l.
    """
    if form == STATIC:
        return 1
    if kernel >= A3:
        return int(lag <= form)
    return int(lag == form) - int(kernel < A2 and lag == form - 1)


@inner
def _add_lag(fits: KernelFits, r: float, lag: int, table: KernelTable, out: Floats) -> None:
    """Add the kernels of one lag at the distance r to `out`, the flat array of the table.

    The weights of that point for each coefficient must follow the kernels in `fits.values`.
    """
    column = lag - table.first if fits.form == EACH_LAG else 0
    if not 0 <= column < table.columns:  # a front within rounding of an end
        return
    values = fits.values
    radial_kernels(r, lag, fits.cs, values)
    for k in range(KERNELS):
        factor = 1 if fits.form == EACH_LAG else _lag_weight(fits.form, k, lag)
        value = factor * values[k]
        if value == 0:
            continue
        for m in range(table.terms):
            at = k * table.coefficients.next + m * table.columns + column
            out[at] += value * values[KERNELS + m]


@inner
def _add_near_field(fits: KernelFits, table: KernelTable, out: Floats) -> None:
    """Add the lags that lie between the P and the S front to `out`, the flat array of the table.

    There only J_k is left, and J_k / r^2 = (lag + 1 - k/2) / r^2. `fits.near_field` holds how the
    fit of 1 / r^2 changes from each column to the next; it is reset to zero.
    """
    for m in range(table.terms):
        total = 0.0
        for column in range(table.columns):
            total += fits.near_field[column, m]
            fits.near_field[column, m] = 0.0
            for k, a in enumerate((A1, A2, A3)):
                value = total * (table.first + column + (1 - k) / 2)
                at = a * table.coefficients.next + m * table.columns + column
                out[at] -= value
                out[at + table.coefficients.next] += 3 * value


@inner
def _fit(
    fits: KernelFits, low: float, high: float, uniform: bool, table: KernelTable, out: Floats
) -> None:
    """Fit the kernels over distances from `low` to `high`; `out` is the table's flat array."""
    cs = fits.cs
    weights = fits.values[KERNELS:]
    duals = fits.duals[int(uniform), table.terms - 1]
    for i in range(out.size):
        out[i] = 0.0
    start = low
    while start < high:
        end = min(next_front(start, cs), high)
        gauss = fits.short_gauss if end - start < _NARROW * (high - low) else fits.gauss
        for point in range(gauss.shape[1]):
            r = start + (end - start) * gauss[0, point]
            s = (2 * r - low - high) / (high - low)
            weight = 2 * gauss[1, point] * (end - start) / (high - low)
            if not uniform:
                weight *= (1 - s * s) ** 2
            for m in range(table.terms):
                dual = 0.0
                for power in range(table.terms - 1, -1, -1):
                    dual = dual * s + duals[m, power]
                weights[m] = weight * dual
            behind_p = int(r) + 3  # the first lag that the P front has left
            at_s = int(r / cs)  # the first that the S front has reached
            between_fronts = fits.form == EACH_LAG and behind_p < at_s
            for lag in range(int(r), behind_p):
                _add_lag(fits, r, lag, table, out)
            for lag in range(at_s if between_fronts else behind_p, at_s + 3):
                _add_lag(fits, r, lag, table, out)
            if between_fronts:
                for m in range(table.terms):
                    fits.near_field[behind_p - table.first, m] += weights[m] / (r * r)
                    fits.near_field[at_s - table.first, m] -= weights[m] / (r * r)
        start = end
    _add_near_field(fits, table, out)


@inlined
def find_table(fits: KernelFits, low: float, high: float, terms: int, uniform: bool) -> KernelTable:
    """The kernels' polynomials of `terms` terms, for distances from `low` to `high`.

    The weight of the fit is 1 if `uniform`, and otherwise (1 - s^2)^2.
    The table is cached or newly fitted, and is valid only until the next call.
    """
    first, columns = lag_columns(fits, low, high)
    key = hashed(2 * terms + int(uniform), int(np.float64(low).view(np.int64)))
    key = hashed(key, int(np.float64(high).view(np.int64)))
    each = (terms + 2) // 3 * 3 * columns
    numbers = KERNELS * each
    start, new = reserve(fits.tables, key, numbers)
    table = KernelTable(first, columns, terms, view_of(fits.tables.pool, start, columns, each))
    if new:
        _fit(fits, low, high, uniform, table, fits.tables.pool[start : start + numbers])
    return table
