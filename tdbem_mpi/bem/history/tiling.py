"""The plan of the Toeplitz blocks: which entries are stored, for which lags, on which rank.

Two clusters of unknowns form a tile. By symmetry only tiles on and above the diagonal exist. A
tile holds the lags from the arrival of the P front to the start of its tail, cut into parts, and
then the tail's matrices. Nothing here depends on the end time, except that parts beyond it are
left out; so a longer run repeats a shorter one exactly.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.tail import Tail

BURSTS = 1, 2, 4, 8, 16, 32  # a lag acts on as many steps at once as it can reach
MAX_STEPS_PER_PRODUCT = BURSTS[-1]
MARGIN = 3  # lags between the last S front and the start of a tail


@dataclass(frozen=True, eq=False)
class Tiles:
    """One entry for each tile."""

    rows: Ints  # cluster
    columns: Ints
    entries: Ints  # of one lag
    nearest: Floats  # bounds on the distance between its elements
    farthest: Floats
    stop: Ints  # its tail starts here; without tails, later lags are zero
    square: Ints  # in space, the same for a run of neighbours that are integrated together

    def __getitem__(self, index: Ints) -> "Tiles":
        return Tiles(*(values[index] for values in vars(self).values()))

    @property
    def distances(self) -> tuple[float, float]:
        return self.nearest.min(), self.farthest.max()

    @property
    def first(self) -> Ints:
        """Earlier lags are zero: the P front has not arrived."""
        return (self.nearest + 1e-9).astype(np.int64)


class Group(NamedTuple):
    """Tiles that one band integrates."""

    tiles: Tiles
    tail: Tail | None
    parts: list[tuple[list[int], int]]  # the `bounds` and `linear` of each tile's Placement


class Plan(Protocol):
    """What a dimension decides about its tiles."""

    batch: int  # numbers that are integrated before they are packed, within a square

    def tiles(self, ranks: int, rows: Ints | None = None) -> Tiles:
        """As `make_tiles`."""

    def scales(self) -> Floats:
        """For each cluster. The product of two, times a tolerance, is an entry's allowed error."""

    def tail_work(self, tiles: Tiles, steps: int) -> Floats:
        """As many lags at a front would take as long as each tile's tail."""

    def groups(self, tiles: Tiles, settled: int, steps: int, compression: float) -> Iterator[Group]:
        """Of some of the tiles. `settled` is the latest `stop` of all."""


def burst(lag: Ints) -> Ints:
    """On how many steps a lag acts at once: the largest power of two that it reaches."""
    return np.minimum(2 ** np.log2(np.maximum(lag, 1)).astype(np.int64), MAX_STEPS_PER_PRODUCT)


def tail_start(farthest: Floats | float, cs: float) -> Ints:
    """The first lag that may belong to the tail, for distances up to `farthest`."""
    return np.asarray(np.ceil(farthest / cs - 1e-7) + MARGIN, dtype=np.int64)


def _distances(space: FunctionSpace, rows: Ints) -> tuple[Floats, Floats]:
    """Bounds (rows, clusters) on the distances between the elements of two clusters."""
    clusters = space.clusters
    mesh = space.mesh
    corners = mesh.points[mesh.elements[clusters.elements]]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    starts = clusters.starts[:-1]
    nearest, farthest = np.empty((2, rows.size, starts.size))
    # A cluster's elements share most of their nodes.
    owners = np.repeat(np.arange(starts.size), np.diff(clusters.starts))
    keys = np.unique(owners[:, None] * len(mesh.points) + mesh.elements[clusters.elements])
    nodes = mesh.points[keys % len(mesh.points)]
    first_node = np.searchsorted(keys, len(mesh.points) * np.arange(starts.size + 1))
    for i, row in enumerate(rows):
        own = slice(*clusters.starts[row : row + 2])
        apart = (cdist(centres[own], centres) - radii[own, None]).min(axis=0) - radii
        nearest[i] = np.minimum.reduceat(apart, starts)
        apart = cdist(nodes[slice(*first_node[row : row + 2])], nodes).max(axis=0)
        farthest[i] = np.maximum.reduceat(apart, first_node[:-1])
    return nearest, farthest


def make_tiles(space: FunctionSpace, rows: Ints | None = None) -> Tiles:
    """All tiles; or, for an estimate, the whole of some `rows`, below the diagonal too.

    Each stops where a tail of its own could start, and all are one square. A `Plan` refines both.
    """
    sizes = np.diff(space.offsets)
    everything = np.arange(sizes.size)
    nearest, farthest = _distances(space, everything if rows is None else rows)
    if rows is None:
        index = rows, columns = np.triu_indices(sizes.size)
    else:
        index = tuple(np.indices(nearest.shape).reshape(2, -1))
        rows = rows[index[0]]
        columns = index[1]
    nearest = np.maximum(nearest[index], 0)
    farthest = farthest[index]
    stop = tail_start(farthest, space.cs)
    entries = sizes[rows] * sizes[columns]
    return Tiles(rows, columns, entries, nearest, farthest, stop, np.zeros_like(stop))


def smooth_stretches(tiles: Tiles, cs: float) -> Ints:
    """(tiles, 4): the lags at which the P front has left, the S front comes, it has left, and
    the tail starts. From the first to the second, and from the third on, a tile is smooth.
    """
    s_left = np.minimum(tail_start(tiles.farthest, cs) - 1, tiles.stop)
    p_left = np.minimum(tail_start(tiles.farthest, 1.0) - 1, s_left)
    s_comes = np.clip((tiles.nearest / cs + 1e-9).astype(np.int64), p_left, s_left)
    return np.column_stack([p_left, s_comes, s_left, tiles.stop])


def stretch_lengths(tiles: Tiles, cs: float, steps: int) -> Ints:
    """(tiles, 4): the lags that a run reaches at the P front and after it, then for the S."""
    return np.diff(np.minimum(np.column_stack([tiles.first, smooth_stretches(tiles, cs)]), steps))


def deal(tiles: Tiles, work: Floats, ranks: int) -> Ints:
    """The rank of each tile.

    A rank gets squares of neighbouring tiles, so that it touches few unknowns. The squares are
    dealt in order of distance, and apart for each burst: ranks meet in every step, so each step's
    work must balance, the early ones' too.
    """
    clusters = int(tiles.columns.max(initial=0)) + 1
    side = max(1, int(clusters / math.sqrt(2 * (512 + 8 * ranks))))
    level = burst(tiles.first)
    keys = (level * clusters + tiles.rows // side) * clusters + tiles.columns // side
    if np.unique(tiles.square).size >= 5 * ranks:  # enough of them to keep each whole
        keys = tiles.square
        nearest = np.full(tiles.square.max() + 1, MAX_STEPS_PER_PRODUCT)
        np.minimum.at(nearest, keys, level)
        level = nearest[keys]
    _, first, square = np.unique(keys, return_index=True, return_inverse=True)
    work = np.bincount(square, work).astype(float)
    distance = np.bincount(square, tiles.first) / np.bincount(square)
    owners = np.zeros(work.size, np.int64)
    loads = [(0.0, rank) for rank in range(ranks)]
    for index in np.lexsort((-work, distance // MAX_STEPS_PER_PRODUCT, level[first])):
        load, owners[index] = loads[0]
        heapq.heapreplace(loads, (load + work[index], loads[0][1]))
    return owners[square]
