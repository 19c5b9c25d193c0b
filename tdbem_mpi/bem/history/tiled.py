"""The tiled store, which suits any mesh: its assembly, and the prediction of its memory.

Each rank integrates the element pairs of its own tiles (tiling.py), compresses them a batch at a
time (compression.py), and computes their part of the history sum (convolution.py).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.dim2.late_lags import expected_terms
from tdbem_mpi.bem.element_pairs import JOB, Band, ElementPairs, element_pairs, padded
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import Memory, Store, StorePlan
from tdbem_mpi.bem.history.compression import (
    SINGLE_PRECISION_FROM_LAG,
    DenseTile,
    PackedBlocks,
    spatial_tolerance,
    tail_tolerance,
)
from tdbem_mpi.bem.history.convolution import WINDOW_SHIFT, Convolution
from tdbem_mpi.bem.history.flat_tiles import in_second_family, is_flat, split_by_family
from tdbem_mpi.bem.history.increment_form import IncrementStore
from tdbem_mpi.bem.history.tile_plans import (
    MIN_LINEAR_LAGS,
    TileGroup,
    TileParts,
    TilePlan,
    square_side,
    tile_plan,
)
from tdbem_mpi.bem.history.tiling import (
    MAX_STEPS_PER_PRODUCT,
    Tiles,
    assign_ranks,
    exchange_tiles,
    make_tiles,
    phase_lengths,
)
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.runtime.parallel import Comm, broadcast, shared_errors
from tdbem_mpi.runtime.simd import aligned_zeros

# The cost model that balances the ranks, chosen by trial.
_PHASE_WORK = np.array([1, 0.2, 1, 0.2])  # of one lag in each phase; smooth lags are cheap
_DIAGONAL_WORK = 0.6  # of a tile on the diagonal, whose transpose is not applied

# The memory model, chosen by trial against measured runs.
_SAMPLED_CLUSTERS = 60  # a body with more is estimated from this many rows of tiles
_SAMPLED_DOFS = 300  # rows of the first block whose nonzeros are counted
_SUPPORT_REACH = 0.8  # the typical radius of a shape function's support, divided by its greatest
_FRONT_FRACTION = 0.8  # the size of a part at a front after low-rank factoring, relative to before
_SMOOTH_FRACTION = 0.3  # the same for a smooth part
_TAIL_FRACTION = 0.6  # and for a tail
_SMOOTH_LAGS = 32  # of a smooth phase; the later ones have so low a rank that they do not count
_TABLES_EXPONENT = 0.15  # a rank fits only the 3D tables that it needs: 1 / ranks^this of all
FIRST_BLOCK_BYTES_2D = 150  # for each entry of a tile at lag 0, with the solver's copies


class TiledStorePlan(StorePlan):
    """The plan of a tiled store. Its first block is assembled as a sparse matrix."""

    def assemble(self, comm: Comm) -> Store:
        space = self.space
        pairs = element_pairs(space, self.method.quadrature)
        compression = self.method.compression
        tiles, settled = own_tiles(space, self.steps, comm)
        with shared_errors(comm):
            store = TiledStore(space, pairs, tiles, settled, self.steps, compression)
            if space.has_tails:
                return store
            return IncrementStore(space, store)

    @cached_property
    def _sample(self) -> tuple[Tiles, Floats]:
        return _sampled_tiles(self.space)

    def memory(self) -> Memory:
        model = _memory_3d if self.space.mesh.dimension == 3 else _memory_2d
        return model(self, *self._sample)

    def assembly_bytes(self, ranks: int) -> float:
        pairs = element_pairs(self.space, self.method.quadrature)
        if self.space.mesh.dimension == 3:
            return _assembly_bytes_3d(self, pairs, *self._sample, ranks)
        return _assembly_bytes_2d(self, pairs, self._sample[0])

    def direct_solver_entries(self) -> float:
        if self.space.mesh.dimension == 2:  # the factors hardly fill in, so `memory` counts them
            return 0.0
        return _first_block_nonzeros_3d(self.space)


def own_tiles(space: FunctionSpace, steps: int, comm: Comm) -> tuple[Tiles, int]:
    """Collective. Return this rank's tiles for a run of `steps`, and the body's settled lag.

    Each rank measures the distances in some rows of tiles. Rank 0 alone has all tiles, to deal
    them out.
    """
    plan = tile_plan(space)
    clusters = np.arange(space.offsets.size - 1)
    measured = make_tiles(space, clusters[owned_range(clusters.size, comm.rank, comm.size)]).upper()
    by_rank = [measured[clusters[:0]]] * comm.size
    tiles = exchange_tiles([measured, *by_rank[1:]], comm)
    settled = 0
    with shared_errors(comm):
        if comm.rank == 0:
            tiles = plan.adjusted(tiles, comm.size)
            settled = int(tiles.stop.max())
            tiles = tiles[np.flatnonzero(tiles.first < steps)]
            by_rank = [tiles]
        if comm.rank == 0 and comm.size > 1:
            owners = assign_ranks(tiles, _work(plan, tiles, space.cs, steps), comm.size)
            by_rank = [tiles[np.flatnonzero(owners == rank)] for rank in range(comm.size)]
    return exchange_tiles(by_rank, comm), broadcast(settled, comm)


def _all_tiles(space: FunctionSpace, ranks: int) -> Tiles:
    """Return the tiles on and above the diagonal, grouped for a run on so many `ranks`."""
    tiles = make_tiles(space, np.arange(space.offsets.size - 1))
    return tile_plan(space).adjusted(tiles.upper(), ranks)


class TiledStore:
    """One rank's tiles of a body. In 2D it is a `Store`; in 3D an `IncrementStore` wraps it."""

    def __init__(
        self,
        space: FunctionSpace,
        pairs: ElementPairs,
        tiles: Tiles,
        settled: int,
        steps: int,
        compression: float,
    ) -> None:
        """Integrate and compress the `tiles` of `own_tiles`. It does not communicate."""
        plan = tile_plan(space)
        self.settled = settled
        sizes = np.diff(space.offsets)
        is_touched = np.isin(np.arange(sizes.size), np.r_[tiles.rows, tiles.columns])
        self.touched = np.flatnonzero(np.repeat(is_touched, sizes))
        self._cluster_sizes = sizes
        self._cluster_starts = np.cumsum(sizes * is_touched) - sizes  # among the touched dofs
        self._cluster_scales = plan.scales()
        self._second_family = None
        if is_flat(space):
            self._second_family = in_second_family(space)[self.touched]
            clusters = np.searchsorted(space.offsets, self.touched, side="right")
            self.touched = self.touched[np.lexsort((self._second_family, clusters))]

        blocks = PackedBlocks(compression, space.size)
        entries = []
        groups = plan.groups(tiles, self.settled, steps, compression)
        for tail, same_tail in groupby(groups, key=lambda group: group.tail):
            entries += self._integrate(space, pairs, list(same_tail), tail, blocks)
        self.first_block = _as_matrix(entries, space.size)
        self._sum = Convolution(blocks, self.touched.size)
        self.advance = self._sum.advance
        self.reset = self._sum.reset
        self.steady_sums = self._sum.steady_sums
        self.lag_moments = self._sum.lag_moments

    def for_cases(self, count: int) -> Convolution:
        """Return a history sum over the same blocks for `count` cases that march together."""
        return Convolution(self._sum.blocks, self.touched.size, count)

    def _integrate(
        self,
        space: FunctionSpace,
        pairs: ElementPairs,
        groups: list[TileGroup],
        tail: Tail | None,
        blocks: PackedBlocks,
    ) -> list[tuple[Floats, Ints, Ints]]:
        """Add some `groups` of tiles to `blocks`, and return their entries of the first block.

        They have one `tail`, or the run ends before their tails. So they share one integrator,
        whose tables may be large, and are freed on return.
        """
        stops = [np.array([own.bounds[-1] for own in group.parts]) for group in groups]
        lags = range(min(group.tiles.first.min() for group in groups), max(map(max, stops)))
        nearest = min(group.tiles.nearest.min() for group in groups)
        farthest = max(group.tiles.farthest.max() for group in groups)
        band = pairs.band((nearest, min(farthest, _reach(space, lags.stop))), lags, tail)
        entries = []
        for (tiles, _, parts), stop in zip(groups, stops, strict=True):
            for batch, jobs, dense in integrate_tiles(
                space, band, tiles, (tiles.first, stop), tail
            ):
                entries += _first_lag_entries(space, jobs[jobs.first == 0], dense)
                described = [
                    self._describe(job, parts[index])
                    for index, job in zip(batch, jobs.tolist(), strict=True)
                ]
                if self._second_family is None:
                    blocks.add(dense, described, tail)
                else:
                    blocks.add(*split_by_family(dense, described, self._second_family), tail)
        return entries

    def _describe(self, job: tuple[int, ...], parts: TileParts) -> DenseTile:
        """Describe an integrated tile for its compression by `PackedBlocks`.

        `job` holds its row and column clusters, its first lag, and its stride and offset in the
        array of integrated matrices.
        """
        row, column, _, stride, offset = job
        return DenseTile(
            top=self._cluster_starts[row],
            left=self._cluster_starts[column],
            height=self._cluster_sizes[row],
            width=self._cluster_sizes[column],
            bounds=parts.bounds,
            offset=offset,
            stride=stride,
            scale=self._cluster_scales[row] * self._cluster_scales[column],
            linear_start=parts.linear_start,
        )

    @property
    def nbytes(self) -> int:
        return self._sum.blocks.nbytes

    @property
    def multiplications(self) -> int:
        return self._sum.multiplications


