"""The general store: each rank integrates and keeps the element pairs of its own tiles."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.blocks import Blocks, Placement, find_tail
from tdbem_mpi.operators.convolution import Convolution
from tdbem_mpi.operators.pairs import JOB, Band, ElementPairs, padded
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import (
    Tiles,
    deal,
    finite_bounds,
    make_tiles,
    part_bounds,
    smooth_stretches,
    stretch_lengths,
)
from tdbem_mpi.runtime.simd import aligned_zeros

BATCH = 100_000  # numbers that are integrated before they are packed
SQUARE_BATCH = 3_000_000  # the same within a square of tiles


def integrated(
    space: Space, band: Band, tiles: Tiles, lags: tuple[Ints, Ints], tail: Tail | None
) -> Iterator[tuple[Ints, np.recarray, Floats]]:
    """Batches of tiles, each from lags[0] to lags[1]: their indices, their JOBs and the array."""
    first, stop = lags
    stride = padded(stop - first + (tail.depth if tail else 0))
    ends = np.cumsum(tiles.entries * stride)
    starts = ends - tiles.entries * stride
    within = starts - starts[np.searchsorted(tiles.square, tiles.square)]
    portion = within // (BATCH if space.has_tails else SQUARE_BATCH)
    batches = np.split(
        np.arange(ends.size), 1 + np.flatnonzero(np.diff(tiles.square) | np.diff(portion))
    )
    # Fresh pages would cost more than the zeros. A band may touch 8 numbers beyond its tiles.
    room = aligned_zeros((8 + max(ends[batch[-1]] - starts[batch[0]] for batch in batches),))
    for batch in batches:
        jobs = np.zeros(batch.size, JOB)
        jobs["rows"], jobs["columns"] = tiles.rows[batch], tiles.columns[batch]
        jobs["first"], jobs["stride"] = first[batch], stride[batch]
        jobs["offset"] = starts[batch] - starts[batch[0]]
        dense = room[: ends[batch[-1]] - starts[batch[0]]]
        dense[:] = 0
        band.fill(space.clusters, space.clusters, jobs, dense)
        yield batch, jobs.view(np.recarray), dense


def leading_entries(
    space: Space, jobs: np.recarray, dense: Floats
) -> list[tuple[Floats, Ints, Ints]]:
    """Values, rows and columns of the first matrix of some tiles and of their mirror images."""
    entries = []
    for row, column, _, stride, offset in jobs.tolist():
        (top, bottom), (left, right) = (
            space.offsets[row : row + 2],
            space.offsets[column : column + 2],
        )
        count = (bottom - top) * (right - left)
        block = dense[offset : offset + count * stride : stride].reshape(bottom - top, -1)
        i, j = np.nonzero(block)
        values, rows, columns = block[i, j], (top + i).astype(np.int32), (left + j).astype(np.int32)
        entries.append((values, rows, columns))
        if row != column:
            entries.append((values, columns, rows))
    return entries


def as_matrix(entries: list[tuple[Floats, Ints, Ints]], size: int) -> sp.coo_matrix:
    nothing = np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)
    values, rows, columns = map(np.concatenate, zip(nothing, *entries, strict=True))
    return sp.coo_matrix((values, (rows, columns)), (size, size))


def one_block(
    space: Space, pairs: ElementPairs, lag: int | None, rank: int, ranks: int
) -> sp.coo_matrix:
    """A rank's entries of S(lag), or of the static system. Not compressed, and without M."""
    tiles = make_tiles(space)
    mine = tiles[np.flatnonzero(tiles.first <= (lag or 0))]
    if ranks > 1:
        mine = mine[np.flatnonzero(deal(mine, mine.entries * 1.0, ranks) == rank)]
    entries = []
    if mine.rows.size:
        first, band = np.full(mine.rows.size, lag or 0), pairs.one_lag(mine.distances, lag)
        for _, jobs, dense in integrated(space, band, mine, (first, first + 1), None):
            entries += leading_entries(space, jobs, dense)
    return as_matrix(entries, space.size)


def _own_tiles(space: Space, tiles: Tiles, steps: int, rank: int, ranks: int) -> Tiles:
    tiles = tiles[np.flatnonzero(tiles.first < steps)]
    if ranks == 1:
        return tiles
    lags = stretch_lengths(tiles, space.cs, steps) @ np.array([1, 0.2, 1, 0.2])
    lags += 10 * (tiles.stop < steps) * space.has_tails
    work = tiles.entries * lags * np.where(tiles.rows == tiles.columns, 0.6, 1)
    return tiles[np.flatnonzero(deal(tiles, work, ranks) == rank)]


def _plans(
    space: Space, tiles: Tiles, steps: int, compression: float
) -> list[tuple[list[int], int]]:
    """The `bounds` and `linear` of each tile's Placement."""
    stretches = smooth_stretches(tiles, space.cs)
    if space.has_tails and not compression:
        stretches[:] = steps
    each = zip(tiles.first.tolist(), stretches.tolist(), strict=True)
    if space.has_tails:
        return [(part_bounds(*tile, steps), -1) for tile in each]
    return [finite_bounds(*tile, steps) for tile in each]


class TiledStore:
    """A `Store` in the plane. In space it holds the blocks of a `FiniteStore`."""

    def __init__(
        self,
        space: Space,
        pairs: ElementPairs,
        steps: int,
        compression: float,
        rank: int,
        ranks: int,
    ) -> None:
        tiles = make_tiles(space)
        self.settled = int(tiles.stop.max())
        tiles = _own_tiles(space, tiles, steps, rank, ranks)
        sizes = np.diff(space.offsets)
        touched = np.isin(np.arange(sizes.size), np.r_[tiles.rows, tiles.columns])
        self.touched = np.flatnonzero(np.repeat(touched, sizes))
        self._sizes, self._starts = sizes, np.cumsum(sizes * touched) - sizes
        # The entries of a smooth kernel scale with the elements' measures; where an element is
        # longer than a step, only the part of it on the front counts. In space the quadrature's
        # errors are too rough for factors, so no error is allowed for them.
        clusters = space.clusters
        measures = (
            space.has_tails * space.mesh.measures / np.sqrt(np.maximum(space.mesh.diameters, 1))
        )
        self._scales = space.cs * np.minimum.reduceat(
            measures[clusters.elements], clusters.starts[:-1]
        )

        blocks, entries = Blocks(compression, space.size), []
        starts = tiles.stop * space.has_tails
        for start in np.unique(starts).tolist():
            group = tiles[np.flatnonzero(starts == start)]
            tail = find_tail(pairs, start, self.settled, steps, compression) if start else None
            plans = _plans(space, group, steps, compression)
            lags = group.first, np.array([bounds[-1] for bounds, _ in plans])
            band = pairs.band(group.distances, range(lags[0].min(), lags[1].max()), tail)
            for batch, jobs, dense in integrated(space, band, group, lags, tail):
                entries += leading_entries(space, jobs[jobs.first == 0], dense)
                placed = [
                    self._place(job, *plans[i]) for i, job in zip(batch, jobs.tolist(), strict=True)
                ]
                blocks.add(dense, placed, tail)
        self.first_block = as_matrix(entries, space.size)
        self._sum = Convolution(blocks, self.touched.size)
        self.advance, self.reset = self._sum.advance, self._sum.reset
        self.steady_sums, self.lag_moments = self._sum.steady_sums, self._sum.lag_moments

    def _place(self, job: tuple[int, ...], bounds: list[int], linear: int) -> Placement:
        row, column, _, stride, offset = job
        top, left = self._starts[row], self._starts[column]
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
