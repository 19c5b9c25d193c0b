"""From the matrices of a tile to its stored parts.

One rank's share of a body's Toeplitz blocks, packed as its tiles are integrated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.history.packed_tiles import PART
from tdbem_mpi.bem.history.tiling import MAX_STEPS_PER_PRODUCT
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.simd import Shape, Stack, add_products, link, set_products, stack, transposed

# Where a part's matrices lie before they are packed, as in a JOB, and the error allowed in an
# entry. A part without a tolerance is not factored.
SOURCE = np.dtype(
    [("offset", np.int64), ("stride", np.int64), ("tolerance", np.float64)], align=True
)
_SAMPLES = 16  # of the lags of a longer part, which is smooth
_GAIN = 0.85  # factors must save this much work


@kernel
def _gram(matrices: Floats, sampled: bool, room: Floats) -> Floats:
    """The sum over k of A_k A_k^T, for `matrices` (rows, columns, depth)."""
    rows, columns, depth = matrices.shape
    count = min(depth, _SAMPLES) if sampled else depth
    turned = room[: count * columns * rows].reshape((count, columns, rows))
    for sample in range(count):
        # The samples crowd toward both ends, where the fronts are nearest.
        angle = math.pi * sample / max(count - 1, 1)
        extra = (depth - count) * (1 - math.cos(angle)) / 2
        weight = math.sqrt(1 + (depth - count) * math.pi / 2 * math.sin(angle) / count)
        k = sample + int(extra + 0.4871)
        for i in range(rows):
            for j in range(columns):
                turned[sample, j, i] = weight * matrices[i, j, k]
    gram = np.empty((rows, rows))
    flat = stack(turned, 0, rows, 0)
    shape = Shape(rows, count * columns, rows, 1)
    set_products(transposed(flat), flat, stack(gram, 0, rows, 0), shape)
    return gram


@inner
def _dot(rows: Floats, first: int, second: int) -> float:
    total = 0.0
    for i in range(rows.shape[1]):
        total += rows[first, i] * rows[second, i]
    return total


@kernel
def _basis(gram: Floats, allowed: float, most: int) -> Floats:
    """Orthonormal rows that leave less than `allowed` of the Gram matrix's trace, or the `most`.

    Power iteration from fixed vectors, unlike pivoting, has no ties for rounding to break. So the
    basis is the same on whichever rank a tile is integrated.
    """
    size = len(gram)
    left = np.trace(gram)
    basis = np.empty((most + 1, size))  # the row after a new vector holds its image
    matrix = stack(gram, 0, size, 0)
    one_row = Shape(1, size, size, 1)
    rank, allowed = 0, max(allowed, 3e-15 * left)  # the rest is rounding
    while rank < most and left > allowed:
        vector = stack(basis, rank * size, size, 0)
        image = stack(basis, (rank + 1) * size, size, 0)
        for i in range(size):
            basis[rank, i] = ((17 * rank + 1597 * (i + 1) * (i + 2 + rank)) & 2047) / 2048 - 0.47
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
        upward = Stack(image.address, -size, 1, 0, 8)
        add_products(transposed(vector), upward, matrix, Shape(size, 2, size, 1))
        rank = rank + 1
        left = 0.0
        for i in range(size):
            left += gram[i, i]
    return basis[:rank]


@kernel
def _core(matrices: Floats, u: Floats, v: Floats, room: Floats) -> Floats:
    """U^T A_k V, as (rows of u, rows of v, depth)."""
    rows, columns, depth = matrices.shape
    stride = matrices.strides[1] // 8
    for i in range(rows):
        given = stack(matrices, i * columns * stride, stride, 0)
        out = stack(room, i * len(v) * depth, depth, 0)
        set_products(stack(v, 0, columns, 0), given, out, Shape(len(v), columns, depth, 1))
    core = np.empty((len(u), len(v), depth))
    width = len(v) * depth
    given = stack(room, 0, width, 0)
    out = stack(core, 0, width, 0)
    set_products(stack(u, 0, rows, 0), given, out, Shape(len(u), rows, width, 1))
    return core


@inner
def _store(values: Floats, out: Any, at: int) -> int:
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for k in range(values.shape[2]):
                out[np.uint64(at + k)] = values[i, j, k]
            at += values.shape[2]
    return at


@kernel
def _pack_part(matrices: Floats, tolerance: float, part: Any, room: Floats, out: Any) -> int:
    """Store one part at the start of `out`, and return how many numbers that took."""
    height, breadth, depth = matrices.shape
    allowed = tolerance**2 * height * breadth
    smooth = part.term < 0
    most_rows = 1 + int(_GAIN * height)
    most_columns = 1 + int(_GAIN * breadth)
    if tolerance:
        u = _basis(_gram(matrices, smooth, room), allowed, most_rows)
        if len(u) < most_rows:
            v = _basis(_gram(matrices.transpose(1, 0, 2), smooth, room), allowed, most_columns)
            if not len(u) or not len(v):
                part.depth = 0
                return 0
            reads = 1 + depth / part.burst if smooth else depth  # columns of the source, for a sum
            work = (len(u) * height + len(v) * breadth) * (1 + reads) / 2 + len(u) * len(v) * depth
            if len(v) < most_columns and work < _GAIN * matrices.size:
                part.row_rank = len(u)
                part.column_rank = len(v)
                used = _store(_core(matrices, u, v, room), out, 0)
                used = _store(u.reshape((1, 1, u.size)), out, used)
                return _store(v.reshape((1, 1, v.size)), out, used)
    return _store(matrices, out, 0)


@kernel
def pack(dense: Floats, sources: Any, parts: Any, room: Floats, out: Floats) -> int:
    """Store the `parts` back to back in `out`, and return how many of its entries they take.

    Fills in their ranks, and their addresses as counted from the start of `out`. `room` is
    scratch space for the largest part.
    """
    used = 0
    for index in range(len(parts)):
        part = parts[index]
        source = sources[index]
        steps = 8 * part.breadth * source.stride, 8 * source.stride, 8
        shape = part.height, part.breadth, part.depth
        matrices = np.lib.stride_tricks.as_strided(dense[source.offset :], shape, steps)
        part.address = 8 * used
        for i, j in np.ndindex(part.height if part.span else 0, part.breadth):
            matrices[i, j, 1] -= matrices[i, j, 0]
        if part.bytes == 4:
            count = _pack_part(matrices, source.tolerance, part, room, out[used:].view(np.float32))
            used += (count + 1) // 2
        else:
            used += _pack_part(matrices, source.tolerance, part, room, out[used:])
    return used


# With a tighter `method.compression`, single precision and factors in space would be too coarse.
_SPATIAL_FROM = 1e-8
_FEW_UNKNOWNS = 300  # so small a body fits the processor's cache, and packing would not pay
SINGLE_FROM_LAG = 8
# Errors add up over many lags and entries. With these shares of `method.compression`,
# displacements change by about ten times its value.
_TAIL_SHARE = 0.1
_ENTRY_SHARE = 0.03


@dataclass(frozen=True)
class Placement:
    """Where a tile goes among this rank's unknowns, and where its integrated matrices lie."""

    top: int
    left: int
    height: int
    breadth: int
    bounds: list[int]  # the lags at which its parts start, and the end of the last
    offset: int  # as in a JOB
    stride: int
    size: float  # of an entry whose kernel is 1
    linear: int = -1  # the first lag of a part whose matrices are linear in the lag