def _reach(space: FunctionSpace, stop: int) -> float:
    """Return a bound on the distances that are integrated over for the lags before `stop`.

    A pair of elements is skipped unless the P front has reached it. That matters in 2D, where the
    integrator's tables grow with the distance, and an absorbing layer may extend far beyond.
    """
    if space.mesh.dimension == 3:
        return np.inf
    return float(stop + 2 * space.mesh.diameters.max())


def _work(plan: TilePlan, tiles: Tiles, cs: float, steps: int) -> Floats:
    """Return each tile's relative cost in the history sum."""
    lags = phase_lengths(tiles, cs, steps) @ _PHASE_WORK + plan.tail_work(tiles, steps)
    return np.asarray(
        tiles.entries * lags * np.where(tiles.rows == tiles.columns, _DIAGONAL_WORK, 1)
    )


def integrate_tiles(
    space: FunctionSpace, band: Band, tiles: Tiles, lags: tuple[Ints, Ints], tail: Tail | None
) -> Iterator[tuple[Ints, np.recarray, Floats]]:
    """Integrate tiles in batches. `lags` gives each tile's first lag, and the end of its lags.

    `band` is the integrator. For each batch, yield its indices into `tiles`, records that locate
    each tile in a flat array (see JOB), and that array of matrices. The next batch overwrites it.
    """
    first, stop = lags
    stride = padded(stop - first + (tail.depth if tail else 0))
    ends = np.cumsum(tiles.entries * stride)
    starts = ends - tiles.entries * stride
    start_in_square = starts - starts[np.searchsorted(tiles.square, tiles.square)]
    batch_in_square = start_in_square // tile_plan(space).batch_size
    cuts = 1 + np.flatnonzero(np.diff(tiles.square) | np.diff(batch_in_square))
    batches = np.split(np.arange(ends.size), cuts)
    # Zeroing one work array costs less than fresh pages. A band may touch 8 numbers beyond it.
    work = aligned_zeros((8 + max(ends[batch[-1]] - starts[batch[0]] for batch in batches),))
    for batch in batches:
        jobs = np.zeros(batch.size, JOB)
        jobs["rows"] = tiles.rows[batch]
        jobs["columns"] = tiles.columns[batch]
        jobs["first"] = first[batch]
        jobs["stride"] = stride[batch]
        jobs["offset"] = starts[batch] - starts[batch[0]]
        dense = work[: ends[batch[-1]] - starts[batch[0]]]
        dense[:] = 0
        band.fill(space.clusters, space.clusters, jobs, dense)
        yield batch, jobs.view(np.recarray), dense


