"""The arithmetic of the Toeplitz history sum for tiles: h(n) = sum over l >= 1 of S(l) x(n - l).

A lag of at least b reads only steps that are b or more old. So every b steps, one matrix-matrix
product adds its contribution to the sums of the next b steps, which wait in an array of pending
sums. The matrices of a tail act in the same way on its moments, which are the convolutions of its
functions of the lag with the history (bem/tail.py). A part is a range of lags of one tile, or the
matrices of its tail (compression.py).

The earliest lags serve few steps at once, so their products wait for memory. Several cases with the
same blocks can therefore march together: each step then has one column for each case, and every
product is so many times wider.

The kernels address matrices through `MatrixView`s of runtime/simd.py, which keep nothing alive. A
part's address points into the arrays of the `PackedBlocks`, and all others into the kernel's
arguments. The `Convolution` holds both.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core import types
from numba.extending import intrinsic

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.history.compression import PackedBlocks
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT, steps_per_product
from tdbem_mpi.bem.tail import advance_moments, make_recurrence
from tdbem_mpi.runtime.compiled import inner, kernel, runtime_int
from tdbem_mpi.runtime.simd import (
    MatrixView,
    Prefetch,
    ProductShape,
    add_products,
    add_products_and_prefetch,
    aligned_zeros,
    padded_row_length,
    set_products,
    shifted,
    transposed,
    view_at,
    view_of,
)

# The window of recent steps moves on by this many at a time: more take memory, fewer take copies.
WINDOW_SHIFT = 128
# A product converts a single-precision matrix anew for every few columns. With this many columns
# it is quicker to convert it once, so many lags at a time that they stay in the cache; by trial.
_MANY_COLUMNS = 32
_CONVERTED_LAGS = 8


class Window(NamedTuple):
    """The recent steps, and the work arrays of the products that read them."""

    recent: Floats  # (dofs, columns): step after step, the oldest first
    linear_sums: Floats  # (dofs, 2 MAX_STEPS_PER_PRODUCT steps or more): what a linear part acts on
    scratch: Floats  # for converted matrices, and the intermediate products of factored parts
    cases: int  # the columns of one step, here and in the pending sums


class Convolution:
    """One rank's history sum over compressed tiles. Its memory does not grow with the end time."""

    def __init__(self, blocks: PackedBlocks, size: int, cases: int = 1) -> None:
        """`size` is the number of dofs that the parts of the `blocks` touch.

        `cases` is the number of cases that march together. Blocks with a tail take only one.
        """
        self.blocks = blocks
        self.multiplications = 0
        parts = blocks.parts
        lag_parts = parts[parts["term"] < 0]
        tail_parts = parts[parts["term"] >= 0]
        self._lag_parts = lag_parts[np.argsort(lag_parts["steps"], kind="stable")]
        self._tails = []  # the recurrence and the parts of each
        for start, tail in blocks.tails.items():
            recurrence = make_recurrence(tail, steps_per_product(start - 1), size)
            self._tails.append((recurrence, tail_parts[tail_parts["lag"] == start]))
        ends = lag_parts["lag"] + np.maximum(lag_parts["depth"], lag_parts["span"])
        self._longest_lag = max([int(ends.max(initial=1)), *blocks.tails])
        window_steps = self._longest_lag + WINDOW_SHIFT
        self._recent = aligned_zeros((size, padded_row_length(window_steps * cases)))
        self._pending = aligned_zeros((size, padded_row_length(MAX_STEPS_PER_PRODUCT * cases)))
        tail_depth = max((tail.depth for tail in blocks.tails.values()), default=0)
        moment_columns = MAX_STEPS_PER_PRODUCT * tail_depth
        self._moments = aligned_zeros((size, padded_row_length(moment_columns)))
        columns_read = max(moment_columns, int(lag_parts["depth"].max(initial=0)))
        rank = np.maximum(parts["row_rank"], parts["column_rank"]).max(initial=0)
        factored = (columns_read + 3 * MAX_STEPS_PER_PRODUCT) * cases * rank
        converted = _CONVERTED_LAGS * (parts["height"] * parts["width"]).max(initial=0)
        self._scratch = aligned_zeros((max(factored, converted),))
        linear_rows = size if lag_parts["span"].any() else 0
        linear_columns = padded_row_length(2 * MAX_STEPS_PER_PRODUCT * cases)
        linear_sums = aligned_zeros((linear_rows, linear_columns))
        self._window = Window(self._recent, linear_sums, self._scratch, cases)

    def reset(self) -> None:
        """Forget all recorded steps."""
        self._recent[:] = 0
        self._pending[:] = 0
        for recurrence, _ in self._tails:
            recurrence.state[:] = 0

    def advance(self, n: int, remaining: int, last: Floats, out: Floats) -> None:
        """Record `last` = x(n - 1), and put the history sum of step n in `out`.

        Both are (size * cases,), with the cases of each dof side by side. `remaining` is the number
        of sums that the run still needs; with 0, none is computed.
        """
        now = self._longest_lag + n % WINDOW_SHIFT  # the place of step n in the window
        pending = self._pending
        done = 0
        for recurrence, parts in self._tails:
            if n % recurrence.steps == 0 and n + recurrence.steps > recurrence.start:
                done += advance_moments(recurrence, self._recent, now, self._moments)
                count = min(recurrence.steps, remaining)
                if count:
                    target = n % MAX_STEPS_PER_PRODUCT
                    done += _apply_parts(
                        parts, self._moments, count, pending, target, self._scratch, True
                    )
        done += _advance(self._lag_parts, n, remaining, now, last, self._window, pending, out)
        self.multiplications += done

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        """Return the slope A and offset B of the history sum, if every step has the same solution.

        Each column of `x` (size, count) is one such solution. The sum of step n then tends to
        (n + 1/2) A + B. The result is (2, size, count). Tails are summed up to the lag `horizon`.
        """
        size, count = x.shape
        sums = np.zeros((2, size, count))
        padded = np.pad(x, ((0, 0), (0, 8)))  # factored parts read whole groups of 8 columns
        _apply_parts(self._lag_parts, padded, count, sums[1], 0, self._scratch, False)
        for recurrence, parts in self._tails:
            tail = self.blocks.tails[recurrence.start]
            steps = recurrence.steps
            moments = self._moments[:, : tail.depth * steps].reshape(size, tail.depth, -1)
            # A comes from the static limit alone, and B from all terms.
            contributions = (
                (sums[0], 1, parts[parts["term"] == 0]),
                (sums[1], tail.sums(horizon)[:, None], parts),
            )
            for first in range(0, count, steps):
                columns = x[:, None, first : first + steps]
                width = columns.shape[2]
                for out, factors, acting in contributions:
                    moments[..., :width] = factors * columns
                    _apply_parts(acting, self._moments, width, out, first, self._scratch, True)
        return sums

    def lag_moments(self, x: Floats) -> Floats:
        """Return the sums over l >= 1 of S(l) x and of l S(l) x, as (2, size, count).

        The blocks must have no tail and no factored parts, as in 3D.
        """
        sums = np.zeros((2, *x.shape))
        entries = self._lag_parts["height"] * self._lag_parts["width"]
        work = np.empty(2 * entries.max(initial=0))
        weights = np.empty((self._longest_lag + 1, 2))
        _add_lag_moments(self._lag_parts, np.ascontiguousarray(x), weights, work, sums)
        return sums


