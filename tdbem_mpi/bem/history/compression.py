"""The compression of integrated tiles into the parts that the history sum reads.

A part is a range of consecutive lags of one tile, or the matrices of its tail. It holds its
matrices A_k as (rows, columns, depth). Three things make it smaller:

- Where it pays, the matrices are factored in space as A_k = U B_k V^T, with the same few vectors U
  and V for all k. That is so between and behind the fronts and in the tails, where the kernels are
  smooth, and where a front crosses only a corner of the tile.
- Parts of later lags are stored in single precision. All arithmetic is in double precision.
- A part that is linear in the lag is stored as two matrices, whatever its length.

The kernels address matrices through `MatrixView`s of runtime/simd.py. Those made here point into
the kernel's own arguments and local arrays.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.bem.history.tiling import steps_per_product
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.simd import (
    ProductShape,
    add_products,
    link_products,
    set_products,
    transposed,
    view_of,
    with_row_stride,
)

# With a tighter `method.compression`, single precision and factors in space would be too coarse.
_MIN_SPATIAL_COMPRESSION = 1e-8
_FEW_UNKNOWNS = 300  # so small a body fits the processor's cache, and compression would not pay
SINGLE_PRECISION_FROM_LAG = 8  # earlier lags have the largest entries
# Errors add up over many lags and entries. With these fractions of `method.compression` as the
# tolerances, displacements change by about ten times its value.
_TAIL_FRACTION = 0.1
_ENTRY_FRACTION = 0.03
_MIN_FACTORED_LAGS = 4  # a shorter part has too few matrices to repay its U and V
_MAX_FACTORED_WORK = 0.85  # factors are used if they take less than this fraction of the work
_SAMPLED_LAGS = 16  # U and V of a longer part, which is smooth, are found from this many lags
_HALF = off_round(0.5, -0.0129)  # for rounding the sampled lags
_START_SHIFT = off_round(0.5, -0.03)  # centres the start vectors of the power iteration

# The descriptor of one stored part. Its "ranks" are those of the low-rank factors, not of MPI.
PART = np.dtype(
    [
        ("top", np.int64),  # its first row among the dofs that this rank touches
        ("left", np.int64),  # and its first column; on the diagonal the two are equal
        ("height", np.int64),  # its number of rows
        ("width", np.int64),  # and of columns
        ("lag", np.int64),  # of its first matrix; in a tail, the tail's start
        ("term", np.int64),  # in a tail, the index of its first matrix there; otherwise -1
        ("depth", np.int64),  # the number of its matrices
        ("span", np.int64),  # if not 0, it is linear for this many lags: A_0 + (l - lag) A_1
        ("steps", np.int64),  # one product with it adds to the sums of this many steps
        ("row_rank", np.int64),  # the number of vectors in U; 0 if it is not factored
        ("column_rank", np.int64),  # and in V
        ("bytes", np.int64),  # of one number
        # The address of its A_k, or of its B_k, which U^T and V^T then follow. It points into an
        # array that the `PackedBlocks` keeps alive.
        ("address", np.int64),
    ],
    align=True,
)
# Where a part's matrices lie in the array of integrated tiles (see `DenseTile`), and the error
# allowed in an entry. A part with a tolerance of 0 is not factored.
_SOURCE = np.dtype(
    [("offset", np.int64), ("stride", np.int64), ("tolerance", np.float64)], align=True
)


@dataclass(frozen=True)
class DenseTile:
    """An uncompressed tile: its rows and columns, its ranges of lags, and its array offset."""

    top: int  # its first row among the dofs that this rank touches
    left: int  # and its first column
    height: int
    width: int
    bounds: list[int]  # the first lag of each part, and the end of the last
    offset: int  # its matrices start here in a flat array, as (height, width, stride)
    stride: int
    scale: float  # the size of an entry whose kernel is 1; with 0 the tile is not factored
    linear_start: int = -1  # the first lag of the part that is linear in the lag, if any


def tail_tolerance(compression: float) -> float:
    """Return the tolerance of a tail's fit, for the given `method.compression`."""
    if compression >= _MIN_SPATIAL_COMPRESSION:
        return compression * _TAIL_FRACTION
    return compression


