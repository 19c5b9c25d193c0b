"""Tiles of [[V, -K], [-K^T, W]] in space, added up from their pairs of triangles.

The integrals of near pairs, which are costly, kept for pairs of the same shape.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim3.forms import (
    RUN,
    SCRATCH,
    Batch,
    Element,
    Target,
    add_hypersingular,
    add_with_tractions,
    centres_of,
    element_at,
    fetch_entries,
    list_elements,
    make_batch,
    make_triangle,
    wanted_end,
)
from tdbem_mpi.bem.dim3.kernel_tables import (
    EACH_LAG,
    STATIC,
    Memo,
    Table,
    lag_columns,
    make_memo,
    make_radial,
    mixed,
    pool_size,
    reserve,
)
from tdbem_mpi.bem.dim3.kernels import A1, A2, A3
from tdbem_mpi.bem.dim3.moments import (
    ACCURACIES,
    LEVELS,
    ROWS,
    clear_moments,
    level_for,
    set_expansion,
)
from tdbem_mpi.bem.dim3.quadrature import (
    Integrals,
    Workspace,
    add_integrals,
    distances,
    make_workspace,
    whole_moments,
)
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.mesh.vectors import Triple, length, minus
from tdbem_mpi.runtime.compiled import inlined, inner, kernel, runtime_int
from tdbem_mpi.runtime.lanes import WIDTH, leading, store
from tdbem_mpi.runtime.simd import aligned_zeros, shifted, stack

NEAR = 2.213  # times the sum of two elements' radii: nearer pairs are worth remembering
KEPT = 3_000_000  # numbers of such pairs' integrals


@inner
def _shape_key(x: Triple, y: Triple, resolution: float) -> int:
    """The same for pairs that a shift maps onto each other."""
    key = 0
    for corner in (x[1], x[2], y[0], y[1], y[2]):
        for offset in minus(corner, x[0]):
            key = mixed(key + 1, math.floor(offset / resolution + 0.4871))
    return key


@inlined
def recall(
    memo: Memo, x: Triple, y: Triple, resolution: float, wanted: Integrals
) -> tuple[Integrals, bool]:
    """Where the `wanted` integrals are kept, and whether they are yet to be filled in.

    A shape is kept only when it comes a second time: on an irregular mesh few ever do.
    """
    key = mixed(mixed(_shape_key(x, y, resolution), wanted.first), wanted.columns)
    key = mixed(key, wanted.since)
    width = wanted.columns + WIDTH
    if reserve(memo, key, runtime_int(0))[1]:
        return wanted, True
    skipped = ROWS[wanted.since] * width
    start, new = reserve(memo, mixed(key, 2), ROWS[-1] * width - skipped)
    rows = stack(memo.pool, start - skipped, width, 0)
    return Integrals(rows, wanted.first, wanted.columns, wanted.since, wanted.nearest), new


class Band3D(NamedTuple):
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
    band: Band3D, x: Element, y: Element, since: int, last: int
) -> tuple[Integrals, Table]:
    """Those from the kernel `since` on; no columns if they start after the lag `last`.

    Most pairs need no splitting. They leave only their moments, and a table that has terms.
    """
    work = band.work
    between = minus(x.centre, y.centre)
    span = distances(x.corners, y.corners, between)
    first, columns = lag_columns(work.radial, span[0], span[1])
    columns *= int(span[0] + 1e-9) <= last
    rows = stack(band.integrals, 0, columns + WIDTH, 0)
    found = Integrals(rows, first, columns, since, span[0])
    table = Table(0, 0, 0, rows)
    if not columns:
        return found, table
    level_x = level_for(work.accuracy, x.radius, span[0], work.radial.cs)
    level_y = level_for(work.accuracy, y.radius, span[0], work.radial.cs)
    near = length(between) < NEAR * (x.radius + y.radius)
    if not near and max(level_x, level_y) < LEVELS:
        levels = (level_x, level_y)
        weight = x.area * y.area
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
def _add_pair(band: Band3D, batch: Batch, p: int, q: int) -> None:
    end = wanted_end(batch, p, q)
    if not end:
        return
    fetch_entries(batch, p, q)
    at_x = element_at(band.elements, batch.rows.elements[p])
    at_y = element_at(band.elements, batch.columns.elements[q])
    tractions = batch.rows.loaded[p] + batch.columns.loaded[q]
    found, table = _pair_integrals(band, at_x, at_y, (A3, A2, A1)[tractions], end - 1)
    x = make_triangle(at_x, batch.rows, p)
    y = make_triangle(at_y, batch.columns, q)
    mu = band.work.radial.cs**2
    scratch = stack(band.scratch, 0, WIDTH, 0)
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
def _fill(band: Band3D, batch: Batch) -> None:
    count = batch.columns.elements.size
    for left in range(0, count, RUN):
        for p in range(batch.rows.elements.size):
            for q in range(max(left, p * batch.mirrored), min(left + RUN, count)):
                _add_pair(band, batch, p, q)


class ElementPairs3D:
    """The `ElementPairs` of three dimensions. Their bands hold the blocks of finite.py."""

    def __init__(self, space: FunctionSpace, quadrature: str) -> None:
        self._space = space
        self._accuracy = ACCURACIES[quadrature]
        self._each_lag: Band3D | None = None

    def _band(self, form: int) -> Band3D:
        mesh = self._space.mesh
        cs = self._space.cs
        farthest = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        work = make_workspace(make_radial(cs, form, farthest), self._accuracy, mesh.diameters.max())
        largest = ROWS[-1] * (int(farthest / cs) + 4 * WIDTH)
        return Band3D(
            list_elements(mesh.points[mesh.elements]),
            work,
            make_memo(KEPT + largest),
            1e-11 * float(mesh.diameters.min()),
            aligned_zeros((largest,)),
            aligned_zeros((SCRATCH * WIDTH,)),
        )

    def band(
        self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None
    ) -> Band3D:
        """One serves all distances and lags."""
        self._each_lag = self._each_lag or self._band(EACH_LAG)
        return self._each_lag

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band3D:
        return self._band(STATIC if lag is None else lag)

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        tables = pool_size(distances[1] / self._space.cs) / 2  # the rest is never touched
        return 8.0 * min(tables + KEPT, 400 * depth * len(self._space.mesh.elements))
