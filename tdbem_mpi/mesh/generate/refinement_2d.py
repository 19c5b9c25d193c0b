"""Local refinement: nodes spaced along the true curve by a size that grows away from each zone.

Some nodes are anchors: corners, the ends of sides, the zones' centres, and all that no zone
reaches. Between two anchors the spacing depends on nothing else, so it keeps a mirror symmetry.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate.subdivision import check_count, check_smallest, whole_count
from tdbem_mpi.mesh.outline import Chain, Outline, join

GROWTH = 0.2  # of the size, with the distance from a zone
_SAMPLE = 0.237  # of the local size; no round number, so that rounding decides nothing
_SLIVER = 0.11  # of the local size: a centre that is closer to an anchor gets no node of its own
_CLEAR = 2.9  # local sizes that the rim of a zone must keep from other anchors, to be one


@dataclass(frozen=True)
class Zone:
    at: tuple[float, ...]
    radius: float
    h: float

    @property
    def reach(self) -> float:
        """The radius, rounded up to whole elements."""
        return self.h * float(whole_count(self.radius / self.h)) if self.radius else 0.0

    def size(self, distance: Floats) -> Floats:
        return self.h + GROWTH * np.maximum(distance - self.reach, 0)

    def distances(self, outline: Outline) -> Floats:
        """From the centre to each segment's curve, or a little less."""
        start, end = outline.mesh.points[outline.mesh.elements.T]
        return polygons.norm(polygons.project(np.array(self.at), start, end)[1]) - outline.sag

    def touches(self, outline: Outline) -> Bools:
        """The segments that are too long, and those around the centre."""
        distances = self.distances(outline)
        lengths = outline.mesh.lengths
        around = (distances < 0.93 * lengths) & (distances.min() < self.h / 2)
        return (self.size(distances) < lengths * (1 - 1e-6)) | around


@dataclass(frozen=True, eq=False)
class _Loop:
    """One loop of an outline, or its open line. A place is a length along its true curve."""

    outline: Outline
    segments: Ints
    zones: Sequence[Zone]

    @cached_property
    def nodes(self) -> Floats:
        """The place of each segment's start, and then the whole length."""
        lengths = curves.arc_lengths(self.outline.mesh, self.outline.bends)
        return np.r_[0, np.cumsum(lengths[self.segments])]

    @property
    def length(self) -> float:
        return float(self.nodes[-1])

    @property
    def closed(self) -> bool:
        elements = self.outline.mesh.elements[self.segments]
        return bool(elements[0, 0] == elements[-1, 1])

    @property
    def circular(self) -> bool:
        return bool(self.outline.circular[self.segments[0]])

    def locate(self, places: Floats, nudge: float = 0.0) -> tuple[Ints, Floats]:
        """Segments and fractions. At a node, the sign of `nudge` chooses the segment."""
        if self.closed:
            places = (places + nudge) % self.length - nudge
        index = np.searchsorted(self.nodes[1:-1], places + nudge, side="right")
        return self.segments[index], (places - self.nodes[index]) / np.diff(self.nodes)[index]

    def points(self, places: Floats) -> Floats:
        return curves.on_curve(self.outline.mesh, self.outline.bends, *self.locate(places))

    def headings(self, places: Floats, nudge: float = 0.0) -> Floats:
        return curves.headings(self.outline.mesh, self.outline.bends, *self.locate(places, nudge))

    def sizes(self, places: Floats) -> Floats:
        middles = (self.nodes[:-1] + self.nodes[1:]) / 2
        period = self.closed * self.length
        sizes = np.interp(places, middles, np.diff(self.nodes), period=period or None)
        points = self.points(places)
        for zone in self.zones:
            sizes = np.minimum(sizes, zone.size(polygons.norm(points - zone.at)))
        return np.asarray(sizes)

    def gaps(self, places: Floats, others: Floats) -> Floats:
        """(places, others): the distances along the loop."""
        gaps = np.abs(places[:, None] - others)
        return np.asarray(np.minimum(gaps, np.abs(self.length - gaps)) if self.closed else gaps)

    def foot(self, zone: Zone) -> float | None:
        """The place of a zone's centre if it is on the curve; on a circle, the nearest anyway."""
        corners = self.points(self.nodes[:-1])
        if self.circular:
            first, second, spoke = np.array([*corners[:2], zone.at]) - corners.mean(axis=0)
            if polygons.norm(spoke) < 1e-6 * polygons.norm(first):
                return None
            angle = np.arctan2(polygons.cross(first, spoke), polygons.dot(first, spoke))
            turned = angle * np.sign(polygons.cross(first, second)) / (2 * np.pi)
            return float(turned % 1 * self.length)
        nearest = zone.distances(self.outline)[self.segments].argmin()
        place = self.nodes[nearest : nearest + 2].mean(keepdims=True)
        for _ in range(12):
            heading = self.headings(place)
            away = zone.at - self.points(place)
            place = place + away[:, 0] * np.cos(heading) + away[:, 1] * np.sin(heading)
            place = place % self.length if self.closed else np.clip(place, 0, self.length)
        return float(place[0]) if polygons.norm(away)[0] < zone.h / 2 else None


