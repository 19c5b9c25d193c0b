"""Questions about points and segments in the plane. Tolerances follow the size of the figure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh

_BLOCK = 500_000  # pairs at a time, to bound the memory
_SKEW = np.array([np.cos(1.0), np.sin(1.0)])  # a direction that sides are unlikely to be square to


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1], dtype=float)


def norm(a: Floats) -> Floats:
    return np.hypot(a[..., 0], a[..., 1])


def size(points: Floats) -> float:
    """The diagonal of their box, in any dimension."""
    return float(np.hypot.reduce(np.ptp(points, axis=0)))


def tolerance(points: Floats) -> float:
    """The distance below which two places are one: above rounding, also far from the origin."""
    return 1e-8 * size(points) + 4e-15 * float(np.abs(points).max())


def project(points: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """The fraction along a segment that is nearest to a point, and the vector from there."""
    along = end - start
    offset = points - start
    fraction = np.minimum(np.maximum(dot(offset, along) / dot(along, along), 0.0), 1.0)
    return fraction, offset - fraction[..., None] * along


def successors(mesh: Mesh) -> tuple[Ints, Ints]:
    """The element before and after each one. At the end of a line, the element itself."""
    return mesh.neighbours[:, 0], mesh.neighbours[:, 1]


class Nearest(NamedTuple):
    element: Ints
    fraction: Floats
    depth: Floats  # the distance from the boundary: positive inside the body, negative outside


def nearest(mesh: Mesh, points: Floats) -> Nearest:
    start, end = mesh.points[mesh.elements.T]
    rows = max(1, _BLOCK // len(start))
    element = np.concatenate(
        [
            norm(project(points[i : i + rows, None], start, end)[1]).argmin(axis=1)
            for i in range(0, len(points), rows)
        ]
    )
    fraction, away = project(points, start[element], end[element])
    # At a node the sum of both normals tells the sides apart, however sharp the corner is.
    before, after = successors(Mesh(mesh.points, mesh.welded, {}) if mesh.mouths.size else mesh)
    other = np.where(fraction < 1e-9, before[element], element)
    other = np.where(fraction > 1 - 1e-9, after[element], other)
    outward = dot(away, mesh.normals[element] + mesh.normals[other]) > 0
    return Nearest(element, fraction, np.where(outward, -1.0, 1.0) * norm(away))


def winding(start: Floats, end: Floats, point: Floats) -> float:
    """How often segments that form closed loops run anticlockwise around a point."""
    start = start - point
    end = end - point
    return float(np.arctan2(cross(start, end), dot(start, end)).sum() / (2 * np.pi))


def encloses(loop: Floats, point: Floats) -> bool:
    return abs(winding(loop, np.roll(loop, -1, axis=0), point)) > 0.5


def _sweep(start: Floats, end: Floats, slack: float, direction: Floats) -> tuple[Ints, Ints]:
    """The segments in order along a direction, and a running count of the later ones they reach."""
    low, high = np.sort([dot(start, direction), dot(end, direction)], axis=0)
    order = np.argsort(low)
    counts = np.searchsorted(low[order], high[order] + slack, "right") - np.arange(len(low)) - 1
    return order, np.cumsum(counts)


def close_pairs(start: Floats, end: Floats, slack: float) -> Iterator[tuple[Ints, Ints]]:
    """Blocks of pairs of segments, among which are all pairs closer than `slack`."""
    order, totals = _sweep(start, end, slack, _SKEW)
    if totals[-1] > _BLOCK:  # a long side may be square to it all the same
        across = _sweep(start, end, slack, _SKEW[::-1] * [-1, 1])
        order, totals = min((order, totals), across, key=lambda sweep: sweep[1][-1])
    for first in range(0, int(totals[-1]), _BLOCK):
        pair = np.arange(first, min(first + _BLOCK, totals[-1]))
        row = np.searchsorted(totals, pair, "right")
        yield order[row], order[row + totals[row] - pair]


def crossing(a: Floats, b: Floats, c: Floats, d: Floats, slack: float) -> Floats | None:
    """A point where a segment a-b passes through its partner c-d by more than `slack`."""
    ha, hb = cross(d - c, np.array([a - c, b - c])) / norm(d - c)
    hc, hd = cross(b - a, np.array([c - a, d - a])) / norm(b - a)
    clear = np.abs([ha, hb, hc, hd]).min(axis=0) > slack
    for i in np.flatnonzero((ha * hb < 0) & (hc * hd < 0) & clear):
        return a[i] + (b[i] - a[i]) * ha[i] / (ha[i] - hb[i])
    return None


def self_contact(points: Floats, elements: Ints, slack: float) -> Floats | None:
    """A point where elements cross, or touch other than at a node that they share."""
    start, end = points[elements.T]
    for i, j in close_pairs(start, end, slack):
        nodes = np.concatenate([elements[i], elements[j]]).T
        other = np.concatenate([j, i])
        near = norm(project(points[nodes], start[other], end[other])[1]) <= slack
        near &= (nodes != elements[other, 0]) & (nodes != elements[other, 1])
        if near.any():
            return points[nodes[near][0]]
        through = crossing(start[i], end[i], start[j], end[j], slack)
        if through is not None:
            return through
    return None
