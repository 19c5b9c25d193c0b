"""The kernels as polynomials in the distance, over the range that two elements span.

The kernels jump at the fronts, where Gauss points over the elements would be far off. So each is
first replaced by its best polynomial in s, which runs from -1 to 1 over that range. The weight of
the fit, (1 - s^2)^2, is about the share of the point pairs at each distance. Slow motions then keep
the order of the Gauss rule, and nothing arrives before its front.

A store of results by key, for use inside kernels. When it is full, it forgets everything.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim3.kernels import A2, A3, KERNELS, radial_kernels
from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.lanes import WIDTH
from tdbem_mpi.runtime.simd import Stack, aligned_empty, stack

_SLOTS = 1 << 16


class Memo(NamedTuple):
    slots: Ints  # (slots, 2): a key or 0, and where its numbers start in the pool
    pool: Floats
    used: Ints  # (2,): slots, and numbers of the pool


def make_memo(numbers: int) -> Memo:
    pool = aligned_empty((numbers,))  # a small body uses so little that zeros would be costly
    return Memo(np.zeros((_SLOTS, 2), np.int64), pool, np.zeros(2, np.int64))


@inner
def mixed(key: int, value: int) -> int:
    """Fold a value into a key of 64 bits. Two keys meet by chance once in 1e19 times."""
    product = (key ^ value) * -7046029254386353131
    return product ^ (product >> 29 & (1 << 35) - 1)


@inlined
def reserve(memo: Memo, key: int, numbers: int) -> tuple[int, bool]:
    """Where the key's `numbers` start in the pool, and whether they are yet to be filled in."""
    key = mixed(key, 1) | 1
    slot = key >> 8 & _SLOTS - 1
    while memo.slots[slot, 0]:
        if memo.slots[slot, 0] == key:
            return memo.slots[slot, 1], False
        slot = (slot + 1) % _SLOTS
    if 2 * memo.used[0] > _SLOTS or memo.used[1] + numbers > memo.pool.size:
        for each in range(_SLOTS):
            memo.slots[each, 0] = 0
        memo.used[0] = memo.used[1] = 0
        slot = key >> 8 & _SLOTS - 1
    start = memo.used[1]
    memo.slots[slot, 0] = key
    memo.slots[slot, 1] = start
    memo.used[0] += 1
    memo.used[1] += numbers
    return start, True


EACH_LAG, STATIC = -1, -2  # what the columns of a table are; see `Radial.form`
_STEPS = 8  # the ends of a range are rounded to 1/8 to 1/16 of it, so that pairs share tables


class Radial(NamedTuple):
    cs: float
    form: int  # EACH_LAG, or one column: their STATIC sum, or a lag of the paper's own blocks
    gauss: Floats  # (2, points): places on [0, 1], and weights
    duals: Floats  # (terms - 1, WIDTH, WIDTH): from weighted moments to coefficients
    tables: Memo
    values: Floats  # (KERNELS + WIDTH,), scratch


class Table(NamedTuple):
    """Matrix k of the `coefficients` is kernel k: a row for each power of s, a column a lag.

    Rows of zeros fill each matrix up to a multiple of three.
    """

    first: int
    columns: int  # a multiple of WIDTH; those after the last lag are zero
    terms: int
    coefficients: Stack


def pool_size(lags: float) -> int:
    """Numbers of the tables that are kept. Too few, and each would be fitted many times."""
    return int(min(max(6e6, 7e4 * lags), 1e8))


def make_radial(cs: float, form: int, farthest: float) -> Radial:
    s, weights = leggauss(WIDTH + 2)
    monomials = s ** np.arange(WIDTH)[:, None]
    gram = (monomials * weights * (1 - s * s) ** 2) @ monomials.T
    duals = np.zeros((WIDTH, WIDTH, WIDTH))
    for terms in range(1, WIDTH + 1):
        duals[terms - 1, :terms, :terms] = np.linalg.inv(gram[:terms, :terms]) / (4 * np.pi)
    largest = KERNELS * (WIDTH + 1) * (int(farthest / cs) + 2 * WIDTH)
    gauss = np.array([(s + 1) / 2, weights / 2])
    return Radial(
        cs,
        form,
        gauss,
        duals,
        make_memo(pool_size(farthest / cs) + largest),
        np.empty(KERNELS + WIDTH),
    )


