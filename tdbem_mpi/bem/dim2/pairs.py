"""The tiles of [[V, -K], [-K^T, W]] in 2D, assembled from their pairs of elements.

For each pair, its moments times the kernel table give the kernels' integrals for all lags at once.
The coefficients from forms.py then combine those into the entries of the tile.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints, off_round
from tdbem_mpi.bem.dim2.forms import (
    CONSTANT,
    IntegralIndex,
    PairGeometry,
    adjoint_double_layer,
    double_layer,
    hat,
    hypersingular,
    make_integral_index,
    single_layer,
)
from tdbem_mpi.bem.dim2.kernel_tables import (
    ACCURACIES,
    KernelTable,
    RadialCells,
    cell_range,
    make_cells,
    make_table,
)
from tdbem_mpi.bem.dim2.kernels import A2, A3, B1, EP2, ES2, ES3, FS, KERNELS
from tdbem_mpi.bem.dim2.late_lags import use_static_kernels
from tdbem_mpi.bem.dim2.moments import DEVIATOR, Workspace, make_workspace
from tdbem_mpi.bem.dim2.quadrature import Segment, pair_distances, pair_moments
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.simd import (
    MatrixView,
    ProductShape,
    add_products,
    aligned_empty,
    link_products,
    set_products,
    shifted,
    view_of,
    with_row_stride,
)

_SLOTS = 256  # the shapes whose integrals are cached
_BUCKETS = 2039  # of the hash table of shapes; a prime
_ROUNDING = off_round(0.5, -0.0863)  # added to a length before it is rounded down
Key = tuple[int, int, int, int, int]  # a pair's ends in the first element's frame, as integers
_SEEN = np.dtype([("key", np.int64, 5), ("slot", np.int64)])
# What a cache slot holds: the hash bucket of its shape, and which integrals and columns are valid.
_HELD = np.dtype([(name, np.int64) for name in ("bucket", "first_integral", "begin", "end")])


class ShapeCache(NamedTuple):
    """The integrals of recent pairs of elements, by their shape, for congruent pairs to reuse.

    A shape gets a slot when it occurs a second time. Until then it uses slot 0, which stays in the
    processor's cache.
    """

    unit: float  # lengths that differ by less count as equal
    seen: Any  # (_BUCKETS,), by hash of the shape
    held: Any  # (_SLOTS,)
    taken: Ints  # (1,): the slots given out so far
    integrals: Floats  # (_SLOTS, integrals, columns)


def _make_shape_cache(
    shortest: float, farthest: float, layout: IntegralIndex, table: KernelTable
) -> ShapeCache:
    """An empty cache, for a mesh with this shortest element and this largest coordinate."""
    seen = np.zeros(_BUCKETS, _SEEN)
    held = np.zeros(_SLOTS, _HELD)
    unit = 2.0 ** math.floor(math.log2(max(4e-12 * shortest, 1e-16 * farthest)))
    integrals = aligned_empty((_SLOTS, layout.total, table.values.shape[2]))
    return ShapeCache(unit, seen, held, np.zeros(1, np.int64), integrals)


class Integrator(NamedTuple):
    """The tables, work arrays and cache with which pairs of elements are integrated."""

    cs: float
    last_lag: int  # the table's first columns hold consecutive lags, up to this one
    layout: IntegralIndex
    cells: RadialCells
    table: KernelTable
    work: Workspace
    cache: ShapeCache


@inner
def _shape_key(x: Segment, y: Segment, unit: float) -> Key:
    """The coordinates that fix the shape of a pair of elements, as integer multiples of `unit`.

    The element `x` starts at 0 and runs along the real axis.
    """
    scale = 1 / unit
    return (
        math.floor(x[1].real * scale + _ROUNDING),
        math.floor(y[0].real * scale + _ROUNDING),
        math.floor(y[0].imag * scale + _ROUNDING),
        math.floor((y[0] + y[1]).real * scale + _ROUNDING),
        math.floor((y[0] + y[1]).imag * scale + _ROUNDING),
    )


@inner
def _cache_slot(key: Key, cache: ShapeCache) -> int:
    """The cache's slot for a shape. It is marked as empty unless it has that shape's integrals."""
    bucket = 0
    for part in key:
        bucket = (bucket * 131 + part) % _BUCKETS
    seen = cache.seen[bucket]
    again = True
    for k in range(5):
        again &= seen.key[k] == key[k]
        seen.key[k] = key[k]
    if not again:
        seen.slot = 0
    elif seen.slot and cache.held[seen.slot].bucket == bucket:
        return int(seen.slot)
    else:
        seen.slot = 1 + cache.taken[0] % (_SLOTS - 1)
        cache.taken[0] += 1
    cache.held[seen.slot].bucket = bucket
    cache.held[seen.slot].end = 0
    return int(seen.slot)


@inner
def _pair_integrals(
    x: Segment, y: Segment, first_integral: int, begin: int, end: int, integrator: Integrator
) -> MatrixView:
    """The kernels' integrals over two elements, as a view (integrals, columns of the table).

    Only the integrals from `first_integral` on, and the columns from `begin` to `end`, are valid.
    The element `x` starts at 0 and runs along the real axis.
    """
    cache = integrator.cache
    layout = integrator.layout
    table = integrator.table
    work = integrator.work
    key = _shape_key(x, y, cache.unit)
    slot = _cache_slot(key, cache)
    _, height, width = table.values.shape
    integrals = view_of(cache.integrals, slot * layout.total * width, width, 0)
    held = cache.held[slot]
    if held.first_integral <= first_integral and held.begin <= begin and held.end >= end:
        return integrals
    held.first_integral = first_integral
    held.begin = begin
    held.end = end
    # From the rounded shape, the integrals are the same to the last bit on every rank, whichever
    # congruent pair comes first there. The low-rank compression would magnify a difference.
    start = cache.unit * complex(key[1], key[2])
    finish = cache.unit * complex(key[3], key[4])
    x = (0j, cache.unit * key[0] + 0j)
    y = (start, finish - start)
    reach = pair_distances(x, y)
    first, count = pair_moments(x, y, reach[0], reach[1], integrator.cells, work)
    terms = work.chebyshev.shape[0]
    stride = work.moments.shape[1]
    before_s = (
        min(int(reach[0] / integrator.cs - 1e-9), integrator.last_lag + 1) - table.first_lag - begin
    )
    for k in range(KERNELS):
        if layout.first[k] < first_integral:
            continue
        zero_lags = 0
        if k in (FS, ES2, ES3):  # these vanish until the S front arrives
            zero_lags = min(max(before_s, 0) // 8 * 8, end - begin)
        first_moment = 0 if k < B1 else DEVIATOR if k < EP2 else work.vector
        moments = view_of(work.moments, first_moment * stride, stride, 0)
        row = k * height + (first - table.first_cell) * terms
        values = view_of(table.values, row * width + begin + zero_lags, width, 0)
        out = shifted(integrals, layout.first[k] * width + begin)
        if zero_lags:  # an empty sum writes zeros
            set_products(moments, values, out, ProductShape(layout.counts[k], 0, zero_lags, 1))
        shape = ProductShape(layout.counts[k], count * terms, end - begin - zero_lags, 1)
        set_products(moments, values, shifted(out, zero_lags), shape)
    return integrals


class Band2D(NamedTuple):
    """Integrates V, K and W over the 2D element pairs within one range of distances and of lags."""

    ends: Complexes  # (elements, 2): their nodes, as complex numbers
    integrator: Integrator
    factors: Floats  # (4, integrals): work array for the coefficients of forms.py

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Integrate the tiles that `jobs` list, and add them to `out`; see `Band.fill`."""
        _fill(self, rows, columns, rows is columns, jobs, out)


