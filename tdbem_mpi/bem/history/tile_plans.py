"""How the lags of each tile are cut into parts, which differs between 2D and 3D.

In 2D a wave leaves a wake, so the blocks never vanish: the parts follow the fronts, and then a
tail (bem/tail.py) stands for all later lags. In 3D the stored blocks end behind the S front, and
are linear in the lag between the two fronts (increment_form.py).
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim2.late_lags import fit_tail
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.compression import tail_tolerance
from tdbem_mpi.bem.history.tiling import (
    MAX_STEPS_PER_PRODUCT,
    STEPS_PER_PRODUCT,
    Tiles,
    phase_ends,
)
from tdbem_mpi.bem.tail import Tail

# 2D, all chosen by trial. Short parts have low rank in space; long ones make efficient products.
_FRONT_PART_LAGS = 12  # the length of a part while a front crosses the tile
_FIRST_SMOOTH_PART_LAGS = 16  # the length of the first part behind a front
_SMOOTH_PART_GROWTH = 4  # each further smooth part is this many times longer
_TAIL_WORK = 10.0  # a tail takes as long as this many lags at a front

# 3D, all chosen by trial.
MIN_LINEAR_LAGS = 4  # with fewer lags between the fronts, a linear part would save nothing
_MAX_SQUARE_SIDE = 8  # tiles along one side of a square group that is integrated together
_SQUARES_PER_RANK = 10  # squares are made smaller to give each rank about so many


class TileParts(NamedTuple):
    """The ranges of consecutive lags, called parts, in which one tile is stored."""

    bounds: list[int]  # the first lag of each part that the run reaches, and the end of the last
    linear_start: int = -1  # the first lag of the part that is linear in the lag, if any


class TileGroup(NamedTuple):
    """Tiles that have a common tail, and are integrated by one integrator (a `Band`)."""

    tiles: Tiles
    tail: Tail | None
    parts: list[TileParts]  # of each tile


class TilePlan(Protocol):
    """The choices about a body's tiles that depend on the dimension."""

    batch_size: int  # about how many numbers are integrated before they are compressed

    def adjusted(self, tiles: Tiles, ranks: int) -> Tiles:
        """Give the `tiles` of `make_tiles` their stops and squares, for a run on so many `ranks`.

        They must be all of the body's, or a sample.
        """

    def scales(self) -> Floats:
        """Return a scale for each cluster, (clusters,).

        An entry of a tile may be in error by a tolerance times the scales of its two clusters.
        """

    def tail_work(self, tiles: Tiles, steps: int) -> Floats:
        """Return the cost of each tile's tail. The unit is one lag at which a front crosses it."""

    def groups(
        self, tiles: Tiles, settled: int, steps: int, compression: float
    ) -> Iterator[TileGroup]:
        """Group a rank's `tiles` by their tail, and cut each tile's lags into parts.

        `settled` is a lag by which the S front has crossed the body: the greatest `Tiles.stop`.
        """


def tile_plan(space: FunctionSpace) -> TilePlan:
    """Return the plan for the tiles of a body."""
    return TilePlan3D(space) if space.mesh.dimension == 3 else TilePlan2D(space)


def find_tail(cs: float, start: int, settled: int, steps: int, compression: float) -> Tail | None:
    """Return the 2D tail that starts at the lag `start`, or None if the run ends before it.

    Without compression all lags of the run are stored. The tail is then only the static limit,
    for the rigid-body correction, which a run needs once it passes the body's `settled` lag.
    """
    if compression:
        return fit_tail(start, cs, tail_tolerance(compression)) if start < steps else None
    return Tail.static(steps) if settled < steps else None


def _common_tail_starts(earliest: Ints, dofs: int) -> Ints:
    """Round the tiles' `earliest` tail starts up to a few common values.

    Each distinct start costs a fit, and a recurrence over the body's `dofs` unknowns. A later
    start costs more lags that are stored one by one. The number of values balances the two.
    """
    low = int(earliest.min())
    high = int(earliest.max())
    cost = 1 + 6000 / dofs + 1e6 / dofs**2  # of one more tail, in smooth lags of all tiles
    count = max(1, round(math.sqrt((high - low) / (2 * cost))))
    starts = np.linspace(low, high, count + 1)[1:].round().astype(np.int64)
    return starts[np.searchsorted(starts, earliest)]