def _first_lag_entries(
    space: FunctionSpace, jobs: np.recarray, dense: Floats
) -> list[tuple[Floats, Ints, Ints]]:
    """Return the nonzeros of the first matrix of some integrated tiles, and of its transpose.

    `jobs` locates the tiles in the flat array `dense`. Each item of the result holds values, rows
    and columns, numbered among the body's dofs.
    """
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


def _as_matrix(entries: list[tuple[Floats, Ints, Ints]], size: int) -> sp.coo_matrix:
    """Join a list of values, rows and columns, which may be empty, into a square matrix."""
    empty = np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)
    values, rows, columns = map(np.concatenate, zip(empty, *entries, strict=True))
    return sp.coo_matrix((values, (rows, columns)), (size, size))


def one_block(
    space: FunctionSpace, pairs: ElementPairs, lag: int | None, rank: int, ranks: int
) -> sp.coo_matrix:
    """Return one rank's entries of S(lag), uncompressed and without the mass matrix.

    With `lag` = None, return those of the static operators. The ranks' entries add up to the block.
    """
    first_lag = lag or 0
    tiles = _all_tiles(space, ranks)
    tiles = tiles[np.flatnonzero(tiles.first <= first_lag)]
    if ranks > 1:
        owners = assign_ranks(tiles, tiles.entries.astype(float), ranks)
        tiles = tiles[np.flatnonzero(owners == rank)]
    entries = []
    if tiles.rows.size:
        first = np.full(tiles.rows.size, first_lag)
        band = pairs.one_lag(tiles.distances, lag)
        for _, jobs, dense in integrate_tiles(space, band, tiles, (first, first + 1), None):
            entries += _first_lag_entries(space, jobs, dense)
    return _as_matrix(entries, space.size)