@inner
def _factors(part: Any) -> tuple[MatrixView, MatrixView, MatrixView]:
    """Return views of U, the B_k and V, for a part whose matrices are stored as U B_k V^T."""
    core = view_at(part.address, part.column_rank * part.depth, part.depth, 1, part.bytes)
    address = part.address + part.bytes * part.row_rank * core.row
    u = view_at(address, 1, part.height, 0, part.bytes)
    address += part.bytes * part.row_rank * part.height
    return u, core, view_at(address, 1, part.width, 0, part.bytes)


@inner
def _apply_factored(
    factors: tuple[MatrixView, MatrixView, MatrixView],
    ranks: tuple[int, int],
    source: MatrixView,
    sums: MatrixView,
    shape: ProductShape,
    scratch: int,
) -> int:
    """Add U (the sum over k of B_k V^T source[k]) to `sums`, and return the multiplications.

    `factors` holds U, the B_k and V, and `ranks` the numbers of columns of U and V. `shape` is that
    of the unfactored product. The source[k] overlap, so V^T is applied once to all their columns.
    `scratch` is the address of a work array for the two intermediate products.
    """
    u, core, v = factors
    count = shape.columns
    back = (shape.depth - 1) * max(-source.next, 0)  # columns that are read before source[0]
    width = ((shape.depth - 1) * abs(source.next) + count + 7) // 8 * 8
    projected = view_at(scratch, width, 1, source.next, 8)
    reduced = view_at(scratch + 8 * ranks[1] * width, count, 1, 0, 8)
    projection = ProductShape(ranks[1], shape.inner, width, 1)
    set_products(transposed(v), shifted(source, -back), projected, projection)
    product = ProductShape(ranks[0], ranks[1], count, shape.depth)
    set_products(core, shifted(projected, back), reduced, product)
    add_products(u, reduced, sums, ProductShape(shape.rows, ranks[0], count, 1))
    return ranks[1] * shape.inner * width + ranks[0] * count * (ranks[1] * shape.depth + shape.rows)