def spatial_tolerance(compression: float, dofs: int) -> float:
    """Return the error allowed in a kernel's value, given `method.compression`.

    `dofs` is the body's number of dofs. A result of 0 means that the body's blocks are neither
    factored to low rank nor stored in single precision.
    """
    if compression >= _MIN_SPATIAL_COMPRESSION and dofs > _FEW_UNKNOWNS:
        return _ENTRY_FRACTION * compression
    return 0.0


class PackedBlocks:
    """One rank's compressed parts of a body's blocks S(l), for l >= 1.

    It owns the arrays that the addresses in `parts` point into, so it must outlive their use.
    """

    def __init__(self, compression: float, dofs: int) -> None:
        link_products()
        self._tolerance = spatial_tolerance(compression, dofs)
        self._parts = [np.zeros(0, PART)]
        self._values: list[Floats] = []  # the parts point into these
        self._work = np.zeros(0)
        self.tails: dict[int, Tail] = {}  # by their first lag

    @property
    def parts(self) -> Any:
        """A record array that gives the rows, columns, lags and address of each stored part."""
        return np.concatenate(self._parts)

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self._values)

    def add(self, dense: Floats, tiles: Sequence[DenseTile], tail: Tail | None) -> None:
        """Compress and store `tiles`, which have a common `tail`.

        The flat array `dense` holds their integrated matrices, and may be overwritten.
        """
        records = []
        for tile in tiles:
            records += self._lag_records(tile)
            if tail is not None:
                records += self._tail_records(tile, tail)
        if not records:
            return
        parts: Any = np.array([part for part, _ in records], PART)
        sources = np.array([source for _, source in records], _SOURCE)
        numbers = parts["height"] * parts["width"] * parts["depth"]
        if self._work.size < numbers.max():
            self._work = np.empty(2 * numbers.max())
        values = np.empty(((numbers * parts["bytes"] + 7) // 8).sum())  # factors take less
        used = _pack(dense, sources, parts, self._work, values)
        values.resize(used, refcheck=False)
        parts["address"] += values.ctypes.data
        self._values.append(values)
        self._parts.append(parts[parts["depth"] > 0])
        if tail is not None:
            self.tails[tail.start] = tail

    @property
    def _late_bytes(self) -> int:
        """The bytes of one number in the parts of late lags."""
        return 4 if self._tolerance else 8

    def _lag_records(self, tile: DenseTile) -> list[tuple[Any, Any]]:
        """Describe the parts that hold a tile's ranges of lags, except lag 0.

        Each item is a pair: how the part will be stored (a PART), and where its uncompressed
        matrices lie, with the error allowed in them (a _SOURCE).
        """
        records = []
        for lag, end in pairwise(tile.bounds):
            if lag == 0:  # the first block is no part of the history
                continue
            is_linear = lag == tile.linear_start
            part = _part_record(
                tile,
                lag=lag,
                term=-1,
                depth=2 if is_linear else end - lag,
                span=end - lag if is_linear else 0,
                steps=steps_per_product(lag),
                number_bytes=self._late_bytes if lag >= SINGLE_PRECISION_FROM_LAG else 8,
            )
            tolerance = self._tolerance * tile.scale if end - lag >= _MIN_FACTORED_LAGS else 0.0
            records.append((part, (tile.offset + lag - tile.bounds[0], tile.stride, tolerance)))
        return records

    def _tail_records(self, tile: DenseTile, tail: Tail) -> list[tuple[Any, Any]]:
        """Describe the parts of a tile's tail: its static limit, and any decaying terms.

        The items are as in `_lag_records`. The static limit acts at all later lags, so it is
        stored exactly.
        """
        offset = tile.offset + tile.bounds[-1] - tile.bounds[0]
        steps = steps_per_product(tail.start - 1)
        static = _part_record(tile, tail.start, term=0, depth=1, steps=steps, number_bytes=8)
        records = [(static, (offset, tile.stride, 0.0))]
        if tail.depth > 1:
            decaying = _part_record(
                tile,
                tail.start,
                term=1,
                depth=tail.depth - 1,
                steps=steps,
                number_bytes=self._late_bytes,
            )
            tolerance = self._tolerance * tile.scale / math.sqrt(tail.start)
            records.append((decaying, (offset + 1, tile.stride, tolerance)))
        return records


def _part_record(
    tile: DenseTile, lag: int, term: int, depth: int, steps: int, number_bytes: int, span: int = 0
) -> tuple[int, ...]:
    """Return the descriptor of one part of a `tile`; the comments on PART explain the arguments.

    The ranks of its factors and its address are 0 until `_pack` stores it.
    """
    place = tile.top, tile.left, tile.height, tile.width
    return *place, lag, term, depth, span, steps, 0, 0, number_bytes, 0


@kernel
def _gram(matrices: Floats, sampled: bool, work: Floats) -> Floats:
    """Return the Gram matrix, the sum over k of A_k A_k^T, where A_k = matrices[:, :, k].

    If `sampled`, estimate it from a few weighted k. `work` is a work array as large as `matrices`.
    """
    rows, columns, depth = matrices.shape
    count = min(depth, _SAMPLED_LAGS) if sampled else depth
    samples = work[: count * columns * rows].reshape((count, columns, rows))
    for sample in range(count):
        # The samples crowd toward both ends, where the fronts are nearest.
        angle = math.pi * sample / max(count - 1, 1)
        skipped = (depth - count) * (1 - math.cos(angle)) / 2
        weight = math.sqrt(1 + (depth - count) * math.pi / 2 * math.sin(angle) / count)
        k = sample + int(skipped + _HALF)
        for i in range(rows):
            for j in range(columns):
                samples[sample, j, i] = weight * matrices[i, j, k]
    gram = np.empty((rows, rows))
    flat = view_of(samples, 0, rows, 0)
    shape = ProductShape(rows, count * columns, rows, 1)
    set_products(transposed(flat), flat, view_of(gram, 0, rows, 0), shape)
    return gram


@inner
def _dot(rows: Floats, first: int, second: int) -> float:
    """Return the dot product of two rows of a matrix."""
    total = 0.0
    for i in range(rows.shape[1]):
        total += rows[first, i] * rows[second, i]
    return total


@kernel
def _dominant_basis(gram: Floats, allowed: float, max_rank: int) -> Floats:
    """Return orthonormal rows (rank, size) that span the dominant subspace of a Gram matrix.

    Vectors are found and projected out of `gram` one by one, until its trace is below `allowed`
    or there are `max_rank`. Power iteration from fixed vectors, unlike pivoting, has no ties for
    rounding to break. So the basis is the same on whichever MPI rank a tile is integrated.
    """
    size = len(gram)
    trace = np.trace(gram)
    basis = np.empty((max_rank + 1, size))  # the row after a new vector holds its image
    matrix = view_of(gram, 0, size, 0)
    one_row = ProductShape(1, size, size, 1)
    allowed = max(allowed, 3e-15 * trace)  # anything smaller is rounding
    rank = 0
    while rank < max_rank and trace > allowed:
        vector = view_of(basis, rank * size, size, 0)
        image = view_of(basis, (rank + 1) * size, size, 0)
        for i in range(size):  # a fixed pseudo-random start
            hashed = (17 * rank + 1597 * (i + 1) * (i + 2 + rank)) & 2047
            basis[rank, i] = hashed / 2048 - _START_SHIFT
        for _ in range(3):
            set_products(vector, matrix, image, one_row)
            scale = 1 / math.sqrt(_dot(basis, rank + 1, rank + 1))
            for i in range(size):
                basis[rank, i] = scale * basis[rank + 1, i]
        for earlier in range(rank):
            overlap = _dot(basis, earlier, rank)
            for i in range(size):
                basis[rank, i] -= overlap * basis[earlier, i]
        scale = 1 / math.sqrt(_dot(basis, rank, rank))
        for i in range(size):
            basis[rank, i] *= scale
        # With q for the vector and w = (q . G q) q / 2 - G q, projecting q out adds q w^T + w q^T.
        set_products(vector, matrix, image, one_row)
        half = _dot(basis, rank, rank + 1) / 2
        for i in range(size):
            basis[rank + 1, i] = half * basis[rank, i] - basis[rank + 1, i]
        w_then_q = with_row_stride(image, -size)  # the two rows of `basis`, read upward
        add_products(transposed(vector), w_then_q, matrix, ProductShape(size, 2, size, 1))
        rank += 1
        trace = 0.0
        for i in range(size):
            trace += gram[i, i]
    return basis[:rank]


@kernel
def _core_matrices(matrices: Floats, u: Floats, v: Floats, work: Floats) -> Floats:
    """Project each A_k = matrices[:, :, k] onto the low-rank bases U and V: B_k = U^T A_k V.

    `u` and `v` hold U^T and V^T. The result is (row rank, column rank, depth).
    """
    rows, columns, depth = matrices.shape
    stride = matrices.strides[1] // 8
    for i in range(rows):
        source = view_of(matrices, i * columns * stride, stride, 0)
        out = view_of(work, i * len(v) * depth, depth, 0)
        set_products(
            view_of(v, 0, columns, 0), source, out, ProductShape(len(v), columns, depth, 1)
        )
    core = np.empty((len(u), len(v), depth))
    width = len(v) * depth
    source = view_of(work, 0, width, 0)
    out = view_of(core, 0, width, 0)
    set_products(view_of(u, 0, rows, 0), source, out, ProductShape(len(u), rows, width, 1))
    return core


@inner
def _append(values: Floats, out: Any, at: int) -> int:
    """Copy an array with three axes into the flat `out` from `at` on, and return where it ends."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                out[np.uint64(at + k)] = values[i, j, k]
            at += values.shape[2]
    return at


@kernel
def _pack_part(matrices: Floats, tolerance: float, part: Any, work: Floats, out: Any) -> int:
    """Store one part's `matrices` at the start of `out`, and return how many entries they take.

    They are factored to low rank if that saves work, with the error `tolerance` in an entry. The
    descriptor `part` receives the ranks of the factors, or a depth of 0 if the part is negligible.
    """
    height, width, depth = matrices.shape
    allowed = tolerance**2 * height * width
    has_lags = part.term < 0  # and not the terms of a tail
    max_row_rank = 1 + int(_MAX_FACTORED_WORK * height)
    max_column_rank = 1 + int(_MAX_FACTORED_WORK * width)
    if tolerance:
        u = _dominant_basis(_gram(matrices, has_lags, work), allowed, max_row_rank)
        if len(u) < max_row_rank:
            gram = _gram(matrices.transpose(1, 0, 2), has_lags, work)
            v = _dominant_basis(gram, allowed, max_column_rank)
            if not len(u) or not len(v):
                part.depth = 0
                return 0
            # The columns of the history that are projected for the sum of one step.
            projected = 1 + depth / part.steps if has_lags else depth
            cost = (len(u) * height + len(v) * width) * (1 + projected) / 2
            cost += len(u) * len(v) * depth
            if len(v) < max_column_rank and cost < _MAX_FACTORED_WORK * matrices.size:
                part.row_rank = len(u)
                part.column_rank = len(v)
                used = _append(_core_matrices(matrices, u, v, work), out, 0)
                used = _append(u.reshape((1, 1, u.size)), out, used)
                return _append(v.reshape((1, 1, v.size)), out, used)
    return _append(matrices, out, 0)


@kernel
def _pack(dense: Floats, sources: Any, parts: Any, work: Floats, out: Floats) -> int:
    """Store the `parts` back to back in `out`, and return how many of its entries they take.

    `sources` locates each part's uncompressed matrices in `dense`. The descriptors `parts` receive
    the ranks of their factors, and their addresses in bytes from the start of `out`. `work` is a
    work array of the size of the largest part.
    """
    used = 0
    for index in range(len(parts)):
        part = parts[index]
        source = sources[index]
        strides = 8 * part.width * source.stride, 8 * source.stride, 8
        shape = part.height, part.width, part.depth
        matrices = np.lib.stride_tricks.as_strided(dense[source.offset :], shape, strides)
        part.address = 8 * used
        if part.span:  # the second matrix of a linear part is its slope
            for i, j in np.ndindex(part.height, part.width):
                matrices[i, j, 1] -= matrices[i, j, 0]
        if part.bytes == 4:
            count = _pack_part(matrices, source.tolerance, part, work, out[used:].view(np.float32))
            used += (count + 1) // 2
        else:
            used += _pack_part(matrices, source.tolerance, part, work, out[used:])
    return used
