"""Tiles of [[V, -K], [-K^T, W]] in the plane, added up from their pairs of elements.

The kernels' integrals over one pair of elements, for all lags: its moments times a table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.bem.dim2.forms import (
    CONSTANT,
    Layout,
    Pair,
    adjoint_double_layer,
    double_layer,
    hat,
    hypersingular,
    make_layout,
    single_layer,
)
from tdbem_mpi.bem.dim2.kernel_tables import (
    ACCURACIES,
    Cells,
    Table,
    cell_range,
    make_cells,
    make_table,
)
from tdbem_mpi.bem.dim2.kernels import A2, A3, B1, EP2, ES2, ES3, FS, KERNELS, keep_static
from tdbem_mpi.bem.dim2.moments import DEVIATOR, Segment, Workspace, make_workspace, pair_distances
from tdbem_mpi.bem.dim2.quadrature import pair_moments
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.simd import (
    Shape,
    Stack,
    add_products,
    aligned_empty,
    link,
    set_products,
    shifted,
    stack,
)

SLOTS = 256
_BUCKETS = 2039
Key = tuple[int, int, int, int, int]  # a pair's ends in the first element's frame, in whole units
_SEEN = np.dtype([("key", np.int64, 5), ("slot", np.int64)])
# Whose integrals a slot holds: from which place on, and for which columns.
_HELD = np.dtype([(name, np.int64) for name in ("bucket", "since", "begin", "end")])


class Recent(NamedTuple):
    """The last pairs that were integrated, found by their shape. Congruent pairs reuse them.

    A shape gets a slot when it comes a second time. Until then it uses slot 0, which stays in the
    processor's cache.
    """

    unit: float  # lengths that differ by less count as equal
    seen: Any  # (_BUCKETS,), by hash of the shape
    held: Any  # (SLOTS,)
    taken: Ints  # (1,): the slots given out so far
    integrals: Floats  # (SLOTS, integrals, columns)


def make_recent(shortest: float, farthest: float, layout: Layout, table: Table) -> Recent:
    seen = np.zeros(_BUCKETS, _SEEN)
    held = np.zeros(SLOTS, _HELD)
    unit = 2.0 ** math.floor(math.log2(max(4e-12 * shortest, 1e-16 * farthest)))
    integrals = aligned_empty((SLOTS, layout.total, table.values.shape[2]))
    return Recent(unit, seen, held, np.zeros(1, np.int64), integrals)


class Rule(NamedTuple):
    """All that the integration of a pair needs."""

    cs: float
    last_lag: int  # of the table's first columns, in which no lag is left out
    layout: Layout
    cells: Cells
    table: Table
    work: Workspace
    recent: Recent


@inner
def _shape(x: Segment, y: Segment, unit: float) -> Key:
    scale = 1 / unit
    return (
        math.floor(x[1].real * scale + 0.4137),  # keeps round lengths from a rounding edge
        math.floor(y[0].real * scale + 0.4137),
        math.floor(y[0].imag * scale + 0.4137),
        math.floor((y[0] + y[1]).real * scale + 0.4137),
        math.floor((y[0] + y[1]).imag * scale + 0.4137),
    )


@inner
def _find(key: Key, recent: Recent) -> int:
    """The slot for a shape. Unless it holds that shape's integrals, it is marked as empty."""
    bucket = 0
    for part in key:
        bucket = (bucket * 131 + part) % _BUCKETS
    seen = recent.seen[bucket]
    again = True
    for k in range(5):
        again &= seen.key[k] == key[k]
        seen.key[k] = key[k]
    if not again:
        seen.slot = 0
    elif seen.slot and recent.held[seen.slot].bucket == bucket:
        return int(seen.slot)
    else:
        seen.slot = 1 + recent.taken[0] % (SLOTS - 1)
        recent.taken[0] += 1
    recent.held[seen.slot].bucket = bucket
    recent.held[seen.slot].end = 0
    return int(seen.slot)


