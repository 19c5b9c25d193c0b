"""The Toeplitz blocks S(l) = [[V, -K], [-K^T, W]] of one body, assembled over the ranks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.plane.pairs import Rule, add_pairs, congruence_unit, make_recent
from tdbem_mpi.operators.plane.quadrature import make_workspace
from tdbem_mpi.operators.plane.radial import ACCURACIES, cell_range, make_cells, make_table
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.symmetry import Sectors
from tdbem_mpi.operators.tail import Tail, fit_tail
from tdbem_mpi.operators.tiling import Clusters, Tiles, deal, make_clusters, make_tiles, runs
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import PETSc

_PACKED_COLUMNS = 4096  # keeps the row count within 32-bit indices


@dataclass(frozen=True, eq=False)
class Blocks:
    """This rank's tiles of every block, back to back in its rows of a distributed PETSc matrix."""

    space: Space
    clusters: Clusters
    tiles: Tiles
    tails: dict[int, Tail]  # by their start
    offsets: Ints  # (tiles + 1,), in `values`
    values: Floats  # the local array of `matrix`
    matrix: Any  # PETSc.Mat
    sectors: Sectors | None = None  # if given, the clusters are its Fourier modes

    def tile(self, index: int) -> Floats:
        """(lags and then tail terms, rows, columns)"""
        sizes = self.clusters.sizes[[self.tiles.rows[index], self.tiles.columns[index]]]
        return self.values[self.offsets[index] : self.offsets[index + 1]].reshape(-1, *sizes)

    def local_block(self, lag: int) -> sp.coo_matrix:
        """This rank's part of S(lag), without the mass matrix. The parts add up to the block."""
        tiles, offsets = self.tiles, self.clusters.offsets
        parts = [(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
        for index in np.flatnonzero(tiles.first <= lag):
            stored, first, stop = self.tile(index), tiles.first[index], tiles.stop[index]
            if lag < stop:
                block = stored[lag - first]
            else:
                basis = self.tails[stop].basis(np.array([lag]))[:, 0]
                block = np.tensordot(basis, stored[stop - first :], 1)
            i, j = np.nonzero(block)
            rows = self.clusters.unknowns[offsets[tiles.rows[index]] + i]
            columns = self.clusters.unknowns[offsets[tiles.columns[index]] + j]
            parts.append((block[i, j], rows, columns))
            if tiles.rows[index] != tiles.columns[index]:
                parts.append((block[i, j], columns, rows))
        values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        return sp.coo_matrix((values, (rows, columns)), (self.space.size,) * 2)

    def destroy(self) -> None:
        """Collective."""
        self.matrix.destroy()


def allocate(
    space: Space,
    clusters: Clusters,
    tiles: Tiles,
    mine: Ints,
    steps: int,
    tolerance: float,
    comm: Comm,
) -> Blocks:
    """Collective. Empty blocks for this rank's tiles, with the tails that they need."""
    wanted = tiles[mine] if mine.size else tiles[np.arange(1)]
    starts = [int(stop) for stop in np.unique(wanted.stop) if stop < steps]
    tails = {start: fit_tail(start, space.cs, tolerance) for start in starts}
    tiles = tiles[mine]
    depth = tiles.stop - tiles.first
    for start, tail in tails.items():
        depth[tiles.stop == start] += tail.skeleton.size
    offsets = np.r_[0, np.cumsum(depth * tiles.entries)]
    rows = -(-int(offsets[-1]) // _PACKED_COLUMNS)
    with shared_errors(comm):
        values = np.zeros(rows * _PACKED_COLUMNS)
    size = (rows, PETSc.DETERMINE), (PETSc.DECIDE, _PACKED_COLUMNS)
    matrix = PETSc.Mat().createDense(size, array=values, comm=comm)
    return Blocks(space, clusters, tiles, tails, offsets, values, matrix)


def rules(
    space: Space, tiles: Tiles, tails: dict[int, Tail], quadrature: str
) -> Iterator[tuple[Ints, Rule]]:
    """The tiles that share a tail, and the rule that integrates their pairs."""
    accuracy, unit = ACCURACIES[quadrature], congruence_unit(space.lengths)
    cells = make_cells(space.cs, space.lengths.min(), tiles.farthest.max(initial=0), accuracy)
    work = make_workspace(cells, space.lengths.max(), accuracy)
    for stop in np.unique(tiles.stop):
        group = np.flatnonzero(tiles.stop == stop)
        span = cell_range(cells, tiles.nearest[group].min(), tiles.farthest[group].max())
        lags = np.arange(tiles.first[group].min(), stop)
        table = make_table(cells, span, lags, tails.get(stop), space.cs, accuracy.terms)
        yield group, Rule(space.cs, unit, cells, table, work, make_recent(table, space.degree))


def assemble(space: Space, steps: int, quadrature: str, tolerance: float, comm: Comm) -> Blocks:
    """Collective. Each rank integrates and stores only the element pairs of its own tiles."""
    clusters = make_clusters(space)
    tiles = make_tiles(space, clusters, np.triu_indices(clusters.sizes.size), steps, tolerance)
    mine = deal(tiles, comm.rank, comm.size)
    blocks = allocate(space, clusters, tiles, mine, steps, tolerance, comm)
    tiles, slots = blocks.tiles, (clusters.slots, clusters.slots)
    ranges, diagonal = runs(clusters, tiles.rows, tiles.columns), tiles.rows == tiles.columns
    with shared_errors(comm):
        for group, rule in rules(space, tiles, blocks.tails, quadrature):
            for i in group:
                first, tile = tiles.first[i], blocks.tile(i)
                add_pairs(space.ends, ranges[i], slots, first, diagonal[i], rule, tile)
    return blocks
