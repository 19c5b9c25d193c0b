"""The size of triangles around zones of refinement, and rings of nodes that have that size."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.meshing import MAX_ELEMENTS, whole_count
from tdbem_mpi.geometry.refinement import Zone
from tdbem_mpi.runtime.messages import BadKeyError

GROWTH = 0.47  # of the size, with the distance from a zone: a ring then has 12 nodes
ROW = 0.9  # the distance between two rows of nodes, in sizes
SAME_NODE = 0.31  # in sizes: places that are closer get one node
OWN_REGION = 1.07  # a zone's rings go on while its size is below this times that of the others
_MOST_RINGS = 1000


@dataclass(frozen=True)
class Sizing:
    h: float  # away from the zones
    zones: Sequence[Zone]
    key: str  # for messages

    def at(self, points: Floats) -> Floats:
        """The edge of the triangles around `points` (count, 3)."""
        sizes = np.full(len(points), self.h)
        for zone in self.zones:
            beyond = np.maximum(np.linalg.norm(points - zone.at, axis=1) - zone.radius, 0)
            sizes = np.minimum(sizes, zone.h + GROWTH * beyond)
        return sizes

    def centres(self, foot_of: Callable[[Floats], Floats]) -> Iterator[tuple[Floats, "Sizing"]]:
        """The zones' feet on some surface, the finest first, each with all that share it."""
        feet = [(foot_of(np.array(zone.at)), zone) for zone in self.zones]
        feet.sort(key=lambda pair: replace(self, zones=[pair[1]]).at(pair[0][None])[0])
        while feet:
            foot, first = feet[0]
            shared = [zone for at, zone in feet if math.dist(at, foot) < SAME_NODE * first.h]
            feet = [pair for pair in feet if pair[1] not in shared]
            yield foot, replace(self, zones=shared)

    def along(self, start: Floats, end: Floats) -> Floats:
        """Fractions of a straight line from 0 to below 1, at equal steps of the integral of
        1 / size.
        """
        cuts, length = np.array([0.0, 1.0]), math.dist(start, end)
        while True:
            middles = (cuts[:-1] + cuts[1:]) / 2
            shares = length * np.diff(cuts) / self.at(start + middles[:, None] * (end - start))
            if shares.size > MAX_ELEMENTS:
                raise self.too_fine()
            if shares.max() < 0.237:
                break
            cuts = np.sort(np.r_[cuts, middles[shares >= 0.237]])
        totals = np.r_[0, np.cumsum(shares)]
        count = int(whole_count(totals[-1] - 0.23))
        return np.asarray(np.interp(totals[-1] * np.arange(count) / count, totals, cuts))

    def too_fine(self) -> BadKeyError:
        return BadKeyError(
            self.key,
            f"this gives too many elements; the limit is {MAX_ELEMENTS:,}. Raise its h or lower "
            "its radius, and check the units.",
        )


class Rings(NamedTuple):
    """Nodes around a centre, which is not among them."""

    distances: Floats
    angles: Floats


def row_distances(size_at: Callable[[float], float], end: float, sizing: Sizing) -> Floats:
    """From 0 to the first beyond `end`."""
    rows = [0.0]
    while rows[-1] <= end:
        step = ROW * size_at(rows[-1])
        rows.append(rows[-1] + ROW * size_at(rows[-1] + step / 2))
        if len(rows) > _MOST_RINGS:
            raise sizing.too_fine()
    return np.array(rows)


def ending_at(rows: Floats, end: float, kept: int = 0) -> Floats:
    """The rows, with those after the first `kept` ones spread so that the last is at `end`."""
    index = np.arange(rows.size, dtype=float)
    last = float(np.interp(end, rows, index))
    count = max(round(last), 1)
    kept = kept if kept < count - 3 else 0
    return np.interp(np.interp(index[: count + 1], [0, kept, count], [0, kept, last]), index, rows)


def rings(distances: Floats, girths: Floats) -> Rings:
    """With the symmetry of a hexagon. `girths` are the rings' lengths, in sizes.

    On a mirror, a ring has a node or the middle of an edge. Two middles in a row would make a
    trapezium, whose diagonal breaks the symmetry.
    """
    angles, before, count = [], (False, False), 1
    for girth in girths:
        wanted = max(1, round(girth / 6))
        count = wanted + (all(before) and wanted % 2) * (1 if count > wanted else -1) or 2
        choices = [(shifted, shifted != (count % 2 == 1)) for shifted in (False, True)]
        allowed = [c for c in choices if not np.logical_and(c, before).any()]
        before = allowed[int(np.not_equal(allowed, before).sum(axis=1).argmax())]
        angles.append(np.pi / 3 * (np.arange(6 * count) + before[0] / 2) / count)
    counts = [ring.size for ring in angles]
    return Rings(np.repeat(distances, counts), np.concatenate([np.zeros(0), *angles]))