def _anchors(loop: _Loop, kept: Floats) -> Floats:
    """The `kept` places with the zones' centres, and their rims: so `h` is met exactly."""
    anchors = kept
    rims = []
    for zone in loop.zones:
        foot = loop.foot(zone)
        if foot is None:
            continue
        place = np.array([foot])
        if (loop.gaps(place, anchors) > _SLIVER * loop.sizes(place)).all():
            anchors = np.append(anchors, foot)
        if polygons.norm(loop.points(place) - zone.at)[0] < zone.h / 2:
            rims += [foot - zone.reach, foot + zone.reach]
    places = np.array(rims) % loop.length if loop.closed else np.clip(rims, 0, loop.length)
    crowded = loop.gaps(places, np.r_[anchors, places]) < _CLEAR * loop.sizes(places)[:, None]
    anchors = np.sort(np.r_[anchors, places[crowded.sum(axis=1) == 1]])
    return anchors if anchors.size else np.zeros(1)


def _spaced(loop: _Loop, start: float, end: float, multiple: int, key: str) -> Floats:
    """Places from `start` up to `end`, at equal steps of the integral of 1 / size."""
    cuts = np.array([start, end])
    while True:
        middles = (cuts[:-1] + cuts[1:]) / 2
        shares = np.diff(cuts) / loop.sizes(middles)
        check_count(np.minimum(shares, 1).sum(), key)
        coarse = (shares > _SAMPLE) & (np.diff(cuts) > 1e-12 * loop.length)
        if not coarse.any():
            break
        cuts = np.sort(np.r_[cuts, middles[coarse]])
    totals = np.r_[0, np.cumsum(shares)]
    check_count(totals[-1], key)
    count = multiple * int(whole_count(totals[-1] / multiple))
    return np.asarray(np.interp(totals[-1] * np.arange(count) / count, totals, cuts))


def _places(loop: _Loop, touched: Bools, fixed: Bools, key: str) -> Floats:
    """The new nodes of a loop, and then its end. The masks are over the loop's segments."""
    if not touched.any():
        return loop.nodes
    touched = touched | loop.circular  # a circle has no place of its own for a node
    kept = loop.nodes[:-1][fixed | ~touched | ~np.roll(touched, 1)]
    anchors = _anchors(loop, kept if loop.closed else np.union1d(kept, [0, loop.length]))
    multiple = 4 if len(anchors) == 1 else 1  # as on a plain disk
    if loop.closed:
        anchors = np.append(anchors, anchors[0] + loop.length)
    middles = loop.locate((anchors[:-1] + anchors[1:]) / 2)[0] - loop.segments[0]
    parts = [
        _spaced(loop, start, end, multiple, key) if changed else [start]
        for (start, end), changed in zip(pairwise(anchors), touched[middles], strict=True)
    ]
    return np.concatenate([*parts, anchors[-1:]])


def refined(outline: Outline, corners: Bools, zones: Sequence[Zone], key: str) -> Outline:
    """An outline whose segments are elements, with smaller ones in and around the `zones`.

    The segments that `corners` marks keep their start.
    """
    mesh = outline.mesh
    before = polygons.successors(outline.mesh)[0]
    members = {name: np.isin(np.arange(len(before)), side) for name, side in mesh.sides.items()}
    fixed = corners | np.any([member != member[before] for member in members.values()], axis=0)
    touching = [zone.touches(outline) for zone in zones]
    ends = np.flatnonzero(mesh.elements[:, 1] < mesh.elements[:, 0])[:-1] + 1
    chains = []
    directions = []
    parents = []
    for segments in np.split(np.arange(len(before)), ends):
        near = [zone for zone, touch in zip(zones, touching, strict=True) if touch[segments].any()]
        loop = _Loop(outline, segments, near)
        places = _places(loop, np.any(touching, axis=0)[segments], fixed[segments], key)
        parent = loop.locate((places[:-1] + places[1:]) / 2)[0]
        sides = {name: member[parent] for name, member in members.items()}
        chains.append(Chain(loop.points(places[: len(places) - loop.closed]), sides, loop.closed))
        nudge = 1e-3 * np.diff(places).min()
        directions.append([loop.headings(places[:-1], nudge), loop.headings(places[1:], -nudge)])
        parents.append(parent)
    fine = join(chains, mesh.bounded)
    parent = np.concatenate(parents)
    check_count(len(parent), key)
    check_smallest(fine, key)
    return curves.outline_of_parts(outline, fine, parent, np.hstack(directions))
