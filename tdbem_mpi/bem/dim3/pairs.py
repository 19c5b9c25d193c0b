"""The tiles of [[V, -K], [-K^T, W]] in 3D, assembled from their pairs of triangles.

The integrals of near pairs are costly, so they are cached for other pairs of the same shape.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.bem.dim3.cache import KeyedCache, hashed, make_cache, reserve
from tdbem_mpi.bem.dim3.forms import (
    W_WORK_ROWS,
    ElementGeometry,
    add_hypersingular,
    add_single_and_double_layer,
    centres_of,
    element_at,
    make_triangle,
    pack_geometry,
)
from tdbem_mpi.bem.dim3.kernel_tables import (
    EACH_LAG,
    STATIC,
    KernelTable,
    lag_columns,
    make_kernel_fits,
    pool_size,
)
from tdbem_mpi.bem.dim3.kernels import A1, A2, A3
from tdbem_mpi.bem.dim3.moments import INTEGRAL_ROWS, clear_moments, set_expansion
from tdbem_mpi.bem.dim3.quadrature import (
    Integrals,
    Workspace,
    add_integrals,
    distance_range,
    element_moments,
    make_workspace,
)
from tdbem_mpi.bem.dim3.rules import ACCURACIES, LEVELS, earliest_distance, level_for, terms_for
from tdbem_mpi.bem.dim3.tile_batch import (
    COLUMN_RUN,
    Target,
    TileBatch,
    make_batch,
    prefetch_entries,
    wanted_end,
)
from tdbem_mpi.bem.function_space import Clusters, FunctionSpace
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.mesh.vectors import Triple, dot, length, minus
from tdbem_mpi.runtime.compiled import inlined, inner, kernel, runtime_int
from tdbem_mpi.runtime.lanes import WIDTH, store, zero_lanes
from tdbem_mpi.runtime.simd import aligned_zeros, shifted, view_of

_NEAR = off_round(2.2, 0.013)  # pairs nearer than this times the sum of their radii are cached
_CACHED = 3_000_000  # how many numbers that cache holds
_ROUNDING = off_round(0.5, -0.0129)  # added to a coordinate before it is rounded down


@inner
def _shape_key(x: Triple, y: Triple, resolution: float) -> int:
    """A hash of the shape of a pair, which is the same for all its translates."""
    key = 0
    for corner in (x[1], x[2], y[0], y[1], y[2]):
        for offset in minus(corner, x[0]):
            key = hashed(key + 1, math.floor(offset / resolution + _ROUNDING))
    return key


@inlined
def _cached_integrals(
    cache: KeyedCache, x: Triple, y: Triple, resolution: float, wanted: Integrals
) -> tuple[Integrals, bool]:
    """Where the `wanted` integrals of a pair are cached, and whether they must yet be computed.

    `wanted` gives the lags and kernels, and is itself returned if the pair is not cached. A shape
    is cached only when it occurs a second time, since on an irregular mesh few ever do.
    """
    key = hashed(hashed(_shape_key(x, y, resolution), wanted.first), wanted.columns)
    key = hashed(key, wanted.first_kernel)
    width = wanted.columns + WIDTH
    if reserve(cache, key, runtime_int(0))[1]:
        return wanted, True
    skipped = INTEGRAL_ROWS[wanted.first_kernel] * width
    start, new = reserve(cache, hashed(key, 2), INTEGRAL_ROWS[-1] * width - skipped)
    rows = view_of(cache.pool, start - skipped, width, 0)
    return Integrals(
        rows, wanted.first, wanted.columns, wanted.first_kernel, wanted.nearest, wanted.earliest
    ), new


class Band3D(NamedTuple):
    """Integrates V, K and W over pairs of triangles. In 3D one serves all distances and lags."""

    elements: Floats  # from `pack_geometry`
    work: Workspace
    congruent: KeyedCache  # the integrals of near pairs, by their shape
    resolution: float  # coordinates that differ by less count as equal
    integrals: Floats  # work array for those of any other pair
    work_rows: Floats  # for `add_hypersingular`

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Integrate the tiles that `jobs` list, and add them to `out`; see `Band.fill`.

        `out` needs 8 spare numbers at its end.
        """
        _fill(self, make_batch(rows, columns, jobs, out, centres_of(self.elements)))
        for row, column, _, stride, offset in jobs.tolist():
            if rows is columns and row == column:
                size = rows.offsets[row + 1] - rows.offsets[row]
                tile = out[offset : offset + size * size * stride].reshape(size, size, stride)
                tile += tile.swapaxes(0, 1).copy()


@inlined
def _earliest(
    work: Workspace, x: ElementGeometry, y: ElementGeometry, span: tuple[float, float]
) -> float:
    """The distance from which the kernels are fitted, for elements whose distances have this span.

    It is no less than the gap between their bounding spheres, from which the tiles have their first
    lags. Elements in one plane do not face each other, so their fit starts at their own gap.
    """
    low = earliest_distance(work.accuracy, (x.radius, y.radius), span[0], span[1], work.fits.cs)
    if low == span[0]:
        return low
    between = minus(x.centre, y.centre)
    if abs(dot(between, x.normal)) + abs(dot(between, y.normal)) <= 1e-6 * span[1]:
        return span[0]
    return min(max(low, length(between) - x.radius - y.radius, 0.0), span[0])