def _sampled_tiles(space: FunctionSpace) -> tuple[Tiles, Floats]:
    """Return a sample of a body's tiles, and the number of tiles that each of them stands for."""
    clusters = space.offsets.size - 1
    if clusters <= _SAMPLED_CLUSTERS:
        tiles = _all_tiles(space, 1)
        return tiles, np.ones(tiles.rows.size)
    rows = np.linspace(0, clusters - 1, _SAMPLED_CLUSTERS).astype(np.int64)
    tiles = tile_plan(space).adjusted(make_tiles(space, rows), 1)
    # The sampled rows include the tiles below the diagonal, which are not stored.
    return tiles, clusters / _SAMPLED_CLUSTERS * np.where(tiles.rows == tiles.columns, 1, 0.5)


class MatrixCounts(NamedTuple):
    """How many matrices some 2D tiles will store. Each array has one entry for each tile."""

    stop: Ints  # the end of the lags that are stored one by one
    lags: Ints  # the number of those lags
    tail_terms: Floats  # the expected number of matrices in the tail; 0 if the run ends before it


def count_matrices_2d(tiles: Tiles, steps: int, compression: float) -> MatrixCounts:
    """Predict the numbers of matrices of 2D tiles, without fitting their tails."""
    stop = np.minimum(tiles.stop, steps) if compression else np.full(tiles.stop.size, steps)
    terms = 1 + expected_terms(stop, tail_tolerance(compression or 1))
    return MatrixCounts(stop, np.maximum(stop - tiles.first, 0), np.where(stop < steps, terms, 0))


def window_bytes_2d(dofs: int, counts: MatrixCounts) -> float:
    """Predict a rank's memory for the work arrays of the history sum over `dofs` unknowns.

    They hold the recent steps, the partial sums of the next steps, and the tails' recurrences.
    """
    recent = counts.stop.max() + WINDOW_SHIFT
    pending_and_moments = MAX_STEPS_PER_PRODUCT * (counts.tail_terms.max() + 3)
    states = 40 * np.unique(counts.stop).size  # a tail has about 40 exponentials
    return float(8 * dofs * (recent + pending_and_moments + states))


def _memory_2d(plan: StorePlan, tiles: Tiles, weights: Floats) -> Memory:
    """Predict the memory of a 2D store, with its first block's solver, from `_sampled_tiles`."""
    space = plan.space
    steps = plan.steps
    compression = plan.method.compression
    counts = count_matrices_2d(tiles, steps, compression)
    if spatial_tolerance(compression, space.size):
        phases = phase_lengths(tiles, space.cs, steps)
        factored = _FRONT_FRACTION * phases[:, ::2].sum(axis=1) + _TAIL_FRACTION * counts.tail_terms
        factored += _SMOOTH_FRACTION * np.minimum(phases[:, 1::2], _SMOOTH_LAGS).sum(axis=1)
        # The static limit and the early lags stay in double precision.
        static_limit = np.where(counts.stop < steps, 8, 0)
        early_lags = np.maximum(SINGLE_PRECISION_FROM_LAG - tiles.first, 0)
        bytes_per_entry = 4 * factored + static_limit + 4 * early_lags
    else:
        bytes_per_entry = 8 * (counts.lags + counts.tail_terms)
    entries = weights * tiles.entries
    stored = float(entries @ bytes_per_entry)
    first_block = FIRST_BLOCK_BYTES_2D * float(entries[tiles.first == 0].sum())
    return Memory(stored + first_block, window_bytes_2d(space.size, counts))