@inner
def _memory_of(part: Any) -> Prefetch:
    """Return the address and the size in bytes of a part's stored matrices, for prefetching."""
    rows = part.row_rank
    columns = part.column_rank
    factored = rows * (columns * part.depth + part.height) + columns * part.width
    numbers = factored or part.height * part.width * part.depth
    return Prefetch(part.address, part.bytes * numbers)


def _emit_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


# Turns an address into a pointer to numbers in single precision, which a kernel can index.
_singles_at: Any = intrinsic(lambda _, at: (types.CPointer(types.float32)(at), _emit_pointer))


@inner
def _in_double_precision(part: Any, first: int, depth: int, scratch: Floats) -> MatrixView:
    """Copy `depth` matrices of a single-precision part, from the `first` on, into `scratch`."""
    for entry in range(part.height * part.width):
        singles = _singles_at(part.address + 4 * (entry * part.depth + first))
        doubles = scratch[entry * depth :]
        for k in range(depth):
            doubles[k] = singles[k]
    return view_at(scratch.ctypes.data, part.width * depth, depth, 1, 8)


@inner
def _apply_matrices(
    part: Any,
    matrices: MatrixView,
    depth: int,
    count: int,
    source: MatrixView,
    sums: MatrixView,
    upcoming: Prefetch,
) -> int:
    """Do the work of `_apply_part` with some `matrices` of a part that is not factored."""
    off_diagonal = part.top != part.left
    products = 2 if off_diagonal else 1
    size = upcoming.size // products
    direct = ProductShape(part.height, part.width, count, depth)
    to_rows = shifted(source, part.left * source.row), shifted(sums, part.top * sums.row)
    add_products_and_prefetch(matrices, *to_rows, direct, Prefetch(upcoming.address, size))
    if off_diagonal:
        mirrored = ProductShape(part.width, part.height, count, depth)
        to_columns = shifted(source, part.top * source.row), shifted(sums, part.left * sums.row)
        rest = Prefetch(upcoming.address + size, size)
        add_products_and_prefetch(transposed(matrices), *to_columns, mirrored, rest)
    return products * part.height * part.width * count * depth


@inner
def _apply_part(
    part: Any,
    depth: int,
    count: int,
    source: MatrixView,
    sums: MatrixView,
    scratch: Floats,
    upcoming: Prefetch,
) -> int:
    """Add the sum over k < `depth` of A_k source[k] to `count` columns of `sums`.

    The A_k are the matrices of the `part`. Off the diagonal, their transposes are applied too.
    `source` and `sums` have a row for each dof that this rank touches. The memory `upcoming` is
    prefetched meanwhile. Return the number of multiplications.
    """
    if part.row_rank:
        u, core, v = _factors(part)
        ranks = (part.row_rank, part.column_rank)
        address = runtime_int(scratch.ctypes.data)
        direct = ProductShape(part.height, part.width, count, depth)
        to_rows = shifted(source, part.left * source.row), shifted(sums, part.top * sums.row)
        done = _apply_factored((u, core, v), ranks, *to_rows, direct, address)
        if part.top != part.left:
            mirrored = ProductShape(part.width, part.height, count, depth)
            to_columns = shifted(source, part.top * source.row), shifted(sums, part.left * sums.row)
            factors = v, transposed(core), u
            done += _apply_factored(factors, ranks[::-1], *to_columns, mirrored, address)
        return done
    matrices = view_at(part.address, part.width * part.depth, part.depth, 1, part.bytes)
    return _apply_matrices(part, matrices, depth, count, source, sums, upcoming)