@inner
def next_front(r: float, cs: float) -> float:
    """The next distance beyond r at which a front stands at the end of a step."""
    return float(min(math.floor(r + 1e-9) + 1, cs * (math.floor(r / cs + 1e-9) + 1)))


@inner
def rounded_range(nearest: float, farthest: float, cs: float) -> tuple[float, float]:
    """Rounded outward, but not past a front that would add a lag."""
    unit = math.ldexp(1 / (2 * _STEPS), math.frexp(1.0137 * (farthest - nearest))[1])
    low = unit * math.floor(nearest / unit + 1e-6)
    high = unit * math.ceil(farthest / unit - 1e-6)
    return max(low, math.floor(nearest + 1e-9)), min(high, cs * math.ceil(farthest / cs - 1e-7))


@inner
def lag_columns(radial: Radial, nearest: float, farthest: float) -> tuple[int, int]:
    """The first lag at these distances, and the columns that hold it and all later ones."""
    if radial.form != EACH_LAG:
        return max(radial.form, 0), WIDTH
    first = int(nearest + 1e-9)
    count = math.ceil(farthest / radial.cs - 1e-7) + 2 - first
    return first, (count + WIDTH - 1) // WIDTH * WIDTH


@inner
def _share(form: int, kernel: int, lag: int) -> int:
    """How a lag enters a single column. The paper's V is a difference, and its W a sum."""
    if form == STATIC:
        return 1
    if kernel >= A3:
        return int(lag <= form)
    return int(lag == form) - int(kernel < A2 and lag == form - 1)


@inner
def _fit(radial: Radial, low: float, high: float, table: Table, out: Floats) -> None:
    """Fill `out`, the table's coefficients as a flat array."""
    cs = radial.cs
    terms = table.terms
    values = radial.values
    duals = radial.duals[table.terms - 1]
    for i in range(out.size):
        out[i] = 0.0
    start = low
    while start < high:
        end = min(next_front(start, cs), high)
        for point in range(radial.gauss.shape[1]):
            r = start + (end - start) * radial.gauss[0, point]
            s = (2 * r - low - high) / (high - low)
            weight = 2 * radial.gauss[1, point] * (end - start) / (high - low) * (1 - s * s) ** 2
            for m in range(terms):
                dual = 0.0
                for power in range(terms - 1, -1, -1):
                    dual = dual * s + duals[m, power]
                values[KERNELS + m] = weight * dual
            for lag in range(int(r), int(r / cs) + 3):
                column = lag - table.first if radial.form == EACH_LAG else 0
                if not 0 <= column < table.columns:  # a front within rounding of an end
                    continue
                radial_kernels(r, lag, cs, values)
                for k in range(KERNELS):
                    share = 1 if radial.form == EACH_LAG else _share(radial.form, k, lag)
                    value = share * values[k]
                    for m in range(terms if value else 0):
                        at = k * table.coefficients.next + m * table.columns + column
                        out[at] += value * values[KERNELS + m]
        start = end


@inlined
def find_table(radial: Radial, low: float, high: float, terms: int) -> Table:
    """For distances from `low` to `high`. It lasts until the next call."""
    first, columns = lag_columns(radial, low, high)
    key = mixed(terms, int(np.float64(low).view(np.int64)))
    key = mixed(key, int(np.float64(high).view(np.int64)))
    each = (terms + 2) // 3 * 3 * columns
    numbers = KERNELS * each
    start, new = reserve(radial.tables, key, numbers)
    table = Table(first, columns, terms, stack(radial.tables.pool, start, columns, each))
    if new:
        _fit(radial, low, high, table, radial.tables.pool[start : start + numbers])
    return table
