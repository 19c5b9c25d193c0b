"""Local refinement in 2D: nodes on the true curve, with a spacing that grows away from zones.

Some nodes are *anchors*, which are placed first: corners, the ends of sides, the centres of the
zones, and all nodes that no zone reaches. The spacing between two anchors depends on nothing else,
so a mirror symmetry of the geometry carries over to the mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate.subdivision import check_count, check_smallest, element_count
from tdbem_mpi.mesh.outline import Chain, Outline, join_chains
from tdbem_mpi.mesh.proximity import project_on_segments

# These values were chosen by trial.
_GROWTH = 0.2  # the increase of the element size per unit of distance from a zone
# In units of the local element size:
SAMPLE_SPACING = off_round(0.25, -0.013)  # the longest step of the integral of 1 / size
_MIN_CENTRE_DISTANCE = off_round(0.1, 0.01)  # a zone's centre closer to an anchor gets no node
_MIN_RIM_DISTANCE = off_round(3, -0.1)  # a zone's rim closer to another anchor is no anchor
# In units of a segment's length: a segment this close to a zone's centre is respaced.
_CENTRE_REACH = off_round(0.9, 0.03)
_PROJECTION_ITERATIONS = 12  # to find the point of a curve that is closest to a zone's centre


@dataclass(frozen=True)
class Zone:
    """A refinement zone: elements have the size `h` within `radius` of the point `at`."""

    at: tuple[float, ...]
    radius: float
    h: float

    @property
    def reach(self) -> float:
        """The radius, rounded up to an integer number of elements."""
        return self.h * float(element_count(self.radius / self.h)) if self.radius else 0.0

    def size(self, distance: Floats) -> Floats:
        """Return the 2D element size that the zone asks for at a `distance` from its centre."""
        return self.h + _GROWTH * np.maximum(distance - self.reach, 0)

    def distances(self, outline: Outline) -> Floats:
        """Return a lower bound on the distance from the centre to each segment's true curve."""
        start, end = outline.mesh.points[outline.mesh.elements.T]
        return polygons.norm(project_on_segments(np.array(self.at), start, end)[1]) - outline.sag

    def touches(self, outline: Outline) -> Bools:
        """Return the mask of the segments to remesh: too long for the zone, or near its centre."""
        distances = self.distances(outline)
        lengths = outline.mesh.lengths
        around = (distances < _CENTRE_REACH * lengths) & (distances.min() < self.h / 2)
        return (self.size(distances) < lengths * (1 - 1e-6)) | around


@dataclass(frozen=True, eq=False)
class _Loop:
    """One loop of an outline, or its open line, with the refinement zones that affect it.

    A *position* is an arc length along the true curve, from the start of the first segment.
    """

    outline: Outline
    segments: Ints
    zones: Sequence[Zone]

    @cached_property
    def nodes(self) -> Floats:
        """(segments + 1,): the position of each segment's start, and then the total length."""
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
        """Whether the loop is an exact circle."""
        return bool(self.outline.circular[self.segments[0]])

    def locate(self, positions: Floats, nudge: float = 0.0) -> tuple[Ints, Floats]:
        """Return the segment of each position, and the fraction along it.

        A position is an arc length along the loop. At a node, a small positive `nudge` chooses the
        next segment, and a negative one the previous segment.
        """
        if self.closed:
            positions = (positions + nudge) % self.length - nudge
        index = np.searchsorted(self.nodes[1:-1], positions + nudge, side="right")
        return self.segments[index], (positions - self.nodes[index]) / np.diff(self.nodes)[index]

    def points(self, positions: Floats) -> Floats:
        """Return the coordinates (count, 2) of the true curve at the arc lengths `positions`."""
        return curves.on_curve(self.outline.mesh, self.outline.bends, *self.locate(positions))

    def headings(self, positions: Floats, nudge: float = 0.0) -> Floats:
        """Return the angle, in radians, of the true curve's tangent at the arc lengths `positions`.

        At a node, the sign of `nudge` chooses the segment, as in `locate`.
        """
        segments, fractions = self.locate(positions, nudge)
        return curves.headings(self.outline.mesh, self.outline.bends, segments, fractions)

    def sizes(self, positions: Floats) -> Floats:
        """Return the wanted element size at the arc lengths `positions`.

        That is the present size, or a zone's if that is smaller.
        """
        middles = (self.nodes[:-1] + self.nodes[1:]) / 2
        period = self.length if self.closed else None
        sizes = np.interp(positions, middles, np.diff(self.nodes), period=period)
        points = self.points(positions)
        for zone in self.zones:
            sizes = np.minimum(sizes, zone.size(polygons.norm(points - zone.at)))
        return np.asarray(sizes)

    def separations(self, positions: Floats, others: Floats) -> Floats:
        """Return the shortest distances (positions, others) along the loop between arc lengths."""
        direct = np.abs(positions[:, None] - others)
        if self.closed:
            return np.asarray(np.minimum(direct, np.abs(self.length - direct)))
        return np.asarray(direct)

    def centre_position(self, zone: Zone) -> float | None:
        """Return the arc length at a zone's centre, or None if the centre is not on the curve.

        On a circle it is that of the closest point, unless the zone is centred on the circle's
        centre.
        """
        corners = self.points(self.nodes[:-1])
        if self.circular:
            first, second, spoke = np.array([*corners[:2], zone.at]) - corners.mean(axis=0)
            if polygons.norm(spoke) < 1e-6 * polygons.norm(first):
                return None
            angle = np.arctan2(polygons.cross(first, spoke), polygons.dot(first, spoke))
            revolutions = angle * np.sign(polygons.cross(first, second)) / (2 * np.pi)
            return float(revolutions % 1 * self.length)
        nearest = zone.distances(self.outline)[self.segments].argmin()
        position = self.nodes[nearest : nearest + 2].mean(keepdims=True)
        for _ in range(_PROJECTION_ITERATIONS):
            heading = self.headings(position)
            offset = zone.at - self.points(position)
            position = position + offset[:, 0] * np.cos(heading) + offset[:, 1] * np.sin(heading)
            position = position % self.length if self.closed else np.clip(position, 0, self.length)
        return float(position[0]) if polygons.norm(offset)[0] < zone.h / 2 else None