def _assembly_bytes_2d(plan: StorePlan, pairs: ElementPairs, tiles: Tiles) -> float:
    """Predict the integrator's tables and work arrays in 2D, from a sample of the `tiles`."""
    space = plan.space
    steps = plan.steps
    compression = plan.method.compression
    counts = count_matrices_2d(tiles, steps, compression)
    assembly = 0.0  # the tiles of one tail are integrated at a time
    starts = np.minimum(tiles.stop, steps)  # those whose tails the run does not reach are together
    for start in np.unique(starts[counts.lags > 0]):
        own = (starts == start) & (counts.lags > 0)
        stop = counts.stop[own].max()
        if start == steps:  # a part is integrated whole, even if the run ends within it
            groups = tile_plan(space).groups(tiles[np.flatnonzero(own)], steps, steps, compression)
            stop = max(parts.bounds[-1] for group in groups for parts in group.parts)
        depth = stop - tiles.first[own].min() + counts.tail_terms[own].max()
        farthest = min(tiles.farthest[own].max(), _reach(space, stop))
        distances = tiles.nearest[own].min(), farthest
        batch = 32 * tiles.entries[own].max() * depth  # four work arrays of the largest tile
        assembly = max(assembly, pairs.band_bytes(distances, depth) + batch)
    return assembly


def _memory_3d(plan: StorePlan, tiles: Tiles, weights: Floats) -> Memory:
    """Predict the memory of a 3D store, without its first block, from `_sampled_tiles`."""
    space = plan.space
    steps = plan.steps
    first = np.maximum(tiles.first, 1)  # lag 0 is no part of the history
    stop = np.minimum(tiles.stop, steps)
    between_fronts = phase_lengths(tiles, space.cs, steps)[:, 1]
    matrices = np.maximum(stop - first, 0)
    matrices -= np.where(between_fronts < MIN_LINEAR_LAGS, 0, between_fronts - 2)
    in_double_precision = matrices
    if spatial_tolerance(plan.method.compression, space.size):
        in_double_precision = np.clip(SINGLE_PRECISION_FROM_LAG - first, 0, matrices)
    stored = 4 * float((weights * tiles.entries) @ (matrices + in_double_precision))
    if is_flat(space):
        stored /= 2
    window = 8 * space.size * (stop.max() + WINDOW_SHIFT + 4 * MAX_STEPS_PER_PRODUCT)
    return Memory(stored, float(window))


def _assembly_bytes_3d(
    plan: StorePlan, pairs: ElementPairs, tiles: Tiles, weights: Floats, ranks: int
) -> float:
    """Predict the integrator's tables and work arrays in 3D, on one of so many `ranks`."""
    space = plan.space
    stop = np.minimum(tiles.stop, plan.steps)
    # A batch holds a square of uncompressed tiles, unless the body or the batch size is smaller.
    dense = np.where(tiles.first < plan.steps, tiles.entries * (stop - tiles.first + 4), 0)
    square = 0.7 * square_side(space.offsets.size - 1, ranks) ** 2 * dense.max()
    batch = 8 * min(square, weights @ dense, tile_plan(space).batch_size + dense.max())
    if is_flat(space):  # the nonzero half of a batch is copied
        batch *= 1.5
    tables = pairs.band_bytes(tiles.distances, stop.max()) / ranks**_TABLES_EXPONENT
    return float(tables + batch)


def _first_block_nonzeros_3d(space: FunctionSpace) -> float:
    """Estimate the nonzeros of S(0): the pairs of dofs whose supports lie within cP dt."""
    mesh = space.mesh
    # Each dof's support is taken as a ball. The extra last row absorbs the number -1.
    centres = np.empty((space.size + 1, 3))
    radii = np.zeros(space.size + 1)
    centres[space.displacement] = mesh.points[:, None]
    centres[space.traction[:, 0]] = mesh.points[mesh.elements].mean(axis=1)[:, None]
    np.maximum.at(radii, space.displacement[mesh.elements], mesh.diameters[:, None, None])
    radii[space.traction[:, 0]] = mesh.diameters[:, None] / 2
    rows = np.linspace(0, space.size - 1, _SAMPLED_DOFS).astype(np.int64)
    reach = 1 + _SUPPORT_REACH * (radii[rows, None] + radii[:-1])
    return float((cdist(centres[rows], centres[:-1]) < reach).mean()) * space.size**2