def tail_tolerance(compression: float) -> float:
    """The errors of a tail add up over many lags, so it takes only a share of a loose tolerance."""
    return compression * (_TAIL_SHARE if compression >= _SPATIAL_FROM else 1)


def spatial_tolerance(compression: float, dofs: int) -> float:
    """The error allowed in a kernel's value, or 0 if parts stay whole, in double precision."""
    worthwhile = compression >= _SPATIAL_FROM and dofs > _FEW_UNKNOWNS
    return _ENTRY_SHARE * compression * worthwhile


def burst_of(lag: int) -> int:
    return min(1 << max(lag.bit_length() - 1, 0), MAX_STEPS_PER_PRODUCT)


class Blocks:
    def __init__(self, compression: float, dofs: int) -> None:
        link()
        self._tolerance = spatial_tolerance(compression, dofs)
        self._parts = [np.zeros(0, PART)]
        self._values: list[Floats] = []  # the parts point into these
        self._room = np.zeros(0)
        self.tails: dict[int, Tail] = {}  # by their start

    @property
    def parts(self) -> Any:
        return np.concatenate(self._parts)

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self._values)

    def _plan(self, tile: Placement, tail: Tail | None) -> list[tuple[Any, Any]]:
        """A PART and a SOURCE for each part of a tile. Lag 0 is not part of the history."""
        place = (tile.top, tile.left, tile.height, tile.breadth)
        first = tile.bounds[0]
        tolerance = self._tolerance * tile.size
        late = 4 if self._tolerance else 8
        plans = []
        for lag, end in zip(tile.bounds, tile.bounds[1:], strict=False):
            size = late if lag >= SINGLE_FROM_LAG else 8
            depth, span = (2, end - lag) if lag == tile.linear else (end - lag, 0)
            part = *place, lag, -1, depth, span, burst_of(lag), 0, 0, size, 0
            source = tile.offset + lag - first, tile.stride, tolerance * (end - lag >= 4)
            plans += [(part, source)] if lag else []
        if tail is not None:
            at = tile.offset + tile.bounds[-1] - first
            burst = burst_of(tail.start - 1)
            plans.append(((*place, tail.start, 0, 1, 0, burst, 0, 0, 8, 0), (at, tile.stride, 0)))
            if tail.depth > 1:
                part = *place, tail.start, 1, tail.depth - 1, 0, burst, 0, 0, late, 0
                plans.append((part, (at + 1, tile.stride, tolerance / math.sqrt(tail.start))))
        return plans

    def add(self, dense: Floats, tiles: Sequence[Placement], tail: Tail | None) -> None:
        """Pack integrated tiles that share a tail."""
        plans = [plan for tile in tiles for plan in self._plan(tile, tail)]
        if not plans:
            return
        parts: Any = np.array([part for part, _ in plans], PART)
        numbers = parts["height"] * parts["breadth"] * parts["depth"]
        if self._room.size < numbers.max():
            self._room = np.empty(2 * numbers.max())
        sources = np.array([source for _, source in plans], SOURCE)
        values = np.empty(((numbers * parts["bytes"] + 7) // 8).sum())  # factors take less
        values.resize(pack(dense, sources, parts, self._room, values), refcheck=False)
        parts["address"] += values.ctypes.data
        self._values.append(values)
        self._parts.append(parts[parts["depth"] > 0])
        if tail is not None:
            self.tails[tail.start] = tail
