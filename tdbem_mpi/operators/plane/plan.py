"""The tiles of two dimensions: parts that follow the fronts, and then a tail."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.blocks import tail_tolerance
from tdbem_mpi.operators.plane.tail import fit_tail
from tdbem_mpi.operators.spaces import Space
from tdbem_mpi.operators.tail import Tail
from tdbem_mpi.operators.tiling import (
    BURSTS,
    LONGEST_BURST,
    Group,
    Tiles,
    make_tiles,
    smooth_stretches,
)

_FRONT_PART = 12  # lags of a part while a front crosses the tile
_GROWTH = 4  # away from the fronts, each part is this much longer than the one before


def find_tail(cs: float, start: int, last: int, steps: int, compression: float) -> Tail | None:
    """The tail from lag `start` on, if the run needs it. `last` is the body's latest start.

    Without compression the lags run to the end, and the static limit serves only `rigid.py`.
    """
    if compression:
        return fit_tail(start, cs, tail_tolerance(compression)) if start < steps else None
    return Tail.static(steps) if last < steps else None


def _shared_starts(needed: Ints, unknowns: int) -> Ints:
    """Round the tails' starts up to a few values. Each costs a fit, and sums over the history."""
    low, high = int(needed.min()), int(needed.max())
    cost = 1 + 6000 / unknowns + 1e6 / unknowns**2  # of one more, in smooth lags of all tiles
    count = max(1, round(math.sqrt((high - low) / (2 * cost))))
    starts = np.linspace(low, high, count + 1)[1:].round().astype(np.int64)
    return starts[np.searchsorted(starts, needed)]


def _part_bounds(first: int, stretches: list[int], steps: int) -> list[int]:
    """The lags at which one tile's parts start, and the end of the last that the run reaches."""
    p_left, s_comes, s_left, stop = stretches
    if s_comes - p_left < _FRONT_PART:
        p_left = s_comes = first
    if stop - s_left < _FRONT_PART:
        s_left = stop
    bounds = {first, stop, *(lag for lag in BURSTS if first < lag < stop)}
    for begin, end in ((first, p_left), (s_comes, s_left)):
        if end > LONGEST_BURST:
            begin = max(begin, LONGEST_BURST)
            count = max(1, round((end - begin) / _FRONT_PART))
            bounds.update(begin + (end - begin) * k // count for k in range(count + 1))
    for begin, end in ((p_left, s_comes), (s_left, stop)):
        length = 16
        while begin + 2 * length < end:
            begin, length = begin + length, _GROWTH * length
            bounds.add(begin)
    ordered = sorted(bounds)
    return ordered[: 1 + sum(lag < steps for lag in ordered[:-1])]


class PlanePlan:
    """A `Plan`."""

    batch = 100_000

    def __init__(self, space: Space) -> None:
        self._space = space

    def tiles(self, ranks: int, rows: Ints | None = None) -> Tiles:
        tiles = make_tiles(self._space, rows)
        return replace(tiles, stop=_shared_starts(tiles.stop, self._space.size))

    def scales(self) -> Floats:
        # The entries of a smooth kernel scale with the elements' measures; where an element is
        # longer than a step, only the part of it on the front counts.
        mesh, clusters = self._space.mesh, self._space.clusters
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
            yield Group(group, tail, [(_part_bounds(*tile, steps), -1) for tile in each])