@inner
def _add_pair(
    pair: PairGeometry,
    slots: tuple[Ints, Ints],
    weight: float,
    integrals: MatrixView,
    layout: IntegralIndex,
    factors: Floats,
    out: MatrixView,
    count: int,
) -> None:
    """Add V, K and W of one pair of elements, times `weight`, to the tile `out` for `count` lags.

    The lags of the tile's entry (i, j) start at i * out.row + j * out.next. `slots` are two arrays
    (functions, 2): the rows of the first element's dofs and the columns of the second's, or -1.
    `integrals` are those of the kernels, in the order `layout`. `factors` is a work array.
    """
    rows, columns = slots
    tractions = rows.shape[0] - 2
    first = layout.first
    for a in range(rows.shape[0]):
        for b in range(columns.shape[0]):
            if max(rows[a, 0], rows[a, 1]) < 0 or max(columns[b, 0], columns[b, 1]) < 0:
                continue
            nodal = (a >= tractions) + (b >= tractions)
            bounds = 0, first[A2], first[A3], layout.total
            begin = bounds[nodal]
            end = bounds[nodal + 1]
            for entry, k in np.ndindex(4, end - begin):
                factors[entry, begin + k] = 0.0
            on_x, on_y = (hat(a), hat(b)) if tractions == 2 else (CONSTANT, CONSTANT)
            if nodal == 0:
                single_layer(pair, on_x, on_y, first, factors)
            elif nodal == 2:
                hypersingular(pair, a - tractions, b - tractions, first, factors)
            elif a < tractions:
                double_layer(pair, on_x, b - tractions, first, factors)
            else:
                adjoint_double_layer(pair, a - tractions, on_y, first, factors)
            if weight != 1:
                for entry, k in np.ndindex(4, end - begin):
                    factors[entry, begin + k] *= weight
            # A node's dofs have consecutive numbers, so one product serves both columns.
            skipped = int(columns[b, 0] < 0)
            shape = ProductShape(1 + (columns[b, 1] >= 0) - skipped, end - begin, count, 1)
            for i in range(2):
                if rows[a, i] >= 0:
                    left = view_of(
                        factors, (2 * i + skipped) * layout.total + begin, layout.total, 0
                    )
                    at = shifted(out, rows[a, i] * out.row + columns[b, skipped] * out.next)
                    target = with_row_stride(at, out.next)
                    add_products(left, shifted(integrals, begin * integrals.row), target, shape)


