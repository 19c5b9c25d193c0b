"""`Outline`: a boundary before it is divided into elements, and the true curve that it stands for.

In 2D an outline consists of checked and oriented loops of straight segments. Over each segment the
true curve is given by two *bends*: the angles between the segment and the curve at its start and
at its end, positive where the body is convex. Equal bends give a circular arc, and unequal ones a
blend of two arcs. The *sag* of a segment is its largest distance from that curve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import (
    bounding_diagonal,
    coincidence_tolerance,
    encloses,
)
from tdbem_mpi.runtime.messages import BadKeyError, format_point

WHOLE_BOUNDARY = "boundary"  # names all of a body's boundary, unless a side has this name
MAX_LOOPS = 1000  # finding which loops lie within which takes quadratic time

# These limits tell the corners of a polygon from the facets of a curve. They were chosen by trial.
_CORNER_DEGREES = off_round(40, 1)  # a node that turns by more is a corner
_CORNER_RATIO = off_round(
    2, 0.2
)  # and so is one that turns this many times as much as its neighbours
_REENTRANT_DEGREES = off_round(15, -1)  # a re-entrant corner that turns by less is not graded
_STRAIGHT_RATIO = off_round(
    3, 0.1
)  # a segment this many times as long as both neighbours is straight
_NEGLIGIBLE_ANGLE = 1e-6  # radians: what the rounding of coordinates leaves on a straight side


@dataclass(frozen=True, eq=False)
class Chain:
    """A polyline with named sides. Segment i starts at point i. The polyline may be closed."""

    points: Floats
    sides: Mapping[str, Bools]  # for each name, the mask of the segments that have it
    closed: bool = True

    def reversed(self) -> "Chain":
        """Return this closed chain run in the other direction, from the same first point."""
        sides = {name: member[::-1] for name, member in self.sides.items()}
        return Chain(np.roll(self.points[::-1], 1, axis=0), sides)


@dataclass(frozen=True, eq=False)
class Outline:
    """A boundary of segments (2D) or triangles (3D), with what is known of its true shape."""

    mesh: Mesh
    sag: Floats  # (segments,): a bound on the distance from each segment to the true curve
    bends: Floats  # (segments, 2): the angles between each segment and the true curve, at its ends
    circular: Bools  # (segments,): whether each is a chord of a disk or of a circular hole
    numbers: Mapping[str, str] = field(default_factory=dict)  # sides by Gmsh number or long name
    ignored: Mapping[str, str] = field(default_factory=dict)  # why each other group is not a side


def straight_outline(mesh: Mesh) -> Outline:
    """Return the outline whose true shape is the mesh itself, so that no element is curved."""
    count = len(mesh.elements)
    return Outline(mesh, np.zeros(count), np.zeros((count, 2)), np.zeros(count, dtype=bool))


def join_chains(chains: Sequence[Chain], bounded: bool) -> Mesh:
    """Return one mesh of all the polylines. If none names a side, it is all `WHOLE_BOUNDARY`."""
    elements: list[Ints] = []
    sides: dict[str, list[Ints]] = {}
    first = 0  # only a lone chain is open, so this counts both nodes and elements
    for chain in chains:
        count = len(chain.points)
        start = np.arange(count if chain.closed else count - 1)
        elements.append(first + np.column_stack([start, (start + 1) % count]))
        for name, member in chain.sides.items():
            if member.any():
                sides.setdefault(name, []).append(first + start[member])
        first += count
    joined = np.concatenate(elements)
    named = {name: np.concatenate(parts) for name, parts in sides.items()}
    points = np.concatenate([chain.points for chain in chains])
    return Mesh(points, joined, named or {WHOLE_BOUNDARY: np.arange(len(joined))}, bounded)


def check_resolution(points: Floats, key: str) -> None:
    """Refuse points whose extent is too small compared with their distance from the origin."""
    extent = bounding_diagonal(points)
    if extent < 1e-30 or np.abs(points).max() > 1e9 * extent:
        raise BadKeyError(
            key,
            f"its size, {extent:g}, is lost in the rounding of its coordinates. "
            "Check them, or move the body toward the origin.",
        )


def check_points(mesh: Mesh, key: str) -> None:
    """Refuse a mesh of segments, in any dimension, in which a segment has no length."""
    check_resolution(mesh.points, key)
    if mesh.diameters.min() <= coincidence_tolerance(mesh.points):
        point = mesh.points[mesh.elements[mesh.diameters.argmin(), 0]]
        raise BadKeyError(
            key, f"the point {format_point(point)} is repeated. Remove one of the two."
        )


def open_polyline(points: Floats, key: str) -> Mesh:
    """Return the mesh, without named sides, of the open polyline through `points` (count, 2)."""
    if len(points) < 2:
        raise BadKeyError(key, f"found {len(points)}. Give at least 2.")
    mesh = replace(join_chains([Chain(points, {}, closed=False)], bounded=False), sides={})
    check_points(mesh, key)
    return mesh


def _check_simple(mesh: Mesh, key: str) -> None:
    """Refuse segments that have no length, or that cross or touch one another."""
    check_points(mesh, key)
    touch = polygons.self_intersection(
        mesh.points, mesh.elements, coincidence_tolerance(mesh.points)
    )
    if touch is not None:
        raise BadKeyError(
            key,
            f"the boundary crosses or touches itself at {format_point(touch)}. "
            "Put its points in order of travel, and keep its loops apart.",
        )


def _nesting_depths(loops: Sequence[Chain]) -> list[int]:
    """Return, for each loop, the number of other loops that enclose it."""
    firsts = np.array([loop.points[0] for loop in loops])
    depths = [0] * len(loops)
    for i, loop in enumerate(loops):
        boxed = (firsts >= loop.points.min(axis=0)) & (firsts <= loop.points.max(axis=0))
        for j in np.flatnonzero(boxed.all(axis=1)):
            if i != j and encloses(loop.points, firsts[j]):
                depths[j] += 1
    return depths


def _orient(loops: Sequence[Chain], exterior: bool, key: str) -> list[Chain]:
    """Return the outer loop first and anticlockwise, then the holes, clockwise.

    If `exterior`, the body is the infinite domain around the loops, and all of them are clockwise.
    """
    depths = _nesting_depths(loops)
    oriented: list[Chain] = []
    for i in sorted(range(len(loops)), key=depths.__getitem__):
        outer = not exterior and not oriented
        if not outer and depths[i] != (0 if exterior else 1):
            found = "inside a hole or cavity" if depths[i] else "outside the rest of the body"
            raise BadKeyError(
                key,
                f"the loop through {format_point(loops[i].points[0])} lies {found}. A body is one "
                "piece: give each piece its own [bodies.NAME], with its own points or cells, or a "
                "physical surface of a mesh file as its region. For cavities, set "
                'domain = "exterior".',
            )
        arms = loops[i].points - loops[i].points[0]
        anticlockwise = polygons.cross(arms[:-1], arms[1:]).sum() > 0
        oriented.append(loops[i] if anticlockwise == outer else loops[i].reversed())
    return oriented


def boundary_mesh(chains: Sequence[Chain], exterior: bool, key: str) -> Mesh:
    """Return the checked mesh of one open polyline or of closed loops, with the body on its left.

    If `exterior`, the body is the infinite domain around the loops. Errors name the case `key`.
    """
    if len(chains) > MAX_LOOPS:
        raise BadKeyError(key, f"it has more than {MAX_LOOPS} loops. Leave out the small holes.")
    mesh = join_chains(chains, bounded=False)
    _check_simple(mesh, key)
    return join_chains(_orient(chains, exterior, key), not exterior) if chains[0].closed else mesh


def turning_angles(mesh: Mesh) -> Floats:
    """Return the angle by which a 2D boundary turns at the start of each element.

    It is in radians, and negative at a re-entrant corner.
    """
    arriving = mesh.tangents[mesh.neighbours[:, 0]]
    return np.arctan2(
        polygons.cross(arriving, mesh.tangents), polygons.dot(arriving, mesh.tangents)
    )


def estimate_sag(mesh: Mesh) -> Floats:
    """Estimate a bound on each segment's sag, its largest distance from the true curve.

    The estimate uses the turning angles at the segment's two ends: an arc that turns by a small
    angle lies length * angle / 8 from its chord. The margin of 1.25, and the 55 degrees beyond
    which a node is a corner, were chosen by trial.
    """
    first = turning_angles(mesh)
    ends = np.array([first, first[mesh.neighbours[:, 1]]])
    smaller, larger = np.sort(np.abs(ends), axis=0)
    gentle = np.radians(55)
    between_bends = np.minimum(larger, 2 * smaller) * (ends[0] * ends[1] > 0)
    angle = np.where(larger < gentle, between_bends, smaller * (smaller < gentle))
    return 1.25 * mesh.lengths * angle / 8


def reentrant_corners(outline: Outline) -> Bools:
    """Return the mask of segments that start at a re-entrant corner, not at a facet of a curve."""
    angle = -np.degrees(turning_angles(outline.mesh))
    beside = angle[outline.mesh.neighbours.T]
    similar = (beside > angle / _CORNER_RATIO) & (beside < _CORNER_DEGREES)
    faceted = (angle < _CORNER_DEGREES) & similar.any(axis=0)
    return (angle > _REENTRANT_DEGREES) & ~faceted & ~outline.circular


def _on_arc(bend: Floats, fraction: Floats) -> Floats:
    """Return points (count, 2) at a `fraction` of the length of circular arcs.

    `bend` is the angle between each arc and its chord, at either end. The coordinates are along
    the chord and outward from it, in chord lengths.
    """
    distance = fraction * np.sinc(bend * fraction / np.pi) / np.sinc(bend / np.pi)
    angle = bend * (1 - fraction)
    return distance[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def on_curve(mesh: Mesh, bends: Floats, segments: Ints, fractions: Floats) -> Floats:
    """Return the points (count, 2) at given `fractions` along the true curves of `segments`.

    `bends` (all segments, 2) are the angles between each segment and its curve, at its two ends.
    """
    start, end = mesh.points[mesh.elements[segments].T]
    first = _on_arc(bends[segments, 0], fractions)
    second = _on_arc(bends[segments, 1], fractions)
    along, outward = (first + fractions[:, None] * (second - first)).T
    chord = end - start
    return start + along[:, None] * chord + outward[:, None] * chord[:, ::-1] * [1, -1]


def headings(mesh: Mesh, bends: Floats, segments: Ints, fractions: Floats) -> Floats:
    """Return the true curve's angle from the x axis at given `fractions` along `segments`.

    `bends` (all segments, 2) are the angles between each segment and its curve, at its two ends.
    """
    first, second = bends[segments].T
    delta = 1e-5

    def local(at: Floats) -> Floats:
        return (1 - at[:, None]) * _on_arc(first, at) + at[:, None] * _on_arc(second, at)

    along, outward = (local(fractions + delta) - local(fractions - delta)).T
    relative = np.where(first == second, first * (2 * fractions - 1), -np.arctan2(outward, along))
    return np.asarray(np.arctan2(*mesh.tangents[segments].T[::-1]) + relative)


def arc_lengths(mesh: Mesh, bends: Floats) -> Floats:
    """Return the length of the curve over each segment, whose ends it meets at angles `bends`."""
    return np.asarray(mesh.lengths / np.sinc(bends.mean(axis=1) / np.pi))


def sag_of(mesh: Mesh, bends: Floats) -> Floats:
    """Return each segment's largest distance from the curve that meets it at the angles `bends`."""
    return np.asarray(mesh.lengths / 2 * np.tan(np.abs(bends).max(axis=1) / 2))


