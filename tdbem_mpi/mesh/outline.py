"""The coarsest description of a boundary: checked, oriented loops of named segments.

The true curve over each straight segment.

A segment's two `bends` are the angles between it and the curve at its start and its end. They are
positive where the body bulges. Equal bends give an arc of a circle, and unequal ones a blend of
two arcs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.runtime.messages import BadKeyError, format_point

WHOLE = "boundary"  # names all of a body's boundary, unless a side has this name
MAX_LOOPS = 1000


@dataclass(frozen=True, eq=False)
class Chain:
    """Points in a row. Segment i starts at point i, and a closed chain returns to point 0."""

    points: Floats
    sides: Mapping[str, Bools]  # for each name, the segments that have it
    closed: bool = True

    def reversed(self) -> "Chain":
        sides = {name: member[::-1] for name, member in self.sides.items()}
        return Chain(np.roll(self.points[::-1], 1, axis=0), sides)


@dataclass(frozen=True, eq=False)
class Outline:
    mesh: Mesh
    sag: Floats  # how far the true curve may lie from each segment
    bends: Floats  # (segments, 2): the curve on which new nodes lie, as in curves.py
    circular: Bools  # the segments of disks and circular holes
    numbers: Mapping[str, str] = field(default_factory=dict)  # group numbers of named sides
    ignored: Mapping[str, str] = field(default_factory=dict)  # why other groups are no sides


def straight_outline(mesh: Mesh) -> Outline:
    count = len(mesh.elements)
    return Outline(mesh, np.zeros(count), np.zeros((count, 2)), np.zeros(count, dtype=bool))


def join(chains: Sequence[Chain], bounded: bool) -> Mesh:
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
    return Mesh(points, joined, named or {WHOLE: np.arange(len(joined))}, bounded)


def check_resolution(points: Floats, key: str) -> None:
    extent = polygons.size(points)
    if extent < 1e-30 or np.abs(points).max() > 1e9 * extent:
        raise BadKeyError(
            key,
            f"its size, {extent:g}, is lost in the rounding of its coordinates. "
            "Check them, or move the body toward the origin.",
        )


def check_points(mesh: Mesh, key: str) -> None:
    """Of segments, in any dimension."""
    check_resolution(mesh.points, key)
    if mesh.diameters.min() <= polygons.tolerance(mesh.points):
        point = mesh.points[mesh.elements[mesh.diameters.argmin(), 0]]
        raise BadKeyError(
            key, f"the point {format_point(point)} is repeated. Remove one of the two."
        )


def _check_simple(mesh: Mesh, key: str) -> None:
    check_points(mesh, key)
    touch = polygons.self_contact(mesh.points, mesh.elements, polygons.tolerance(mesh.points))
    if touch is not None:
        raise BadKeyError(
            key,
            f"the boundary crosses or touches itself at {format_point(touch)}. "
            "Put its points in order of travel, and keep its loops apart.",
        )


def _depths(loops: Sequence[Chain]) -> list[int]:
    """The number of loops around each loop."""
    firsts = np.array([loop.points[0] for loop in loops])
    depths = [0] * len(loops)
    for i, loop in enumerate(loops):
        boxed = (firsts >= loop.points.min(axis=0)) & (firsts <= loop.points.max(axis=0))
        for j in np.flatnonzero(boxed.all(axis=1)):
            depths[j] += i != j and polygons.encloses(loop.points, firsts[j])
    return depths


def _orient(loops: Sequence[Chain], exterior: bool, key: str) -> list[Chain]:
    """The outer loop first and anticlockwise, then holes or cavities, clockwise."""
    depths = _depths(loops)
    oriented: list[Chain] = []
    for i in sorted(range(len(loops)), key=depths.__getitem__):
        outer = not exterior and not oriented
        if not outer and depths[i] != (not exterior):
            found = "inside a hole or cavity" if depths[i] else "outside the rest of the body"
            raise BadKeyError(
                key,
                f"the loop through {format_point(loops[i].points[0])} lies {found}. A body is one piece: "
                "give each piece its own [bodies.NAME], from a mesh with a physical surface as its "
                'region, or set domain = "exterior" for cavities.',
            )
        spokes = loops[i].points - loops[i].points[0]
        anticlockwise = polygons.cross(spokes[:-1], spokes[1:]).sum() > 0
        oriented.append(loops[i] if anticlockwise == outer else loops[i].reversed())
    return oriented


def boundary_mesh(chains: Sequence[Chain], exterior: bool, key: str) -> Mesh:
    """Check one open chain or several loops, and put the body on their left."""
    if len(chains) > MAX_LOOPS:
        raise BadKeyError(key, f"it has more than {MAX_LOOPS} loops. Leave out the small holes.")
    mesh = join(chains, bounded=False)
    _check_simple(mesh, key)
    return join(_orient(chains, exterior, key), not exterior) if chains[0].closed else mesh


def turns(mesh: Mesh) -> Floats:
    """The change of direction at the start of each element. It is negative where re-entrant."""
    arriving = mesh.tangents[polygons.successors(mesh)[0]]
    return np.arctan2(
        polygons.cross(arriving, mesh.tangents), polygons.dot(arriving, mesh.tangents)
    )


def estimate_sag(mesh: Mesh) -> Floats:
    """An arc that turns by a small angle lies length * angle / 8 from its chord."""
    first = turns(mesh)
    ends = np.array([first, first[polygons.successors(mesh)[1]]])
    least, most = np.sort(np.abs(ends), axis=0)
    gentle = np.radians(55)
    between_bends = np.minimum(most, 2 * least) * (ends[0] * ends[1] > 0)
    angle = np.where(most < gentle, between_bends, least * (least < gentle))
    return 1.25 * mesh.lengths * angle / 8


def reentrant_corners(outline: Outline) -> Bools:
    """Which segments start at a re-entrant corner, as opposed to a vertex of a faceted curve."""
    angle = -np.degrees(turns(outline.mesh))
    beside = angle[np.array(polygons.successors(outline.mesh))]
    # The limits avoid round angles and ratios, which rounding would put on either side.
    faceted = (angle < 41) & ((beside > angle / 2.2) & (beside < 41)).any(axis=0)
    return (angle > 14) & ~faceted & ~outline.circular


# The limits avoid round angles and ratios, which rounding would put on either side.
_SHARPEST = np.radians(41)  # a larger turn is a corner
_ABRUPT = 2.2  # and so is one that is this many times the turns beside it
_LONG = 3.1  # a segment that is this many times as long as both neighbours is straight
_ROUNDING = 1e-6


def _on_arc(bend: Floats, fraction: Floats) -> Floats:
    """(points, 2): the distances along the chord and outward from it, in chord lengths."""
    reach = fraction * np.sinc(bend * fraction / np.pi) / np.sinc(bend / np.pi)
    angle = bend * (1 - fraction)
    return reach[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])


def on_curve(mesh: Mesh, bends: Floats, segments: Ints, fractions: Floats) -> Floats:
    """The points (count, 2) at some `fractions` of the way along the curves of `segments`."""
    start, end = mesh.points[mesh.elements[segments].T]
    first = _on_arc(bends[segments, 0], fractions)
    second = _on_arc(bends[segments, 1], fractions)
    along, outward = (first + fractions[:, None] * (second - first)).T
    chord = end - start
    return start + along[:, None] * chord + outward[:, None] * chord[:, ::-1] * [1, -1]


def headings(mesh: Mesh, bends: Floats, segments: Ints, fractions: Floats) -> Floats:
    """The direction of the curve at such points, as an angle from the x axis."""
    first, second = bends[segments].T
    nudge = 1e-5

    def local(at: Floats) -> Floats:
        return (1 - at[:, None]) * _on_arc(first, at) + at[:, None] * _on_arc(second, at)

    along, outward = (local(fractions + nudge) - local(fractions - nudge)).T
    relative = np.where(first == second, first * (2 * fractions - 1), -np.arctan2(outward, along))
    return np.asarray(np.arctan2(*mesh.tangents[segments].T[::-1]) + relative)


def arc_lengths(mesh: Mesh, bends: Floats) -> Floats:
    return np.asarray(mesh.lengths / np.sinc(bends.mean(axis=1) / np.pi))


def sag_of(mesh: Mesh, bends: Floats) -> Floats:
    """How far the curve lies from each segment, at most."""
    return np.asarray(mesh.lengths / 2 * np.tan(np.abs(bends).max(axis=1) / 2))


def outline_of_parts(whole: Outline, parts: Mesh, parent: Ints, directions: Floats) -> Outline:
    """The same curve in shorter segments. `directions` (2, parts) are its headings at both ends."""
    angles = directions - np.arctan2(*parts.tangents.T[::-1])
    bends = ((angles + np.pi) % (2 * np.pi) - np.pi).T * [-1, 1]
    bends[np.abs(bends) < _ROUNDING] = 0
    sag = np.where(whole.bends[parent].any(axis=1), sag_of(parts, bends), whole.sag[parent])
    return replace(whole, mesh=parts, sag=sag, bends=bends, circular=whole.circular[parent])


def estimate_bends(mesh: Mesh) -> tuple[Floats, Bools]:
    """The bends of a smooth curve through the nodes of closed loops, and which segments start at
    a corner. Circles, straight sides and the fillets between them are found exactly.
    """
    before, after = polygons.successors(mesh)
    lengths = mesh.lengths
    turn = turns(mesh)
    turn[np.abs(turn) < _ROUNDING] = 0
    gentle = np.abs(turn) * (np.abs(turn) < _SHARPEST)
    corner = np.abs(turn) > np.minimum(
        _SHARPEST, _ABRUPT * np.maximum(gentle[before], gentle[after])
    )
    start, end = mesh.points[mesh.elements.T]
    spans = np.where(corner, np.inf, polygons.norm(end - start[before]))
    at_start = 2 * np.sin(turn) / spans  # curvatures
    at_end = at_start[after]
    bent = np.where(corner | corner[after], at_start + at_end != 0, at_start * at_end > 0)
    bent &= lengths < _LONG * np.maximum(lengths[before], lengths[after])
    bent &= bent[before] | bent[after]  # a lone one is a chamfer
    # Where a curve ends, the node's own curvature is not the curve's.
    ends = np.abs([at_start, at_end])
    inner = np.where([bent[before] & ~corner, bent[after] & ~corner[after]], ends, np.inf).min(0)
    curvature = np.where(np.isfinite(inner), inner, ends.max(axis=0)) * bent
    # The two segments at a node share its turn as their own arcs would.
    weight = np.arcsin(np.minimum(curvature * lengths / 2, 1))
    total = weight + weight[before]
    corner |= (total == 0) & (turn != 0)
    share = turn / np.where(total > 0, total, np.inf) * ~corner
    first = weight * share
    second = weight * share[after]
    bends = np.column_stack(
        [np.where(corner, second, first), np.where(corner[after], first, second)]
    )
    return bends, corner


def bends_of_line(points: Floats) -> Floats:
    """The same for an open line. There and back it is a loop, with a corner at each end."""
    loop = np.vstack([points, points[-2:0:-1]])
    nodes = np.arange(len(loop))
    mesh = Mesh(loop, np.column_stack([nodes, np.roll(nodes, -1)]), {})
    bends = estimate_bends(mesh)[0][: len(points) - 1]
    bent = np.pad(bends.any(axis=1), 1)
    return np.asarray(bends * (bent[:-2] | bent[2:])[:, None])  # the way back is no neighbour