@inner
def _has_tractions(slots: Ints) -> int:
    """1 if an element has traction dofs in a cluster, else 0.

    `slots` (functions, 2) are the indices of the element's dofs in that cluster, or -1.
    """
    return int(slots[0, 0] >= 0 or slots[slots.shape[0] - 3, 0] >= 0)


@inner
def _add_transpose(tile: Floats) -> None:
    """Add to a diagonal tile (rows, columns, lags) its own transpose, in place."""
    for i in range(tile.shape[0]):
        for j in range(i + 1):
            for k in range(tile.shape[2]):
                tile[i, j, k] = tile[j, i, k] = tile[i, j, k] + tile[j, i, k]


@kernel
def _fill(
    band: Band2D, rows: Clusters, columns: Clusters, symmetric: bool, jobs: Any, out: Floats
) -> None:
    """Integrate all pairs of elements of the tiles that `jobs` list, and add them to `out`.

    `symmetric` says that `rows` and `columns` are the same clusters.
    """
    ends = band.ends
    integrator = band.integrator
    layout = band.integrator.layout
    mu = band.integrator.cs**2
    for job in jobs:
        height = rows.offsets[job.rows + 1] - rows.offsets[job.rows]
        breadth = columns.offsets[job.columns + 1] - columns.offsets[job.columns]
        tile = view_of(out, job.offset, breadth * job.stride, job.stride)
        diagonal = symmetric and job.rows == job.columns  # by symmetry, half the pairs suffice
        for p in range(rows.starts[job.rows], rows.starts[job.rows + 1]):
            i = rows.elements[p]
            length = abs(ends[i, 1] - ends[i, 0])
            frame = (ends[i, 1] - ends[i, 0]).conjugate() / length
            x = 0j, length + 0j
            first_q = p if diagonal else columns.starts[job.columns]
            for q in range(first_q, columns.starts[job.columns + 1]):
                j = columns.elements[q]
                y = (ends[j, 0] - ends[i, 0]) * frame, (ends[j, 1] - ends[j, 0]) * frame
                arrival = int(pair_distances(x, y)[0] + 1e-9)  # of the P front
                if arrival > integrator.last_lag or arrival >= job.first + job.stride:
                    continue
                skipped = max(arrival - job.first, 0) // 8 * 8
                column = job.first + skipped - integrator.table.first_lag
                count = job.stride - skipped
                tractions = _has_tractions(rows.slots[p]) + _has_tractions(columns.slots[q])
                first_integral = (layout.first[A3], layout.first[A2], 0)[tractions]
                found = _pair_integrals(x, y, first_integral, column, column + count, integrator)
                other = abs(y[1])
                rotation = frame.conjugate() ** 2
                pair = PairGeometry(
                    -0.5j, -0.5j * y[1] / other, 2 * mu / length, 2 * mu / other, rotation
                )
                slots = (rows.slots[p], columns.slots[q])
                weight = 0.5 if diagonal and p == q else 1.0
                found = shifted(found, column)
                target = shifted(tile, skipped)
                _add_pair(pair, slots, weight, found, layout, band.factors, target, count)
        if diagonal:
            entries = out[job.offset : job.offset + height * breadth * job.stride]
            _add_transpose(entries.reshape((height, breadth, job.stride)))


@dataclass(frozen=True, eq=False)
class ElementPairs2D:
    """Makes the integrators of V, K and W for a 2D body; see `ElementPairs`."""

    space: FunctionSpace
    quadrature: str

    def band(
        self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None
    ) -> Band2D:
        """An integrator for the pairs within these distances, for these lags and this tail."""
        link_products()
        mesh = self.space.mesh
        cs = self.space.cs
        accuracy = ACCURACIES[self.quadrature]
        cells = make_cells(cs, mesh.measures.min(), distances[1], accuracy)
        table = make_table(cells, cell_range(cells, *distances), lags, tail, cs, accuracy.terms)
        linear = self.space.traction.shape[1] > 1
        work = make_workspace(cells, mesh.measures.max(), accuracy, linear)
        layout = make_integral_index(linear)
        cache = _make_shape_cache(mesh.measures.min(), np.abs(mesh.points).max(), layout, table)
        in_a_row = np.count_nonzero(np.subtract(lags, lags[0]) == np.arange(len(lags)))
        integrator = Integrator(cs, lags[in_a_row - 1], layout, cells, table, work, cache)
        ends = mesh.points[mesh.elements] @ np.array([1, 1j])
        return Band2D(ends, integrator, np.empty((4, layout.total)))

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band2D:
        """An integrator for the block of one lag, or for the static operators if `lag` is None."""
        if lag is not None:
            return self.band(distances, range(lag, lag + 1), None)
        band = self.band(distances, range(1), Tail.static(1))
        use_static_kernels(band.integrator.table.values)
        return band

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        """An estimate of an integrator's memory, for these distances and `depth` lags."""
        cells = 30 + (distances[1] - distances[0]) * (1 + 1 / self.space.cs)
        return 8 * depth * (KERNELS * ACCURACIES[self.quadrature].terms * cells + 50 * _SLOTS)