@inlined
def _pair_integrals(
    band: Band3D, x: ElementGeometry, y: ElementGeometry, first_kernel: int, last: int
) -> tuple[Integrals, KernelTable]:
    """The integrals over two elements of the kernels from `first_kernel` on, and a kernel table.

    The integrals have no columns if the P front arrives after the lag `last`. Most pairs need no
    splitting. For them only `work.moments` is filled, and the caller multiplies the moments by the
    table, eight lags at a time. For all other pairs the table is empty, with `terms` = 0.
    """
    work = band.work
    between = minus(x.centre, y.centre)
    span = distance_range(x.corners, y.corners, between)
    earliest = _earliest(work, x, y, span)
    first, columns = lag_columns(work.fits, earliest, span[1])
    if int(earliest + 1e-9) > last:
        columns = 0
    rows = view_of(band.integrals, 0, columns + WIDTH, 0)
    found = Integrals(rows, first, columns, first_kernel, span[0], earliest)
    table = KernelTable(0, 0, 0, rows)
    if not columns:
        return found, table
    level_x = level_for(work.accuracy, x.radius, span[0], work.fits.cs)
    level_y = level_for(work.accuracy, y.radius, span[0], work.fits.cs)
    near = length(between) < _NEAR * (x.radius + y.radius)
    if not near and max(level_x, level_y) < LEVELS:
        levels = (level_x, level_y)
        terms = terms_for(work.accuracy, max(levels), max(x.radius, y.radius), work.fits.cs)
        weight = x.area * y.area
        table = element_moments(
            x.corners, y.corners, levels, terms, weight, (earliest, span[1]), first_kernel, work
        )
        # Its range is rounded, so its lags can differ from the pair's.
        return Integrals(rows, table.first, table.columns, first_kernel, span[0], earliest), table
    if near:
        found, new = _cached_integrals(band.congruent, x.corners, y.corners, band.resolution, found)
        if not new:
            return found, table
    for column in range(0, columns, WIDTH):
        for row in range(INTEGRAL_ROWS[first_kernel], INTEGRAL_ROWS[-1]):
            store(shifted(found.rows, column), row, zero_lanes())
    add_integrals(x.corners, y.corners, near, work, found)
    return found, table


@inlined
def _add_pair(band: Band3D, batch: TileBatch, p: int, q: int) -> None:
    """Integrate the row element p against the column element q, and add V, K and W to the tiles."""
    end = wanted_end(batch, p, q)
    if not end:
        return
    prefetch_entries(batch, p, q)
    at_x = element_at(band.elements, batch.rows.elements[p])
    at_y = element_at(band.elements, batch.columns.elements[q])
    tractions = batch.rows.has_traction[p] + batch.columns.has_traction[q]
    found, table = _pair_integrals(band, at_x, at_y, (A3, A2, A1)[tractions], end - 1)
    x = make_triangle(at_x, batch.rows, p)
    y = make_triangle(at_y, batch.columns, q)
    mu = band.work.fits.cs**2
    work_rows = view_of(band.work_rows, 0, WIDTH, 0)
    moments = view_of(band.work.moments, 0, WIDTH, 0)
    weight = 0.5 if batch.mirrored and p == q else 1.0
    for column in range(0, min(found.columns, end - found.first), WIDTH):
        integrals = shifted(found.rows, column)
        if table.terms:
            integrals = view_of(band.integrals, 0, WIDTH, 0)
            set_expansion(moments, table, column, found.first_kernel, integrals)
        target = Target(view_of(batch.entries, 0, 0, 0), batch.places, found.first + column, weight)
        add_hypersingular(x, y, mu, integrals, target, work_rows)
        if tractions:
            add_single_and_double_layer(x, y, mu, integrals, target)
    if table.terms:
        clear_moments(moments)


@kernel
def _fill(band: Band3D, batch: TileBatch) -> None:
    """Add all pairs of elements of a batch to its tiles."""
    count = batch.columns.elements.size
    for left in range(0, count, COLUMN_RUN):
        for p in range(batch.rows.elements.size):
            first = max(left, p) if batch.mirrored else left
            for q in range(first, min(left + COLUMN_RUN, count)):
                _add_pair(band, batch, p, q)


class ElementPairs3D:
    """Makes the integrators of V, K and W for a 3D body; see `ElementPairs`.

    `band` gives the blocks in the form of bem/history/increment_form.py, and `one_lag` the paper's.
    """

    def __init__(self, space: FunctionSpace, quadrature: str) -> None:
        self._space = space
        self._accuracy = ACCURACIES[quadrature]
        self._each_lag: Band3D | None = None

    def _band(self, form: int) -> Band3D:
        mesh = self._space.mesh
        cs = self._space.cs
        farthest = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        work = make_workspace(
            make_kernel_fits(cs, form, farthest), self._accuracy, mesh.diameters.max()
        )
        largest = INTEGRAL_ROWS[-1] * (int(farthest / cs) + 4 * WIDTH)
        return Band3D(
            pack_geometry(mesh.points[mesh.elements]),
            work,
            make_cache(_CACHED + largest),
            1e-11 * float(mesh.diameters.min()),
            aligned_zeros((largest,)),
            aligned_zeros((W_WORK_ROWS * WIDTH,)),
        )

    def band(
        self, distances: tuple[float, float], lags: Sequence[int], tail: Tail | None
    ) -> Band3D:
        """The integrator for all stored lags. It is made once, and serves all distances."""
        self._each_lag = self._each_lag or self._band(EACH_LAG)
        return self._each_lag

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> Band3D:
        """An integrator for the paper's block S(`lag`), or the static operators if it is None."""
        return self._band(STATIC if lag is None else lag)

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        """An estimate of the integrator's memory, for these distances and `depth` lags."""
        tables = pool_size(distances[1] / self._space.cs) / 2  # the rest is never touched
        return 8.0 * min(tables + _CACHED, 400 * depth * len(self._space.mesh.elements))
