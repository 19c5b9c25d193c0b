"""Tiles of [[V, -K], [-K^T, W]] in space, added up from their pairs of triangles."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.vectors import length, minus
from tdbem_mpi.operators.space.batch import RUN, Batch, fetch_entries, make_batch, wanted_end
from tdbem_mpi.operators.space.congruent import KEPT, NEAR, recall
from tdbem_mpi.operators.space.elements import Element, centres_of, element_at, list_elements
from tdbem_mpi.operators.space.expansion import ROWS, clear_moments, set_expansion
from tdbem_mpi.operators.space.forms import (
    SCRATCH,
    Target,
    add_hypersingular,
    add_with_tractions,
    make_triangle,
)
from tdbem_mpi.operators.space.integrals import Integrals, add_integrals, distances
from tdbem_mpi.operators.space.kernels import A1, A2, A3
from tdbem_mpi.operators.space.memo import Memo, make_memo
from tdbem_mpi.operators.space.radial import (
    EACH_LAG,
    STATIC,
    Table,
    lag_columns,
    make_radial,
    pool_size,
)
from tdbem_mpi.operators.space.rules import ACCURACIES, LEVELS, level_for
from tdbem_mpi.operators.space.workspace import Workspace, make_workspace, whole_moments
from tdbem_mpi.operators.spaces import Clusters, Space
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.runtime.compiled import inlined, kernel
from tdbem_mpi.runtime.lanes import WIDTH, leading, store
from tdbem_mpi.runtime.simd import aligned_zeros, shifted, stack


class SpaceBand(NamedTuple):
    elements: Floats  # from `list_elements`
    work: Workspace
    congruent: Memo  # the integrals of near pairs, by their shape
    resolution: float  # of those shapes
    integrals: Floats  # of any other pair
    scratch: Floats

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Zeros may be added to the 8 numbers after the last tile."""
        _fill(self, make_batch(rows, columns, jobs, out, centres_of(self.elements)))
        for row, column, _, stride, offset in jobs.tolist():
            if rows is columns and row == column:
                size = rows.offsets[row + 1] - rows.offsets[row]
                tile = out[offset : offset + size * size * stride].reshape(size, size, stride)
                tile += tile.swapaxes(0, 1).copy()


@inlined
def _pair_integrals(
    band: SpaceBand, x: Element, y: Element, since: int, last: int
) -> tuple[Integrals, Table]:
    """Those from the kernel `since` on; no columns if they start after the lag `last`.

    Most pairs need no splitting. They leave only their moments, and a table that has terms.
    """
    work, between = band.work, minus(x.centre, y.centre)
    span = distances(x.corners, y.corners, between)
    first, columns = lag_columns(work.radial, span[0], span[1])
    columns *= int(span[0] + 1e-9) <= last
    rows = stack(band.integrals, 0, columns + WIDTH, 0)
    found, table = Integrals(rows, first, columns, since, span[0]), Table(0, 0, 0, rows)
    if not columns:
        return found, table
    level_x = level_for(work.accuracy, x.radius, span[0], work.radial.cs)
    level_y = level_for(work.accuracy, y.radius, span[0], work.radial.cs)
    near = length(between) < NEAR * (x.radius + y.radius)
    if not near and max(level_x, level_y) < LEVELS:
        levels, weight = (level_x, level_y), x.area * y.area
        table = whole_moments(x.corners, y.corners, levels, weight, span, since, work)
        # Its range is rounded, so its lags can differ from the pair's.
        return Integrals(rows, table.first, table.columns, since, span[0]), table
    if near:
        found, new = recall(band.congruent, x.corners, y.corners, band.resolution, found)
        if not new:
            return found, table
    for column in range(0, columns, WIDTH):
        for row in range(ROWS[since], ROWS[-1]):
            store(shifted(found.rows, column), row, leading(0))
    add_integrals(x.corners, y.corners, near, work, found)
    return found, table


@inlined
def _add_pair(band: SpaceBand, batch: Batch, p: int, q: int) -> None:
    end = wanted_end(batch, p, q)
    if not end:
        return
    fetch_entries(batch, p, q)
    at_x = element_at(band.elements, batch.rows.elements[p])
    at_y = element_at(band.elements, batch.columns.elements[q])
    tractions = batch.rows.loaded[p] + batch.columns.loaded[q]
    found, table = _pair_integrals(band, at_x, at_y, (A3, A2, A1)[tractions], end - 1)
    x, y = make_triangle(at_x, batch.rows, p), make_triangle(at_y, batch.columns, q)
    mu, scratch = band.work.radial.cs**2, stack(band.scratch, 0, WIDTH, 0)
    moments = stack(band.work.moments, 0, WIDTH, 0)
    weight = 0.5 if batch.mirrored and p == q else 1.0
    for column in range(0, min(found.columns, end - found.first), WIDTH):
        integrals = shifted(found.rows, column)
        if table.terms:
            integrals = stack(band.integrals, 0, WIDTH, 0)
            set_expansion(moments, table, column, found.since, integrals)
        target = Target(batch.places, found.first + column, weight)
        add_hypersingular(x, y, mu, integrals, target, scratch)
        if tractions:
            add_with_tractions(x, y, mu, integrals, target)
    if table.terms:
        clear_moments(moments)


@kernel
def _fill(band: SpaceBand, batch: Batch) -> None:
    count = batch.columns.elements.size
    for left in range(0, count, RUN):
        for p in range(batch.rows.elements.size):
            for q in range(max(left, p * batch.mirrored), min(left + RUN, count)):
                _add_pair(band, batch, p, q)


class SpacePairs:
    """The `ElementPairs` of three dimensions. Their bands hold the blocks of finite.py."""

    def __init__(self, space: Space, quadrature: str) -> None:
        self._space, self._accuracy = space, ACCURACIES[quadrature]
        self._each_lag: SpaceBand | None = None

    def _band(self, form: int) -> SpaceBand:
        mesh, cs = self._space.mesh, self._space.cs
        farthest = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        work = make_workspace(make_radial(cs, form, farthest), self._accuracy, mesh.diameters.max())
        largest = ROWS[-1] * (int(farthest / cs) + 4 * WIDTH)
        return SpaceBand(
            list_elements(mesh.points[mesh.elements]),
            work,
            make_memo(KEPT + largest),
            1e-11 * float(mesh.diameters.min()),
            aligned_zeros((largest,)),
            aligned_zeros((SCRATCH * WIDTH,)),
        )

    def band(
        self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None
    ) -> SpaceBand:
        """One serves all distances and lags."""
        self._each_lag = self._each_lag or self._band(EACH_LAG)
        return self._each_lag

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> SpaceBand:
        return self._band(STATIC if lag is None else lag)

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        tables = pool_size(distances[1] / self._space.cs) / 2  # the rest is never touched
        return 8.0 * min(tables + KEPT, 400 * depth * len(self._space.mesh.elements))
