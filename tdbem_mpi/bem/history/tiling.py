"""The division of a body's blocks S(l) into tiles, the lags that each needs, and its rank.

A tile holds the entries between two clusters of dofs. By symmetry only the tiles on and above the
diagonal exist. As the lag grows, a tile passes through these phases:

    zero | the P front crosses | smooth | the S front crosses | smooth | tail (2D) or zero (3D)

The lags from the P front's arrival to the tail are cut into parts, each a range of consecutive
lags. Nothing here depends on the end time, except that the parts beyond it are left out; so a
longer run repeats a shorter one exactly. Distances are in units of cP dt, and `cs` is cS / cP.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.tail import tail_start
from tdbem_mpi.runtime.parallel import Comm, exchange

# The numbers of steps that one matrix product may serve. A lag of at least b reads only steps that
# are b or more old, so it can add to the sums of the next b steps at once.
STEPS_PER_PRODUCT = 1, 2, 4, 8, 16, 32
MAX_STEPS_PER_PRODUCT = STEPS_PER_PRODUCT[-1]
_ROUNDING = 1e-9  # a front that arrives within this of a whole lag counts as arriving at that lag


@dataclass(frozen=True, eq=False)
class Tiles:
    """A list of tiles. Each array has one entry for each tile."""

    rows: Ints  # the cluster of its rows
    columns: Ints  # the cluster of its columns
    entries: Ints  # its number of entries at one lag
    nearest: Floats  # a lower bound on the distance between the elements of the two clusters
    farthest: Floats  # and an upper bound
    stop: Ints  # the lag at which its tail starts; in 3D it is zero from there on
    square: Ints  # in 3D, the square of neighbouring tiles with which it is integrated; in 2D, 0

    def __getitem__(self, index: Ints) -> "Tiles":
        return Tiles(*(values[index] for values in vars(self).values()))

    def upper(self) -> "Tiles":
        """Return those on and above the diagonal, which are the ones that are stored."""
        return self[np.flatnonzero(self.rows <= self.columns)]

    @property
    def distances(self) -> tuple[float, float]:
        """The range of distances that the tiles cover together."""
        return self.nearest.min(), self.farthest.max()

    @property
    def first(self) -> Ints:
        """The lag at which the P front reaches each tile. At earlier lags the tile is zero."""
        return (self.nearest + _ROUNDING).astype(np.int64)


def steps_per_product(lag: int) -> int:
    """Return for how many steps n one matrix product computes S(lag) x(n - lag) at once.

    That is the greatest power of two up to `lag`, but at most MAX_STEPS_PER_PRODUCT.
    """
    return min(1 << max(lag.bit_length() - 1, 0), MAX_STEPS_PER_PRODUCT)


def _distance_bounds(space: FunctionSpace, rows: Ints) -> tuple[Floats, Floats]:
    """Return lower and upper bounds on the distances from the clusters `rows` to all clusters.

    Both are (rows, clusters). The lower bound may be negative.
    """
    clusters = space.clusters
    mesh = space.mesh
    corners = mesh.points[mesh.elements[clusters.elements]]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    starts = clusters.starts[:-1]
    nearest, farthest = np.empty((2, rows.size, starts.size))
    # List each cluster's nodes once, since its elements have most of them in common.
    owners = np.repeat(np.arange(starts.size), np.diff(clusters.starts))
    keys = np.unique(owners[:, None] * len(mesh.points) + mesh.elements[clusters.elements])
    nodes = mesh.points[keys % len(mesh.points)]
    first_node = np.searchsorted(keys, len(mesh.points) * np.arange(starts.size + 1))
    for i, row in enumerate(rows):
        own = slice(*clusters.starts[row : row + 2])
        to_elements = (cdist(centres[own], centres) - radii[own, None]).min(axis=0) - radii
        nearest[i] = np.minimum.reduceat(to_elements, starts)
        to_nodes = cdist(nodes[slice(*first_node[row : row + 2])], nodes).max(axis=0)
        farthest[i] = np.maximum.reduceat(to_nodes, first_node[:-1])
    return nearest, farthest


def make_tiles(space: FunctionSpace, clusters: Ints) -> Tiles:
    """Return all tiles in the rows of some `clusters`.

    Each tile's `stop` is the earliest lag at which its tail could start. Its `square`, the group
    with which it is integrated, is 0. A `TilePlan` adjusts both.
    """
    sizes = np.diff(space.offsets)
    nearest, farthest = _distance_bounds(space, clusters)
    index, columns = np.indices(nearest.shape).reshape(2, -1)
    rows = clusters[index]
    stop = tail_start(farthest[index, columns], space.cs)
    return Tiles(
        rows=rows,
        columns=columns,
        entries=sizes[rows] * sizes[columns],
        nearest=np.maximum(nearest[index, columns], 0),
        farthest=farthest[index, columns],
        stop=stop,
        square=np.zeros_like(stop),
    )


def exchange_tiles(by_rank: Sequence[Tiles], comm: Comm) -> Tiles:
    """Collective. Send `by_rank[r]` to each rank r. Return all that arrive, by their sender."""
    if comm.size == 1:
        return by_rank[0]
    records = [np.rec.fromarrays(list(vars(tiles).values())) for tiles in by_rank]
    received: Any = np.concatenate(exchange(records, comm))
    return Tiles(*(received[name].copy() for name in received.dtype.names))


def phase_ends(tiles: Tiles, cs: float) -> Ints:
    """Return the lags (tiles, 4) at which the phases of each tile end.

    These are: the P front has passed, the S front arrives, it has passed, and the tail starts.
    From the first to the second, and from the third on, the entries are smooth in the lag.
    """
    s_passed = np.minimum(tail_start(tiles.farthest, cs) - 1, tiles.stop)
    p_passed = np.minimum(tail_start(tiles.farthest, 1.0) - 1, s_passed)
    s_arrives = np.clip((tiles.nearest / cs + _ROUNDING).astype(np.int64), p_passed, s_passed)
    return np.column_stack([p_passed, s_arrives, s_passed, tiles.stop])


def phase_lengths(tiles: Tiles, cs: float, steps: int) -> Ints:
    """Return how many lags (tiles, 4) a run of `steps` steps needs in each phase of each tile.

    The phases are: at the P front, between the fronts, at the S front, and behind it.
    """
    return np.diff(np.minimum(np.column_stack([tiles.first, phase_ends(tiles, cs)]), steps))


def assign_ranks(tiles: Tiles, work: Floats, ranks: int) -> Ints:
    """Return the rank of each tile, such that the `work` (tiles,) is balanced.

    A rank gets square groups of adjacent tiles, so that it touches few dofs. Each square goes to
    the rank with the least work so far. The squares are taken in order of the distance between
    their clusters, and separately for each value of `steps_per_product`: the ranks synchronise in
    every step, so each step's work must balance. A plan's own squares on the diagonal come first,
    since their touching elements take longest to integrate.
    """
    clusters = int(tiles.columns.max(initial=0)) + 1
    side = max(1, int(clusters / math.sqrt(2 * (512 + 8 * ranks))))  # for 512 + 8 ranks squares
    powers = 2 ** np.log2(np.maximum(tiles.first, 1)).astype(np.int64)
    level = np.minimum(powers, MAX_STEPS_PER_PRODUCT)  # the steps per product of the first lag
    keys = (level * clusters + tiles.rows // side) * clusters + tiles.columns // side
    if np.unique(tiles.square).size >= 5 * ranks:  # the plan's own squares need not be split
        keys = tiles.square
        lowest = np.full(tiles.square.max() + 1, MAX_STEPS_PER_PRODUCT)
        np.minimum.at(lowest, keys, level)
        lowest[keys[tiles.rows == tiles.columns]] = 0
        level = lowest[keys]
    _, first_tile, square = np.unique(keys, return_index=True, return_inverse=True)
    work = np.bincount(square, work).astype(float)
    distance = np.bincount(square, tiles.first) / np.bincount(square)
    owners = np.zeros(work.size, np.int64)
    loads = [(0.0, rank) for rank in range(ranks)]  # a heap
    for index in np.lexsort((-work, distance // MAX_STEPS_PER_PRODUCT, level[first_tile])):
        load, rank = loads[0]
        owners[index] = rank
        heapq.heapreplace(loads, (load + work[index], rank))
    return owners[square]
