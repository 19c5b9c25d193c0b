"""The tiles of three dimensions, which end behind the S front; see finite.py."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.tiling import BURSTS, Group, Tiles, make_tiles, smooth_stretches

SHORTEST_LINEAR = 4  # lags between the fronts that are worth storing as two matrices
_SQUARE = 8  # tiles along a side; see batch.py
_SQUARES = 10  # for each rank, where smaller squares make so many


def square_side(clusters: int, ranks: int) -> int:
    """Large squares integrate few pairs twice. Small ones share the work evenly."""
    if ranks == 1 and clusters <= 2 * _SQUARE:
        return clusters
    return int(np.clip(clusters / math.sqrt(2 * _SQUARES * ranks), _SQUARE // 2, _SQUARE))


def _part_bounds(first: int, stretches: list[int], steps: int) -> tuple[list[int], int]:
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


class SpacePlan:
    """A `Plan`."""

    batch = 12_000_000

    def __init__(self, space: Space) -> None:
        self._space, self._clusters = space, space.offsets.size - 1

    def tiles(self, ranks: int, rows: Ints | None = None) -> Tiles:
        tiles, side = make_tiles(self._space, rows), square_side(self._clusters, ranks)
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
            yield Group(tiles, None, [_part_bounds(*tile, steps) for tile in each])
