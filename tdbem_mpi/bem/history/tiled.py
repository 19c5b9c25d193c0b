"""The general store: each rank integrates and keeps the element pairs of its own tiles."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.element_pairs import JOB, Band, ElementPairs, padded
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.compression import Blocks, Placement
from tdbem_mpi.bem.history.convolution import Convolution
from tdbem_mpi.bem.history.tiling import Plan, Tiles, deal, stretch_lengths
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.simd import aligned_zeros


def tile_plan(space: FunctionSpace) -> Plan:
    """A run loads its own dimension only."""
    if space.mesh.dimension == 3:
        from tdbem_mpi.bem.history.tile_plans import TilePlan3D

        return TilePlan3D(space)
    from tdbem_mpi.bem.history.tile_plans import TilePlan2D

    return TilePlan2D(space)


def integrated(
    space: FunctionSpace, band: Band, tiles: Tiles, lags: tuple[Ints, Ints], tail: Tail | None
) -> Iterator[tuple[Ints, np.recarray, Floats]]:
    """Batches of tiles, each from lags[0] to lags[1]: their indices, their JOBs and the array."""
    first, stop = lags
    stride = padded(stop - first + (tail.depth if tail else 0))
    ends = np.cumsum(tiles.entries * stride)
    starts = ends - tiles.entries * stride
    within = starts - starts[np.searchsorted(tiles.square, tiles.square)]
    portion = within // tile_plan(space).batch
    batches = np.split(
        np.arange(ends.size), 1 + np.flatnonzero(np.diff(tiles.square) | np.diff(portion))
    )
    # Fresh pages would cost more than the zeros. A band may touch 8 numbers beyond its tiles.
    room = aligned_zeros((8 + max(ends[batch[-1]] - starts[batch[0]] for batch in batches),))
    for batch in batches:
        jobs = np.zeros(batch.size, JOB)
        jobs["rows"] = tiles.rows[batch]
        jobs["columns"] = tiles.columns[batch]
        jobs["first"] = first[batch]
        jobs["stride"] = stride[batch]
        jobs["offset"] = starts[batch] - starts[batch[0]]
        dense = room[: ends[batch[-1]] - starts[batch[0]]]
        dense[:] = 0
        band.fill(space.clusters, space.clusters, jobs, dense)
        yield batch, jobs.view(np.recarray), dense


def leading_entries(
    space: FunctionSpace, jobs: np.recarray, dense: Floats
) -> list[tuple[Floats, Ints, Ints]]:
    """Values, rows and columns of the first matrix of some tiles and of their mirror images."""
    entries = []
    for row, column, _, stride, offset in jobs.tolist():
        top, bottom = space.offsets[row : row + 2]
        left, right = space.offsets[column : column + 2]
        count = (bottom - top) * (right - left)
        block = dense[offset : offset + count * stride : stride].reshape(bottom - top, -1)
        i, j = np.nonzero(block)
        values = block[i, j]
        rows = (top + i).astype(np.int32)
        columns = (left + j).astype(np.int32)
        entries.append((values, rows, columns))
        if row != column:
            entries.append((values, columns, rows))
    return entries


def as_matrix(entries: list[tuple[Floats, Ints, Ints]], size: int) -> sp.coo_matrix:
    nothing = np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)
    values, rows, columns = map(np.concatenate, zip(nothing, *entries, strict=True))
    return sp.coo_matrix((values, (rows, columns)), (size, size))


def one_block(
    space: FunctionSpace, pairs: ElementPairs, lag: int | None, rank: int, ranks: int
) -> sp.coo_matrix:
    """A rank's entries of S(lag), or of the static system. Not compressed, and without M."""
    tiles = tile_plan(space).tiles(ranks)
    mine = tiles[np.flatnonzero(tiles.first <= (lag or 0))]
    if ranks > 1:
        mine = mine[np.flatnonzero(deal(mine, mine.entries * 1.0, ranks) == rank)]
    entries = []
    if mine.rows.size:
        first = np.full(mine.rows.size, lag or 0)
        band = pairs.one_lag(mine.distances, lag)
        for _, jobs, dense in integrated(space, band, mine, (first, first + 1), None):
            entries += leading_entries(space, jobs, dense)
    return as_matrix(entries, space.size)


class TiledStore:
    """A `Store` in the plane. In space it holds the blocks of a `FiniteStore`."""

    def __init__(
        self,
        space: FunctionSpace,
        pairs: ElementPairs,
        steps: int,
        compression: float,
        rank: int,
        ranks: int,
    ) -> None:
        plan = tile_plan(space)
        tiles = plan.tiles(ranks)
        self.settled = int(tiles.stop.max())
        tiles = tiles[np.flatnonzero(tiles.first < steps)]
        if ranks > 1:
            lags = stretch_lengths(tiles, space.cs, steps) @ np.array([1, 0.2, 1, 0.2])
            lags += plan.tail_work(tiles, steps)
            work = tiles.entries * lags * np.where(tiles.rows == tiles.columns, 0.6, 1)
            tiles = tiles[np.flatnonzero(deal(tiles, work, ranks) == rank)]
        sizes = np.diff(space.offsets)
        touched = np.isin(np.arange(sizes.size), np.r_[tiles.rows, tiles.columns])
        self.touched = np.flatnonzero(np.repeat(touched, sizes))
        self._sizes = sizes
        self._starts = np.cumsum(sizes * touched) - sizes
        self._scales = plan.scales()

        blocks = Blocks(compression, space.size)
        entries = []
        for group, tail, parts in plan.groups(tiles, self.settled, steps, compression):
            lags = group.first, np.array([bounds[-1] for bounds, _ in parts])
            band = pairs.band(group.distances, range(lags[0].min(), lags[1].max()), tail)
            for batch, jobs, dense in integrated(space, band, group, lags, tail):
                entries += leading_entries(space, jobs[jobs.first == 0], dense)
                placed = [
                    self._place(job, *parts[i]) for i, job in zip(batch, jobs.tolist(), strict=True)
                ]
                blocks.add(dense, placed, tail)
        self.first_block = as_matrix(entries, space.size)
        self._sum = Convolution(blocks, self.touched.size)
        self.advance = self._sum.advance
        self.reset = self._sum.reset
        self.steady_sums = self._sum.steady_sums
        self.lag_moments = self._sum.lag_moments

    def _place(self, job: tuple[int, ...], bounds: list[int], linear: int) -> Placement:
        row, column, _, stride, offset = job
        top = self._starts[row]
        left = self._starts[column]
        size = self._scales[row] * self._scales[column]
        return Placement(
            top, left, self._sizes[row], self._sizes[column], bounds, offset, stride, size, linear
        )

    @property
    def nbytes(self) -> int:
        return self._sum.blocks.nbytes

    @property
    def multiplications(self) -> int:
        return self._sum.multiplications
