"""Tiles of [[V, -K], [-K^T, W]] in the plane, added up from their pairs of elements."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.operators.plane.distances import pair_distances
from tdbem_mpi.operators.plane.forms import (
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
from tdbem_mpi.operators.plane.integrals import SLOTS, Rule, make_recent, pair_integrals
from tdbem_mpi.operators.plane.kernels import A2, A3, KERNELS
from tdbem_mpi.operators.plane.moments import make_workspace
from tdbem_mpi.operators.plane.radial import (
    ACCURACIES,
    cell_range,
    make_cells,
    make_table,
)
from tdbem_mpi.operators.plane.static import keep_static
from tdbem_mpi.operators.spaces import Clusters, Space
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.simd import Shape, Stack, add_products, link, shifted, stack


class PlaneBand(NamedTuple):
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
    tractions, first = rows.shape[0] - 2, layout.first
    for a in range(rows.shape[0]):
        for b in range(columns.shape[0]):
            if max(rows[a, 0], rows[a, 1]) < 0 or max(columns[b, 0], columns[b, 1]) < 0:
                continue
            nodal = (a >= tractions) + (b >= tractions)
            bounds = 0, first[A2], first[A3], layout.total
            begin, end = bounds[nodal], bounds[nodal + 1]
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
    band: PlaneBand, rows: Clusters, columns: Clusters, symmetric: bool, jobs: Any, out: Floats
) -> None:
    ends, rule, layout, mu = band.ends, band.rule, band.rule.layout, band.rule.cs**2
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
                column, count = job.first + skipped - rule.table.first_lag, job.stride - skipped
                tractions = _has_tractions(rows.slots[p]) + _has_tractions(columns.slots[q])
                since = (layout.first[A3], layout.first[A2], 0)[tractions]
                found = pair_integrals(x, y, since, column, column + count, rule)
                other = abs(y[1])
                turn = frame.conjugate() ** 2
                pair = Pair(-0.5j, -0.5j * y[1] / other, 2 * mu / length, 2 * mu / other, turn)
                slots, weight = (rows.slots[p], columns.slots[q]), 1 - 0.5 * (diagonal and p == q)
                found, target = shifted(found, column), shifted(tile, skipped)
                _add_pair(pair, slots, weight, found, layout, band.factors, target, count)
        if diagonal:
            entries = out[job.offset : job.offset + height * breadth * job.stride]
            _add_transpose(entries.reshape((height, breadth, job.stride)))


@dataclass(frozen=True, eq=False)
class PlanePairs:
    """The `ElementPairs` of two dimensions."""

    space: Space
    quadrature: str

    def band(
        self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None
    ) -> PlaneBand:
        link()
        mesh, cs, accuracy = self.space.mesh, self.space.cs, ACCURACIES[self.quadrature]
        cells = make_cells(cs, mesh.measures.min(), distances[1], accuracy)
        table = make_table(cells, cell_range(cells, *distances), lags, tail, cs, accuracy.terms)
        linear = self.space.traction.shape[1] > 1
        work = make_workspace(cells, mesh.measures.max(), accuracy, linear)
        layout = make_layout(linear)
        recent = make_recent(mesh.measures.min(), np.abs(mesh.points).max(), layout, table)
        in_a_row = np.count_nonzero(np.subtract(lags, lags[0]) == np.arange(len(lags)))
        rule = Rule(cs, lags[in_a_row - 1], layout, cells, table, work, recent)
        ends = mesh.points[mesh.elements] @ np.array([1, 1j])
        return PlaneBand(ends, rule, np.empty((4, layout.total)))

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> PlaneBand:
        if lag is not None:
            return self.band(distances, range(lag, lag + 1), None)
        band = self.band(distances, range(1), Tail.static(1))
        keep_static(band.rule.table.values)
        return band

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        cells = 30 + (distances[1] - distances[0]) * (1 + 1 / self.space.cs)
        return 8 * depth * (KERNELS * ACCURACIES[self.quadrature].terms * cells + 50 * SLOTS)