@inner
def pair_integrals(x: Segment, y: Segment, since: int, begin: int, end: int, rule: Rule) -> Stack:
    """The integrals from place `since` on, for the table's columns from `begin` to `end`.

    `x` starts at 0 and runs along the real axis.
    """
    recent = rule.recent
    layout = rule.layout
    table = rule.table
    work = rule.work
    key = _shape(x, y, recent.unit)
    slot = _find(key, recent)
    _, height, width = table.values.shape
    integrals = stack(recent.integrals, slot * layout.total * width, width, 0)
    held = recent.held[slot]
    if held.since <= since and held.begin <= begin and held.end >= end:
        return integrals
    held.since = since
    held.begin = begin
    held.end = end
    # From the rounded shape, the integrals are the same to the last bit on every rank, whichever
    # congruent pair comes first there. The factors in space would magnify a difference.
    start = recent.unit * complex(key[1], key[2])
    finish = recent.unit * complex(key[3], key[4])
    x = (0j, recent.unit * key[0] + 0j)
    y = (start, finish - start)
    reach = pair_distances(x, y)
    first, count = pair_moments(x, y, reach[0], reach[1], rule.cells, work)
    terms = work.chebyshev.shape[0]
    stride = work.moments.shape[1]
    before_s = min(int(reach[0] / rule.cs - 1e-9), rule.last_lag + 1) - table.first_lag - begin
    for k in range(KERNELS):
        if layout.first[k] >= since:
            silent = min(max(before_s, 0) // 8 * 8, end - begin) if k in (FS, ES2, ES3) else 0
            moments = stack(
                work.moments,
                (0 if k < B1 else DEVIATOR if k < EP2 else work.vector) * stride,
                stride,
                0,
            )
            row = k * height + (first - table.first_cell) * terms
            values = stack(table.values, row * width + begin + silent, width, 0)
            out = shifted(integrals, layout.first[k] * width + begin)
            if silent:  # an empty sum
                set_products(moments, values, out, Shape(layout.counts[k], 0, silent, 1))
            shape = Shape(layout.counts[k], count * terms, end - begin - silent, 1)
            set_products(moments, values, shifted(out, silent), shape)
    return integrals


class Band2D(NamedTuple):
    ends: Complexes  # (elements, 2)
    rule: Rule
    factors: Floats  # (4, integrals): of a 2 x 2 matrix

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        _fill(self, rows, columns, rows is columns, jobs, out)


@inner
def _add_pair(
    pair: Pair,
    slots: tuple[Ints, Ints],
    weight: float,
    integrals: Stack,
    layout: Layout,
    factors: Floats,
    out: Stack,
    count: int,
) -> None:
    """Add `count` lags of one pair to a tile, whose entry (i, j) starts at i out.row + j out.next.

    `slots` (functions, 2) give the rows and the columns of the two elements' unknowns.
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
            # A node's unknowns have consecutive numbers, so one product serves both columns.
            skipped = int(columns[b, 0] < 0)
            shape = Shape(1 + (columns[b, 1] >= 0) - skipped, end - begin, count, 1)
            for i in range(2):
                if rows[a, i] >= 0:
                    left = stack(factors, (2 * i + skipped) * layout.total + begin, layout.total, 0)
                    at = shifted(out, rows[a, i] * out.row + columns[b, skipped] * out.next)
                    target = Stack(at.address, out.next, 1, 0, 8)
                    add_products(left, shifted(integrals, begin * integrals.row), target, shape)


@inner
def _has_tractions(slots: Ints) -> int:
    return int(slots[0, 0] >= 0 or slots[slots.shape[0] - 3, 0] >= 0)


@inner
def _add_transpose(tile: Floats) -> None:
    for i in range(tile.shape[0]):
        for j in range(i + 1):
            for k in range(tile.shape[2]):
                tile[i, j, k] = tile[j, i, k] = tile[i, j, k] + tile[j, i, k]


@kernel
def _fill(
    band: Band2D, rows: Clusters, columns: Clusters, symmetric: bool, jobs: Any, out: Floats
) -> None:
    ends = band.ends
    rule = band.rule
    layout = band.rule.layout
    mu = band.rule.cs**2
    for job in jobs:
        height = rows.offsets[job.rows + 1] - rows.offsets[job.rows]
        breadth = columns.offsets[job.columns + 1] - columns.offsets[job.columns]
        tile = stack(out, job.offset, breadth * job.stride, job.stride)
        diagonal = symmetric and job.rows == job.columns  # then half of the pairs do
        for p in range(rows.starts[job.rows], rows.starts[job.rows + 1]):
            i = rows.elements[p]
            length = abs(ends[i, 1] - ends[i, 0])
            frame = (ends[i, 1] - ends[i, 0]).conjugate() / length
            x = 0j, length + 0j
            for q in range(
                p if diagonal else columns.starts[job.columns], columns.starts[job.columns + 1]
            ):
                j = columns.elements[q]
                y = (ends[j, 0] - ends[i, 0]) * frame, (ends[j, 1] - ends[j, 0]) * frame
                arrival = int(pair_distances(x, y)[0] + 1e-9)  # of the P front
                if arrival > rule.last_lag or arrival >= job.first + job.stride:
                    continue
                skipped = max(arrival - job.first, 0) // 8 * 8
                column = job.first + skipped - rule.table.first_lag
                count = job.stride - skipped
                tractions = _has_tractions(rows.slots[p]) + _has_tractions(columns.slots[q])
                since = (layout.first[A3], layout.first[A2], 0)[tractions]
                found = pair_integrals(x, y, since, column, column + count, rule)
                other = abs(y[1])
                turn = frame.conjugate() ** 2
                pair = Pair(-0.5j, -0.5j * y[1] / other, 2 * mu / length, 2 * mu / other, turn)
                slots = (rows.slots[p], columns.slots[q])
                weight = 1 - 0.5 * (diagonal and p == q)
                found = shifted(found, column)
                target = shifted(tile, skipped)
                _add_pair(pair, slots, weight, found, layout, band.factors, target, count)
        if diagonal:
            entries = out[job.offset : job.offset + height * breadth * job.stride]
            _add_transpose(entries.reshape((height, breadth, job.stride)))


@dataclass(frozen=True, eq=False)
class ElementPairs2D:
    """The `ElementPairs` of two dimensions."""

    space: FunctionSpace
    quadrature: str

    def band(
        self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None
    ) -> Band2D:
        link()
        mesh = self.space.mesh
        cs = self.space.cs
        accuracy = ACCURACIES[self.quadrature]
        cells = make_cells(cs, mesh.measures.min(), distances[1], accuracy)
        table = make_table(cells, cell_range(cells, *distances), lags, tail, cs, accuracy.terms)
        linear = self.space.traction.shape[1] > 1
        work = make_workspace(cells, mesh.measures.max(), accuracy, linear)
        layout = make_layout(linear)
        recent = make_recent(mesh.measures.min(), np.abs(mesh.points).max(), layout, table)
        in_a_row = np.count_nonzero(np.subtract(lags, lags[0]) == np.arange(len(lags)))
        rule = Rule(cs, lags[in_a_row - 1], layout, cells, table, work, recent)
        ends = mesh.points[mesh.elements] @ np.array([1, 1j])
        return Band2D(ends, rule, np.empty((4, layout.total)))

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band2D:
        if lag is not None:
            return self.band(distances, range(lag, lag + 1), None)
        band = self.band(distances, range(1), Tail.static(1))
        keep_static(band.rule.table.values)
        return band

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        cells = 30 + (distances[1] - distances[0]) * (1 + 1 / self.space.cs)
        return 8 * depth * (KERNELS * ACCURACIES[self.quadrature].terms * cells + 50 * SLOTS)