@inner
def _apply_converted(
    part: Any,
    depth: int,
    n: int,
    count: int,
    source: MatrixView,
    sums: MatrixView,
    window: Window,
    upcoming: Prefetch,
) -> int:
    """Do as `_apply_part` for `count` steps from n on, converting a few matrices at a time.

    The part is in single precision, and neither factored nor linear. Early in the run, the steps
    that come before a lag are left out of its product: they would read only zeros.
    """
    done = 0
    fetched = upcoming.size // depth  # while one matrix is applied
    for first in range(0, depth, _CONVERTED_LAGS):
        lags = min(_CONVERTED_LAGS, depth - first)
        matrices = _in_double_precision(part, first, lags, window.scratch)
        skipped = max(part.lag + first - n, 0) * window.cases // 8 * 8  # whole vectors of columns
        columns = count * window.cases - skipped
        read = shifted(source, first * source.next + skipped)
        ahead = Prefetch(upcoming.address + first * fetched, lags * fetched)
        done += _apply_matrices(part, matrices, lags, columns, read, shifted(sums, skipped), ahead)
    return done


@inner
def _fill_linear_sums(part: Any, top: int, rows: int, count: int, now: int, window: Window) -> None:
    """Sum x(n - l) and (l - part.lag) x(n - l) over the lags l of a part that is linear in l.

    The part's two matrices act on these sums. They go into `window.linear_sums`, for `rows` dofs
    from `top` on, and for `count` steps n, the first of which has the window's place `now`.
    """
    recent = window.recent
    cases = window.cases
    for i in range(top, top + rows):
        for case in range(cases):
            newest = (now - part.lag) * cases + case
            plain = ramp = 0.0
            for age in range(part.span):
                plain += recent[i, newest - age * cases]
                ramp += age * recent[i, newest - age * cases]
            for step in range(count):
                window.linear_sums[i, step * cases + case] = plain
                window.linear_sums[i, (MAX_STEPS_PER_PRODUCT + step) * cases + case] = ramp
                leaving = recent[i, newest + (step + 1 - part.span) * cases]
                ramp += plain - part.span * leaving
                plain += recent[i, newest + (step + 1) * cases] - leaving


@inner
def _apply_lags(
    part: Any,
    n: int,
    count: int,
    now: int,
    window: Window,
    sums: MatrixView,
    upcoming: Prefetch,
) -> int:
    """Add S(l) x(n - l), over the lags l of one part, to the `sums` of `count` steps.

    The first of those steps is n, and has the place `now` in `window.recent`. Lags that would read
    only steps before the start of the run are skipped. The memory `upcoming` is prefetched
    meanwhile. Return the number of multiplications.
    """
    cases = window.cases
    source = view_of(window.recent, (now - part.lag) * cases, window.recent.shape[1], -cases)
    depth = min(part.depth, n + count - part.lag)
    if depth <= 0:
        return 0
    if part.span:
        _fill_linear_sums(part, part.top, part.height, count, now, window)
        _fill_linear_sums(part, part.left, part.width, count, now, window)
        linear_sums = window.linear_sums
        source = view_of(linear_sums, 0, linear_sums.shape[1], MAX_STEPS_PER_PRODUCT * cases)
    elif part.bytes == 4 and not part.row_rank and count * cases >= _MANY_COLUMNS:
        return _apply_converted(part, depth, n, count, source, sums, window, upcoming)
    return _apply_part(part, depth, count * cases, source, sums, window.scratch, upcoming)


