"""The tiles of two dimensions: parts that follow the fronts, and then a tail.

The tiles of three dimensions, which end behind the S front; see finite.py.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim2.kernels import fit_tail
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.compression import tail_tolerance
from tdbem_mpi.bem.history.tiling import (
    BURSTS,
    MAX_STEPS_PER_PRODUCT,
    Group,
    Tiles,
    make_tiles,
    smooth_stretches,
)
from tdbem_mpi.bem.tail import Tail

_FRONT_PART = 12  # lags of a part while a front crosses the tile
_GROWTH = 4  # away from the fronts, each part is this much longer than the one before


def find_tail(cs: float, start: int, last: int, steps: int, compression: float) -> Tail | None:
    """The tail from lag `start` on, if the run needs it. `last` is the body's latest start.

    Without compression the lags run to the end, and the static limit serves only `rigid.py`.
    """
    if compression:
        return fit_tail(start, cs, tail_tolerance(compression)) if start < steps else None
    return Tail.static(steps) if last < steps else None


def _shared_starts(needed: Ints, dofs: int) -> Ints:
    """Round the tails' starts up to a few values. Each costs a fit, and sums over the history."""
    low = int(needed.min())
    high = int(needed.max())
    cost = 1 + 6000 / dofs + 1e6 / dofs**2  # of one more, in smooth lags of all tiles
    count = max(1, round(math.sqrt((high - low) / (2 * cost))))
    starts = np.linspace(low, high, count + 1)[1:].round().astype(np.int64)
    return starts[np.searchsorted(starts, needed)]


def _part_bounds_2d(first: int, stretches: list[int], steps: int) -> list[int]:
    """The lags at which one tile's parts start, and the end of the last that the run reaches."""
    p_left, s_comes, s_left, stop = stretches
    if s_comes - p_left < _FRONT_PART:
        p_left = s_comes = first
    if stop - s_left < _FRONT_PART:
        s_left = stop
    bounds = {first, stop, *(lag for lag in BURSTS if first < lag < stop)}
    for begin, end in ((first, p_left), (s_comes, s_left)):
        if end > MAX_STEPS_PER_PRODUCT:
            begin = max(begin, MAX_STEPS_PER_PRODUCT)
            count = max(1, round((end - begin) / _FRONT_PART))
            bounds.update(begin + (end - begin) * k // count for k in range(count + 1))
    for begin, end in ((p_left, s_comes), (s_left, stop)):
        length = 16
        while begin + 2 * length < end:
            begin = begin + length
            length = _GROWTH * length
            bounds.add(begin)
    ordered = sorted(bounds)
    return ordered[: 1 + sum(lag < steps for lag in ordered[:-1])]


class TilePlan2D:
    """A `Plan`."""

    batch = 100_000

    def __init__(self, space: FunctionSpace) -> None:
        self._space = space

    def tiles(self, ranks: int, rows: Ints | None = None) -> Tiles:
        tiles = make_tiles(self._space, rows)
        return replace(tiles, stop=_shared_starts(tiles.stop, self._space.size))

    def scales(self) -> Floats:
        # The entries of a smooth kernel scale with the elements' measures; where an element is
        # longer than a step, only the part of it on the front counts.
        mesh = self._space.mesh
        clusters = self._space.clusters
        measures = mesh.measures / np.sqrt(np.maximum(mesh.diameters, 1))
        least = np.minimum.reduceat(measures[clusters.elements], clusters.starts[:-1])
        return np.asarray(self._space.cs * least)

    def tail_work(self, tiles: Tiles, steps: int) -> Floats:
        return 10.0 * (tiles.stop < steps)

    def groups(self, tiles: Tiles, settled: int, steps: int, compression: float) -> Iterator[Group]:
        for start in np.unique(tiles.stop).tolist():
            group = tiles[np.flatnonzero(tiles.stop == start)]
            stretches = smooth_stretches(group, self._space.cs)
            if not compression:
                stretches[:] = steps
            each = zip(group.first.tolist(), stretches.tolist(), strict=True)
            tail = find_tail(self._space.cs, start, settled, steps, compression)
            yield Group(group, tail, [(_part_bounds_2d(*tile, steps), -1) for tile in each])


SHORTEST_LINEAR = 4  # lags between the fronts that are worth storing as two matrices
_SQUARE = 8  # tiles along a side; see batch.py
_SQUARES = 10  # for each rank, where smaller squares make so many


def square_side(clusters: int, ranks: int) -> int:
    """Large squares integrate few pairs twice. Small ones share the work evenly."""
    if ranks == 1 and clusters <= 2 * _SQUARE:
        return clusters
    return int(np.clip(clusters / math.sqrt(2 * _SQUARES * ranks), _SQUARE // 2, _SQUARE))


def _part_bounds_3d(first: int, stretches: list[int], steps: int) -> tuple[list[int], int]:
    """The lags at which one tile's parts start, and the end of the last that the run reaches; and
    the lag at which a linear part starts, or -1.
    """
    p_left, s_comes, _, stop = stretches
    linear = p_left if p_left <= s_comes - SHORTEST_LINEAR else -1
    bounds = {first, stop, *(lag for lag in BURSTS if first < lag < stop)}
    if linear >= 0:
        bounds = {lag for lag in bounds if not p_left < lag < s_comes} | {p_left, s_comes}
    reached = sorted(lag for lag in bounds if lag < min(stop, steps))
    return [*reached, min(stop, max(steps, linear + 2 if linear in reached else 0))], linear


class TilePlan3D:
    """A `Plan`."""

    batch = 12_000_000

    def __init__(self, space: FunctionSpace) -> None:
        self._space = space
        self._clusters = space.offsets.size - 1

    def tiles(self, ranks: int, rows: Ints | None = None) -> Tiles:
        tiles = make_tiles(self._space, rows)
        side = square_side(self._clusters, ranks)
        square = tiles.rows // side * self._clusters + tiles.columns // side
        return replace(tiles, stop=tiles.stop - 1, square=square)[np.argsort(square, kind="stable")]

    def scales(self) -> Floats:
        """The quadrature's errors are too rough for factors, so no error is allowed for them."""
        return np.zeros(self._clusters)

    def tail_work(self, tiles: Tiles, steps: int) -> Floats:
        return np.zeros(tiles.stop.size)

    def groups(self, tiles: Tiles, settled: int, steps: int, compression: float) -> Iterator[Group]:
        stretches = smooth_stretches(tiles, self._space.cs)
        each = zip(tiles.first.tolist(), stretches.tolist(), strict=True)
        if tiles.rows.size:
            yield Group(tiles, None, [_part_bounds_3d(*tile, steps) for tile in each])