def _parts_2d(first: int, ends: list[int], steps: int) -> TileParts:
    """Cut one 2D tile's lags into parts, from its `first` nonzero lag, for a run of `steps`.

    `ends` are the lags at which the P front has passed, the S front arrives, the S front has
    passed, and the tail starts.
    """
    p_passed, s_arrives, s_passed, stop = ends
    # A smooth phase that is too short joins the front beside it.
    if s_arrives - p_passed < _FRONT_PART_LAGS:
        p_passed = s_arrives = first
    if stop - s_passed < _FRONT_PART_LAGS:
        s_passed = stop
    bounds = {first, stop, *(lag for lag in STEPS_PER_PRODUCT if first < lag < stop)}
    for begin, end in ((first, p_passed), (s_arrives, s_passed)):
        if end > MAX_STEPS_PER_PRODUCT:
            begin = max(begin, MAX_STEPS_PER_PRODUCT)
            count = max(1, round((end - begin) / _FRONT_PART_LAGS))
            bounds.update(begin + (end - begin) * k // count for k in range(count + 1))
    for begin, end in ((p_passed, s_arrives), (s_passed, stop)):
        length = _FIRST_SMOOTH_PART_LAGS
        while begin + 2 * length < end:
            begin += length
            length *= _SMOOTH_PART_GROWTH
            bounds.add(begin)
    ordered = sorted(bounds)
    reached = sum(lag < steps for lag in ordered[:-1])
    return TileParts(ordered[: reached + 1])


class TilePlan2D:
    """The `TilePlan` of a 2D body: parts that may be factored in space, and then a tail."""

    batch_size = 100_000

    def __init__(self, space: FunctionSpace) -> None:
        self._space = space

    def adjusted(self, tiles: Tiles, ranks: int) -> Tiles:
        return replace(tiles, stop=_common_tail_starts(tiles.stop, self._space.size))

    def scales(self) -> Floats:
        # The entries of a smooth kernel scale with the elements' lengths. Where an element is
        # longer than cP dt, only the piece of it on the front counts.
        mesh = self._space.mesh
        clusters = self._space.clusters
        measures = mesh.measures / np.sqrt(np.maximum(mesh.diameters, 1))
        least = np.minimum.reduceat(measures[clusters.elements], clusters.starts[:-1])
        return np.asarray(self._space.cs * least)

    def tail_work(self, tiles: Tiles, steps: int) -> Floats:
        return np.where(tiles.stop < steps, _TAIL_WORK, 0.0)

    def groups(
        self, tiles: Tiles, settled: int, steps: int, compression: float
    ) -> Iterator[TileGroup]:
        for start in np.unique(tiles.stop).tolist():
            group = tiles[np.flatnonzero(tiles.stop == start)]
            ends = phase_ends(group, self._space.cs)
            if not compression:
                ends[:] = steps
            parts = [
                _parts_2d(first, own, steps)
                for first, own in zip(group.first.tolist(), ends.tolist(), strict=True)
            ]
            tail = find_tail(self._space.cs, start, settled, steps, compression)
            yield TileGroup(group, tail, parts)


def square_side(clusters: int, ranks: int) -> int:
    """Return the side, in tiles, of the squares of adjacent tiles that 3D integrates together.

    The body's matrix has `clusters` by `clusters` tiles. An element on the border between two
    squares is integrated for both, which favours large squares. Small ones balance the work of the
    `ranks` MPI ranks better.
    """
    if ranks == 1 and clusters <= 2 * _MAX_SQUARE_SIDE:
        return clusters
    side = clusters / math.sqrt(2 * _SQUARES_PER_RANK * ranks)
    return int(np.clip(side, _MAX_SQUARE_SIDE // 2, _MAX_SQUARE_SIDE))


def _parts_3d(first: int, ends: list[int], steps: int) -> TileParts:
    """Cut one 3D tile's lags into parts, from its `first` nonzero lag, for a run of `steps`.

    `ends` are the lags at which the P front has passed, the S front arrives, the S front has
    passed, and the tile becomes zero.
    """
    p_passed, s_arrives, _, stop = ends
    bounds = {first, stop, *(lag for lag in STEPS_PER_PRODUCT if first < lag < stop)}
    linear_start = -1
    if s_arrives - p_passed >= MIN_LINEAR_LAGS:
        linear_start = p_passed
        bounds = {lag for lag in bounds if not p_passed < lag < s_arrives} | {p_passed, s_arrives}
    reached = sorted(lag for lag in bounds if lag < min(stop, steps))
    end = steps
    if linear_start in reached:  # its slope takes two lags, even if the run ends after the first
        end = max(end, linear_start + 2)
    return TileParts([*reached, min(stop, end)], linear_start)


class TilePlan3D:
    """The `TilePlan` of a 3D body, whose tiles have no tail and no low-rank factors.

    A tile's lags between the P and the S front may form one part that is linear in the lag.
    """

    batch_size = 12_000_000

    def __init__(self, space: FunctionSpace) -> None:
        self._space = space
        self._clusters = space.offsets.size - 1

    def adjusted(self, tiles: Tiles, ranks: int) -> Tiles:
        side = square_side(self._clusters, ranks)
        square = tiles.rows // side * self._clusters + tiles.columns // side
        return replace(tiles, stop=tiles.stop - 1, square=square)[np.argsort(square, kind="stable")]

    def scales(self) -> Floats:
        """Return zeros: the 3D quadrature's errors are too rough for low-rank factors to pay."""
        return np.zeros(self._clusters)

    def tail_work(self, tiles: Tiles, steps: int) -> Floats:
        return np.zeros(tiles.stop.size)

    def groups(
        self, tiles: Tiles, settled: int, steps: int, compression: float
    ) -> Iterator[TileGroup]:
        if not tiles.rows.size:
            return
        ends = phase_ends(tiles, self._space.cs)
        parts = [
            _parts_3d(first, own, steps)
            for first, own in zip(tiles.first.tolist(), ends.tolist(), strict=True)
        ]
        yield TileGroup(tiles, None, parts)