def outline_of_parts(coarse: Outline, parts: Mesh, parent: Ints, directions: Floats) -> Outline:
    """Return the outline of the mesh `parts`, a refinement of `coarse` along its true curve.

    `parent` is the coarse segment of each fine one. `directions` (2, fine segments) are the curve's
    angles from the x axis at the start and at the end of each fine segment.
    """
    angles = directions - np.arctan2(*parts.tangents.T[::-1])
    bends = ((angles + np.pi) % (2 * np.pi) - np.pi).T * [-1, 1]
    bends[np.abs(bends) < _NEGLIGIBLE_ANGLE] = 0
    sag = np.where(coarse.bends[parent].any(axis=1), sag_of(parts, bends), coarse.sag[parent])
    return replace(coarse, mesh=parts, sag=sag, bends=bends, circular=coarse.circular[parent])


def estimate_bends(mesh: Mesh) -> tuple[Floats, Bools]:
    """Fit a smooth curve through the nodes of closed loops, keeping their corners.

    Return the angles (segments, 2) between each segment and the curve at the segment's two ends,
    and the mask of the segments that start at a corner. Circles, straight sides and the fillets
    between them are found exactly.
    """
    before, after = mesh.neighbours.T
    lengths = mesh.lengths
    turn = turning_angles(mesh)
    turn[np.abs(turn) < _NEGLIGIBLE_ANGLE] = 0
    gentle = np.where(np.abs(turn) < np.radians(_CORNER_DEGREES), np.abs(turn), 0.0)
    corner = np.abs(turn) > np.minimum(
        np.radians(_CORNER_DEGREES), _CORNER_RATIO * np.maximum(gentle[before], gentle[after])
    )
    start, end = mesh.points[mesh.elements.T]
    spans = np.where(corner, np.inf, polygons.norm(end - start[before]))
    at_start = 2 * np.sin(turn) / spans  # curvatures
    at_end = at_start[after]
    bent = np.where(corner | corner[after], at_start + at_end != 0, at_start * at_end > 0)
    bent &= lengths < _STRAIGHT_RATIO * np.maximum(lengths[before], lengths[after])
    bent &= bent[before] | bent[after]  # a lone curved segment is really a straight chamfer
    # Where a curve ends, the node's own curvature is not the curve's.
    ends = np.abs([at_start, at_end])
    inner = np.where([bent[before] & ~corner, bent[after] & ~corner[after]], ends, np.inf).min(0)
    curvature = np.where(bent, np.where(np.isfinite(inner), inner, ends.max(axis=0)), 0.0)
    # The two segments at a node divide its turn between them, as their own arcs would.
    weight = np.arcsin(np.minimum(curvature * lengths / 2, 1))
    total = weight + weight[before]
    corner |= (total == 0) & (turn != 0)
    ratio = turn / np.where(total > 0, total, np.inf) * ~corner
    first = weight * ratio
    second = weight * ratio[after]
    bends = np.column_stack(
        [np.where(corner, second, first), np.where(corner[after], first, second)]
    )
    return bends, corner


def bends_of_line(points: Floats) -> Floats:
    """Fit a smooth curve through the `points` (count, 2) of an open polyline.

    Return the angles (segments, 2) between each segment and the curve at the segment's two ends.
    `estimate_bends` needs a closed loop, so it is given the polyline run forward and then back.
    """
    loop = np.vstack([points, points[-2:0:-1]])
    nodes = np.arange(len(loop))
    mesh = Mesh(loop, np.column_stack([nodes, np.roll(nodes, -1)]), {})
    bends = estimate_bends(mesh)[0][: len(points) - 1]
    bent = np.pad(bends.any(axis=1), 1)
    return np.asarray(bends * (bent[:-2] | bent[2:])[:, None])  # a lone bent segment is a chamfer
