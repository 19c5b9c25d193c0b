"""Tiles of [[V, -K], [-K^T, W]] in space, added up from their pairs of triangles."""

import math
from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.vectors import Triple, length, minus, triple_of
from tdbem_mpi.operators.space.batch import Batch, make_batch
from tdbem_mpi.operators.space.forms import (
    SCRATCH,
    Target,
    add_hypersingular,
    add_with_tractions,
    make_triangle,
    present,
)
from tdbem_mpi.operators.space.integrals import (
    ROWS,
    Integrals,
    Workspace,
    add_integrals,
    distances,
    make_workspace,
)
from tdbem_mpi.operators.space.kernels import A1, A2, A3
from tdbem_mpi.operators.space.memo import Memo, make_memo, mixed, reserve
from tdbem_mpi.operators.space.pieces import ball
from tdbem_mpi.operators.space.radial import (
    EACH_LAG,
    STATIC,
    lag_columns,
    make_radial,
    pool_size,
)
from tdbem_mpi.operators.space.rules import ACCURACIES
from tdbem_mpi.operators.spaces import Clusters, Space
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.runtime.compiled import inlined, inner, kernel
from tdbem_mpi.runtime.lanes import WIDTH, leading, store
from tdbem_mpi.runtime.simd import aligned_zeros, link, shifted, stack

_NEAR = 2.213  # times the sum of two elements' radii: nearer pairs are worth remembering
_KEPT = 3_000_000  # numbers of such pairs' integrals


class SpaceBand(NamedTuple):
    corners: Floats  # (elements, 3, 3)
    work: Workspace
    congruent: Memo  # the integrals of near pairs, by their shape
    resolution: float  # of those shapes
    integrals: Floats  # of any other pair
    scratch: Floats

    def fill(self, rows: Clusters, columns: Clusters, jobs: Any, out: Floats) -> None:
        """Zeros may be added to the 8 numbers after the last tile."""
        _fill(self, make_batch(rows, columns, jobs, out))
        for row, column, _, stride, offset in jobs.tolist():
            if rows is columns and row == column:
                size = rows.offsets[row + 1] - rows.offsets[row]
                tile = out[offset : offset + size * size * stride].reshape(size, size, stride)
                tile += tile.swapaxes(0, 1).copy()


@inner
def _shape_key(x: Triple, y: Triple, resolution: float) -> int:
    """The same for pairs that a shift maps onto each other."""
    key = 0
    for corner in (x[1], x[2], y[0], y[1], y[2]):
        for offset in minus(corner, x[0]):
            key = mixed(key + 1, math.floor(offset / resolution + 0.4871))
    return key


@inlined
def _pair_integrals(
    band: SpaceBand, x: Triple, y: Triple, since: int, last: int
) -> tuple[Integrals, int]:
    """Those from the kernel `since` on, and their columns; none if they start after lag `last`."""
    radial = band.work.radial
    (centre_x, radius_x), (centre_y, radius_y) = ball(x, 3), ball(y, 3)
    nearest, farthest = distances(x, y, minus(centre_x, centre_y))
    near = length(minus(centre_x, centre_y)) < _NEAR * (radius_x + radius_y)
    first, columns = lag_columns(radial, nearest, farthest)
    # A piece's columns may end later, and so may the last stretch between two fronts.
    width = columns + 2 * WIDTH
    found = Integrals(stack(band.integrals, 0, width, 0), first, since, nearest)
    if int(nearest + 1e-9) > last:
        return found, 0
    if near:
        key = mixed(mixed(_shape_key(x, y, band.resolution), first), width)
        start, new = reserve(band.congruent, key, ROWS[-1] * width)
        found = Integrals(stack(band.congruent.pool, start, width, 0), first, A1, nearest)
        if not new:
            return found, columns
    for row in range(ROWS[found.since], ROWS[-1]):
        for column in range(0, columns, WIDTH):
            store(shifted(found.rows, column), row, leading(0))
    add_integrals(x, y, near, band.work, found)
    return found, columns


@inlined
def _end(batch: Batch, p: int, q: int) -> int:
    """The lag after the last that any tile wants of a pair."""
    end = 0
    for a in range(4):
        for b in range(4):
            end = max(end, batch.places[batch.rows.cluster[p, a], batch.columns.cluster[q, b]].end)
    return end


@kernel
def _fill(band: SpaceBand, batch: Batch) -> None:
    mu, scratch = band.work.radial.cs**2, stack(band.scratch, 0, WIDTH, 0)
    for p, i in enumerate(batch.rows.elements):
        at_x = triple_of(band.corners[i])
        x = make_triangle(at_x, batch.rows, p)
        for q in range(p * batch.mirrored, batch.columns.elements.size):
            end = _end(batch, p, q)
            if not end:
                continue
            at_y = triple_of(band.corners[batch.columns.elements[q]])
            y = make_triangle(at_y, batch.columns, q)
            tractions = present(x.traction) + present(y.traction)
            found, count = _pair_integrals(band, at_x, at_y, (A3, A2, A1)[tractions], end - 1)
            for lag in range(found.first, min(found.first + count, end), WIDTH):
                target = Target(batch.places, lag, 0.5 if batch.mirrored and p == q else 1.0)
                integrals = shifted(found.rows, lag - found.first)
                add_hypersingular(x, y, mu, integrals, target, scratch)
                if tractions:
                    add_with_tractions(x, y, mu, integrals, target)


class SpacePairs:
    """The `ElementPairs` of three dimensions. Their bands hold the blocks of finite.py."""

    def __init__(self, space: Space, quadrature: str) -> None:
        self._space, self._accuracy = space, ACCURACIES[quadrature]
        self._each_lag: SpaceBand | None = None

    def _band(self, form: int) -> SpaceBand:
        link()
        mesh, cs = self._space.mesh, self._space.cs
        farthest = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        work = make_workspace(make_radial(cs, form, farthest), self._accuracy, mesh.diameters.max())
        largest = ROWS[-1] * (int(farthest / cs) + 4 * WIDTH)
        return SpaceBand(
            mesh.points[mesh.elements],
            work,
            make_memo(_KEPT + largest),
            1e-11 * float(mesh.diameters.min()),
            aligned_zeros((largest,)),
            aligned_zeros((SCRATCH * WIDTH,)),
        )

    def tail(self, start: int, tolerance: float) -> Tail:
        raise ValueError("There are no tails in space.")

    def tail_depth(self, start: Ints, tolerance: float) -> Floats:
        return np.zeros(start.shape)

    def band(self, distances: tuple[float, float], lags: range, tail: Tail | None) -> SpaceBand:
        """One serves all distances and lags."""
        self._each_lag = self._each_lag or self._band(EACH_LAG)
        return self._each_lag

    def one_lag(self, distances: tuple[float, float], lag: int | None) -> SpaceBand:
        return self._band(STATIC if lag is None else lag)

    def band_bytes(self, distances: tuple[float, float], depth: float) -> float:
        tables = pool_size(distances[1] / self._space.cs) / 2  # the rest is never touched
        return 8.0 * min(tables + _KEPT, 400 * depth * len(self._space.mesh.elements))
