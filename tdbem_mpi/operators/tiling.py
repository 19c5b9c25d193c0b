"""The plan of the Toeplitz blocks: which entries are stored, for which lags, on which rank.

Runs of elements form clusters, and the pairs of two clusters form a tile. By symmetry only tiles
on and above the diagonal exist. A tile holds the lags from the arrival of the P front to the
start of its tail, and then the tail's terms. Nothing here depends on the end time, except that
lags beyond it are left out; so a longer run repeats a shorter one exactly.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.plane.distances import run_distances
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.tail import expected_terms, tail_start

LONGEST_BURST = 64  # a lag acts on at most this many steps at once


@dataclass(frozen=True, eq=False)
class Clusters:
    """A cluster lists its tractions first. Neighbours both list the node between them."""

    bounds: Ints  # (clusters + 1,), in elements
    offsets: Ints  # (clusters + 1,), in `unknowns`
    tractions: Ints  # (clusters,): how many of its unknowns are tractions
    unknowns: Ints
    slots: Ints  # (elements, degree + 3, 2): place within the cluster, or -1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)


@dataclass(frozen=True, eq=False)
class Tiles:
    """One entry for each tile."""

    rows: Ints  # cluster
    columns: Ints
    nearest: Floats
    farthest: Floats
    first: Ints  # the first lag that is not zero
    stop: Ints  # the lags end here; with the run if there is no tail
    entries: Ints  # of one lag
    depth: Floats  # expected number of stored matrices

    def __getitem__(self, index: Ints) -> "Tiles":
        return Tiles(*(values[index] for values in vars(self).values()))


def burst(lag: Ints) -> Ints:
    """On how many steps a lag acts at once: the largest power of two that it reaches."""
    return np.minimum(2 ** np.log2(np.maximum(lag, 1)).astype(np.int64), LONGEST_BURST)


def _cluster_bounds(space: Space, run: int) -> Ints:
    """Cut at loop ends and at corners, then evenly: congruent sides give congruent tiles."""
    along = space.ends[:, 1] - space.ends[:, 0]
    apart = space.elements[1:, 0] != space.elements[:-1, 1]
    corner = np.abs(np.angle(along[1:] / along[:-1])) > 0.61
    cuts = [0]
    for place in np.flatnonzero(apart | corner) + 1:
        if apart[place - 1] or place - cuts[-1] > run / 2:
            cuts.append(int(place))
    pieces = itertools.pairwise([*cuts, len(along)])
    even = [np.linspace(a, b, -((a - b) // run) + 1)[1:] for a, b in pieces]
    return np.concatenate([[0], *even]).round().astype(np.int64)


def make_clusters(space: Space) -> Clusters:
    """Small clusters follow the fronts closely; large ones make the products efficient."""
    count, per_element = len(space.elements), 2 * space.degree + 4
    width = 32 if count <= 160 else 48 if count <= 400 else 64
    bounds = _cluster_bounds(space, max(1, min((width - 2) // per_element, count // 8)))
    cluster = np.repeat(np.arange(bounds.size - 1), np.diff(bounds))
    nodal = (np.arange(space.degree + 3) > space.degree)[:, None]
    keys = (2 * cluster[:, None, None] + nodal) * space.size + space.local
    kept = space.local >= 0
    distinct, place = np.unique(keys[kept], return_inverse=True)
    starts = np.searchsorted(distinct, np.arange(2 * bounds.size - 1) * space.size)
    offsets = starts[::2]
    slots = np.full(keys.shape, -1)
    slots[kept] = place
    slots = np.where(kept, slots - offsets[cluster][:, None, None], -1)
    return Clusters(bounds, offsets, starts[1::2] - offsets[:-1], distinct % space.size, slots)


def runs(clusters: Clusters, rows: Ints, columns: Ints) -> Ints:
    """The two ranges of elements of each tile, (tiles, 4)."""
    return clusters.bounds[np.column_stack([rows, rows + 1, columns, columns + 1])]


def _shared_starts(needed: Ints, unknowns: int) -> Ints:
    """Round the tails' starts up to a few values. Each costs a fit, and sums over the history."""
    low, high = int(needed.min()), int(needed.max())
    cost = 0.5 + 1000 / unknowns + 2e5 / unknowns**2  # of one more, in lags of all tiles
    count = max(1, round(math.sqrt((high - low) / (2 * cost))))
    starts = np.linspace(low, high, count + 1)[1:].round().astype(np.int64)
    return starts[np.searchsorted(starts, needed)]


def make_tiles(
    space: Space, clusters: Clusters, pairs: tuple[Ints, Ints], steps: int, tolerance: float
) -> Tiles:
    """The tiles of the cluster `pairs` that the run reaches."""
    rows, columns = pairs
    nearest, farthest = run_distances(space.ends, runs(clusters, rows, columns))
    first = (nearest + 1e-9).astype(np.int64)
    stop: Ints = np.full(rows.size, steps)
    terms: Floats = np.zeros(rows.size)
    if tolerance > 0:
        stop = np.minimum(_shared_starts(tail_start(farthest, space.cs), space.size), steps)
        terms = expected_terms(stop, tolerance) * (stop < steps)
    entries = clusters.sizes[rows] * clusters.sizes[columns]
    tiles = Tiles(rows, columns, nearest, farthest, first, stop, entries, stop - first + terms)
    return tiles[np.flatnonzero(first < steps)]


def deal(tiles: Tiles, rank: int, size: int) -> Ints:
    """The tiles of one rank, ordered so that equal tails and congruent tiles come together.

    Ranks meet every step, so each gets an equal share of the tiles whose first lag has the same
    burst, not just of the total. That share is one stretch from the near end and one from the far
    end: assembly and history sum then balance at once, and a rank needs few tails.
    """
    level = burst(tiles.first)
    order = np.lexsort((tiles.farthest.round(6), tiles.nearest.round(6), tiles.stop, level))
    work = (tiles.entries * tiles.depth * np.where(tiles.rows == tiles.columns, 0.6, 1))[order]
    owner, load = np.empty(order.size, dtype=np.int64), np.zeros(size)
    for value in np.unique(level):
        group = np.flatnonzero(level[order] == value)
        total = work[group].sum()
        middle = (np.cumsum(work[group]) - work[group] / 2) / total
        due = np.maximum((load.sum() + total) / size - load, 0)  # makes up for earlier rounding
        cuts = np.cumsum(due)[:-1] / due.sum()
        owner[group] = np.searchsorted(cuts, 1 - np.abs(2 * middle - 1))
        if value == 1:  # touching pairs cost far more to assemble than their entries tell
            owner[group] = np.arange(group.size) % size
        load += np.bincount(owner[group], work[group], size)
    mine = order[owner == rank]
    return mine[np.argsort(tiles.stop[mine], kind="stable")]