@kernel
def _advance(
    parts: Any,
    n: int,
    remaining: int,
    now: int,
    last: Floats,
    window: Window,
    pending: Floats,
    out: Floats,
) -> int:
    """Record x(n - 1), apply the parts whose product is due, and put step n's sum in `out`.

    A part is due when `part.steps` divides n, and then adds to the `pending` sums of that many
    steps. The `parts` are sorted by that number, so the due ones come first. Step n has the place
    `now` in `window.recent`. `last` and `remaining` are as in `Convolution.advance`. Return the
    number of multiplications.
    """
    recent = window.recent
    cases = window.cases
    for i in range(len(recent)):
        for case in range(cases):
            recent[i, (now - 1) * cases + case] = last[i * cases + case]
    target = n % MAX_STEPS_PER_PRODUCT * cases
    done = 0
    sums = view_of(pending, target, pending.shape[1], 0)
    for index in range(len(parts)):
        part = parts[index]
        upcoming = _memory_of(parts[min(index + 1, len(parts) - 1)])
        if n % part.steps or not remaining:
            break
        count = min(part.steps, remaining)
        done += _apply_lags(part, n, count, now, window, sums, upcoming)
    for i in range(len(recent)):
        for case in range(cases):
            out[i * cases + case] = pending[i, target + case]
            pending[i, target + case] = 0.0
    if (n + 1) % WINDOW_SHIFT == 0:
        for i in range(len(recent)):
            for column in range((now + 1 - WINDOW_SHIFT) * cases):
                recent[i, column] = recent[i, column + WINDOW_SHIFT * cases]
    return done


@kernel
def _apply_parts(
    parts: Any, source: Floats, count: int, sums: Floats, target: int, scratch: Floats, tail: bool
) -> int:
    """Add all `parts` times `source` to `count` columns of `sums`, from the column `target` on.

    If `tail`, the parts belong to a tail, and `source` holds that tail's moments, term after term.
    Otherwise `source` is a constant history, which every lag reads. Return the number of
    multiplications.
    """
    done = 0
    out = view_of(sums, target, sums.shape[1], 0)
    for part in parts:
        columns_per_term = part.steps if tail else 0
        read = view_of(source, part.term * columns_per_term, source.shape[1], columns_per_term)
        no_prefetch = Prefetch(part.address, runtime_int(0))
        done += _apply_part(part, part.depth, count, read, out, scratch, no_prefetch)
    return done


@kernel
def _add_lag_moments(parts: Any, x: Floats, weights: Floats, work: Floats, sums: Floats) -> None:
    """Add the sums over the lags of S(l) x and of l S(l) x to `sums` (2, dofs, count).

    No part may be factored. `weights` (depth, 2) and `work` (2 height width,) are work arrays.
    """
    size, count = x.shape
    for part in parts:
        for k in range(part.depth):
            weights[k, 0] = 1
            weights[k, 1] = part.lag + k
        if part.span:
            ages = part.span * (part.span - 1) / 2  # the sum of l - lag
            weights[0, 0] = part.span
            weights[0, 1] = part.lag * part.span + ages
            weights[1, 0] = ages
            weights[1, 1] = ages * (part.lag + (2 * part.span - 1) / 3)
        entries = view_at(part.address, part.depth, 1, 0, part.bytes)
        shape = ProductShape(part.height * part.width, part.depth, 2, 1)
        set_products(entries, view_of(weights, 0, 2, 0), view_of(work, 0, 2, 0), shape)
        for moment in range(2):
            summed = view_at(view_of(work, moment, 0, 0).address, 2 * part.width, 2, 0, 8)
            top = part.top * count
            left = part.left * count
            out = moment * size * count
            direct = ProductShape(part.height, part.width, count, 1)
            add_products(
                summed, view_of(x, left, count, 0), view_of(sums, out + top, count, 0), direct
            )
            if top != left:
                mirrored = ProductShape(part.width, part.height, count, 1)
                source = view_of(x, top, count, 0)
                target = view_of(sums, out + left, count, 0)
                add_products(transposed(summed), source, target, mirrored)