def _anchors(loop: _Loop, fixed_positions: Floats) -> Floats:
    """Return the sorted arc lengths of the anchors: the nodes that are placed before all others.

    They are the `fixed_positions`, and the centre and both ends of each zone on the curve. Anchors
    at its ends give a zone elements of exactly its size `h`.
    """
    anchors = fixed_positions
    rims = []
    for zone in loop.zones:
        centre = loop.centre_position(zone)
        if centre is None:
            continue
        position = np.array([centre])
        least_distance = _MIN_CENTRE_DISTANCE * loop.sizes(position)
        if (loop.separations(position, anchors) > least_distance).all():
            anchors = np.append(anchors, centre)
        if polygons.norm(loop.points(position) - zone.at)[0] < zone.h / 2:
            rims += [centre - zone.reach, centre + zone.reach]
    positions = np.array(rims) % loop.length if loop.closed else np.clip(rims, 0, loop.length)
    distances = loop.separations(positions, np.r_[anchors, positions])
    crowded = distances < _MIN_RIM_DISTANCE * loop.sizes(positions)[:, None]  # each by itself too
    anchors = np.sort(np.r_[anchors, positions[crowded.sum(axis=1) == 1]])
    return anchors if anchors.size else np.zeros(1)


def _spaced_nodes(loop: _Loop, start: float, end: float, multiple: int, key: str) -> Floats:
    """Return the arc lengths of new nodes from `start` up to, but not including, `end`.

    They lie at equal steps of the integral of 1 / (element size), and their number is a multiple of
    `multiple`. `key` is the case's key that an error names.
    """
    cuts = np.array([start, end])
    while True:
        middles = (cuts[:-1] + cuts[1:]) / 2
        element_counts = np.diff(cuts) / loop.sizes(middles)
        check_count(np.minimum(element_counts, 1).sum(), key)
        coarse = (element_counts > SAMPLE_SPACING) & (np.diff(cuts) > 1e-12 * loop.length)
        if not coarse.any():
            break
        cuts = np.sort(np.r_[cuts, middles[coarse]])
    totals = np.r_[0, np.cumsum(element_counts)]
    check_count(totals[-1], key)
    count = multiple * int(element_count(totals[-1] / multiple))
    return np.asarray(np.interp(totals[-1] * np.arange(count) / count, totals, cuts))


def _new_nodes(loop: _Loop, affected: Bools, fixed: Bools, key: str) -> Floats:
    """Return the arc lengths of a loop's nodes after refinement, followed by that of its end.

    `affected` marks the segments that a zone changes, and `fixed` those whose start must stay a
    node.
    """
    if not affected.any():
        return loop.nodes
    affected = affected | loop.circular  # no node of a circle needs to stay where it is
    fixed_positions = loop.nodes[:-1][fixed | ~affected | ~np.roll(affected, 1)]
    if not loop.closed:
        fixed_positions = np.union1d(fixed_positions, [0, loop.length])
    anchors = _anchors(loop, fixed_positions)
    multiple = 4 if len(anchors) == 1 else 1  # as on an unrefined disk
    if loop.closed:
        anchors = np.append(anchors, anchors[0] + loop.length)
    middles = loop.locate((anchors[:-1] + anchors[1:]) / 2)[0] - loop.segments[0]
    parts = [
        _spaced_nodes(loop, start, end, multiple, key) if changed else [start]
        for (start, end), changed in zip(pairwise(anchors), affected[middles], strict=True)
    ]
    return np.concatenate([*parts, anchors[-1:]])


def refined(outline: Outline, corners: Bools, zones: Sequence[Zone], key: str) -> Outline:
    """Refine an outline, whose segments are its elements, in and around the `zones`.

    The start of each segment that `corners` marks stays a node. `key` is for messages.
    """
    mesh = outline.mesh
    before = outline.mesh.neighbours[:, 0]
    members = {name: np.isin(np.arange(len(before)), side) for name, side in mesh.sides.items()}
    fixed = corners | np.any([member != member[before] for member in members.values()], axis=0)
    affects = [zone.touches(outline) for zone in zones]
    loop_starts = np.flatnonzero(mesh.elements[:, 1] < mesh.elements[:, 0])[:-1] + 1
    chains = []
    directions = []
    parents = []
    for segments in np.split(np.arange(len(before)), loop_starts):
        near = [zone for zone, touch in zip(zones, affects, strict=True) if touch[segments].any()]
        loop = _Loop(outline, segments, near)
        positions = _new_nodes(loop, np.any(affects, axis=0)[segments], fixed[segments], key)
        parent = loop.locate((positions[:-1] + positions[1:]) / 2)[0]
        sides = {name: member[parent] for name, member in members.items()}
        points = loop.points(positions[:-1] if loop.closed else positions)
        chains.append(Chain(points, sides, loop.closed))
        nudge = 1e-3 * np.diff(positions).min()
        at_starts = loop.headings(positions[:-1], nudge)
        at_ends = loop.headings(positions[1:], -nudge)
        directions.append([at_starts, at_ends])
        parents.append(parent)
    fine = join_chains(chains, mesh.bounded)
    parent = np.concatenate(parents)
    check_count(len(parent), key)
    check_smallest(fine, key)
    return curves.outline_of_parts(outline, fine, parent, np.hstack(directions))
