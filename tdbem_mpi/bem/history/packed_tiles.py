"""How a few consecutive matrices of a tile are stored, and how they act on the history.

A part holds its matrices as (rows, columns, depth). Where it pays, they are factored in space as
A_k = U B_k V^T, with the same few vectors U and V for all k. That is so between and behind the
fronts and in the tails, where the kernels are smooth, and where a front meets only a corner of the
tile. Parts of later lags are stored in single precision; all arithmetic is in double precision.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner, kernel, runtime_int
from tdbem_mpi.runtime.simd import (
    Shape,
    Stack,
    Upcoming,
    add_and_fetch,
    add_products,
    set_products,
    shifted,
    stack,
    transposed,
)

PART = np.dtype(
    [
        ("top", np.int64),  # its first row among the unknowns that this rank touches
        ("left", np.int64),  # and its first column; on the diagonal the two are equal
        ("height", np.int64),
        ("breadth", np.int64),
        ("lag", np.int64),  # of its first matrix; in a tail, the tail's start
        ("term", np.int64),  # in a tail, the number of its first matrix there; otherwise -1
        ("depth", np.int64),  # the number of its matrices
        ("span", np.int64),  # if not 0, it stands for this many lags: A_0 + (l - lag) A_1
        ("burst", np.int64),  # it acts on this many steps at once
        ("row_rank", np.int64),  # the number of vectors in U; 0 if it is not factored
        ("column_rank", np.int64),
        ("bytes", np.int64),  # of one number
        ("address", np.int64),  # of its matrices; U^T and V^T follow
    ],
    align=True,
)


@inner
def _factors(part: Any) -> tuple[Stack, Stack, Stack]:
    """U, the B_k and V."""
    core = Stack(part.address, part.column_rank * part.depth, part.depth, 1, part.bytes)
    address = part.address + part.bytes * part.row_rank * core.row
    u = Stack(address, 1, part.height, 0, part.bytes)
    address += part.bytes * part.row_rank * part.height
    return u, core, Stack(address, 1, part.breadth, 0, part.bytes)


@inner
def _apply_factored(
    factors: tuple[Stack, Stack, Stack],
    ranks: tuple[int, int],
    source: Stack,
    sums: Stack,
    shape: Shape,
    scratch: int,
) -> int:
    """Project the source's columns that any matrix reads, apply the B_k, and expand the sums."""
    u, core, v = factors
    count = shape.columns
    back = (shape.depth - 1) * max(-source.next, 0)
    width = ((shape.depth - 1) * abs(source.next) + count + 7) // 8 * 8
    projected = Stack(scratch, width, 1, source.next, 8)
    reduced = Stack(scratch + 8 * ranks[1] * width, count, 1, 0, 8)
    projection = Shape(ranks[1], shape.inner, width, 1)
    set_products(transposed(v), shifted(source, -back), projected, projection)
    product = Shape(ranks[0], ranks[1], count, shape.depth)
    set_products(core, shifted(projected, back), reduced, product)
    add_products(u, reduced, sums, Shape(shape.rows, ranks[0], count, 1))
    return ranks[1] * shape.inner * width + ranks[0] * count * (ranks[1] * shape.depth + shape.rows)


@inner
def memory_of(part: Any) -> Upcoming:
    rows = part.row_rank
    columns = part.column_rank
    factored = rows * (columns * part.depth + part.height) + columns * part.breadth
    numbers = factored or part.height * part.breadth * part.depth
    return Upcoming(part.address, part.bytes * numbers)


@inner
def apply(
    part: Any,
    depth: int,
    count: int,
    source: Stack,
    sums: Stack,
    scratch: Floats,
    upcoming: Upcoming,
) -> int:
    """Add the first `depth` matrices and their transposes, times `count` columns of `source`.

    `source` and `sums` have a row for each unknown of this rank. `upcoming` is the next part's
    memory. Return the multiplications.
    """
    ahead = Shape(part.height, part.breadth, count, depth)
    mirrored = Shape(part.breadth, part.height, count, depth)
    to_rows = shifted(source, part.left * source.row), shifted(sums, part.top * sums.row)
    to_columns = shifted(source, part.top * source.row), shifted(sums, part.left * sums.row)
    both = part.top != part.left
    if part.row_rank == 0:
        matrices = Stack(part.address, part.breadth * part.depth, part.depth, 1, part.bytes)
        size = upcoming.size // (1 + both)
        add_and_fetch(matrices, *to_rows, ahead, Upcoming(upcoming.address, size))
        if both:
            rest = Upcoming(upcoming.address + size, size)
            add_and_fetch(transposed(matrices), *to_columns, mirrored, rest)
        return (1 + both) * part.height * part.breadth * count * depth
    u, core, v = _factors(part)
    ranks = (part.row_rank, part.column_rank)
    address = runtime_int(scratch.ctypes.data)
    done = _apply_factored((u, core, v), ranks, *to_rows, ahead, address)
    if both:
        factors = v, transposed(core), u
        done += _apply_factored(factors, ranks[::-1], *to_columns, mirrored, address)
    return done


@kernel
def add_lag_moments(parts: Any, x: Floats, weights: Floats, room: Floats, sums: Floats) -> None:
    """Add the sums of S(l) x and of l S(l) x to `sums` (2, unknowns, count), for parts that are not
    factored. `weights` (depth, 2) and `room` (2 height breadth,) are scratch.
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
        entries = Stack(part.address, part.depth, 1, 0, part.bytes)
        shape = Shape(part.height * part.breadth, part.depth, 2, 1)
        set_products(entries, stack(weights, 0, 2, 0), stack(room, 0, 2, 0), shape)
        for which in range(2):
            summed = Stack(stack(room, which, 0, 0).address, 2 * part.breadth, 2, 0, 8)
            top = part.top * count
            left = part.left * count
            out = which * size * count
            ahead = Shape(part.height, part.breadth, count, 1)
            add_products(summed, stack(x, left, count, 0), stack(sums, out + top, count, 0), ahead)
            if top != left:
                mirrored = Shape(part.breadth, part.height, count, 1)
                given = stack(x, top, count, 0)
                target = stack(sums, out + left, count, 0)
                add_products(transposed(summed), given, target, mirrored)
