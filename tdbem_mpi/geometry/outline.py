"""The coarsest description of a boundary: checked, oriented loops of named segments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.runtime.messages import BadKeyError, place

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
    extent = planar.size(points)
    if extent < 1e-30 or np.abs(points).max() > 1e9 * extent:
        raise BadKeyError(
            key,
            f"its size, {extent:g}, is lost in the rounding of its coordinates. "
            "Check them, or move the body toward the origin.",
        )


def check_points(mesh: Mesh, key: str) -> None:
    """Of segments, in any dimension."""
    check_resolution(mesh.points, key)
    if mesh.diameters.min() <= planar.tolerance(mesh.points):
        point = mesh.points[mesh.elements[mesh.diameters.argmin(), 0]]
        raise BadKeyError(key, f"the point {place(point)} is repeated. Remove one of the two.")


def _check_simple(mesh: Mesh, key: str) -> None:
    check_points(mesh, key)
    touch = planar.self_contact(mesh.points, mesh.elements, planar.tolerance(mesh.points))
    if touch is not None:
        raise BadKeyError(
            key,
            f"the boundary crosses or touches itself at {place(touch)}. "
            "Put its points in order of travel, and keep its loops apart.",
        )


def _depths(loops: Sequence[Chain]) -> list[int]:
    """The number of loops around each loop."""
    firsts = np.array([loop.points[0] for loop in loops])
    depths = [0] * len(loops)
    for i, loop in enumerate(loops):
        boxed = (firsts >= loop.points.min(axis=0)) & (firsts <= loop.points.max(axis=0))
        for j in np.flatnonzero(boxed.all(axis=1)):
            depths[j] += i != j and planar.encloses(loop.points, firsts[j])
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
                f"the loop through {place(loops[i].points[0])} lies {found}. A body is one piece: "
                "give each piece its own [bodies.NAME], from a mesh with a physical surface as its "
                'region, or set domain = "exterior" for cavities.',
            )
        spokes = loops[i].points - loops[i].points[0]
        anticlockwise = planar.cross(spokes[:-1], spokes[1:]).sum() > 0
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
    arriving = mesh.tangents[planar.successors(mesh)[0]]
    return np.arctan2(planar.cross(arriving, mesh.tangents), planar.dot(arriving, mesh.tangents))


def estimate_sag(mesh: Mesh) -> Floats:
    """An arc that turns by a small angle lies length * angle / 8 from its chord."""
    first = turns(mesh)
    ends = np.array([first, first[planar.successors(mesh)[1]]])
    least, most = np.sort(np.abs(ends), axis=0)
    gentle = np.radians(55)
    between_bends = np.minimum(most, 2 * least) * (ends[0] * ends[1] > 0)
    angle = np.where(most < gentle, between_bends, least * (least < gentle))
    return 1.25 * mesh.lengths * angle / 8


def reentrant_corners(outline: Outline) -> Bools:
    """Which segments start at a re-entrant corner, as opposed to a vertex of a faceted curve."""
    angle = -np.degrees(turns(outline.mesh))
    beside = angle[np.array(planar.successors(outline.mesh))]
    # The limits avoid round angles and ratios, which rounding would put on either side.
    faceted = (angle < 41) & ((beside > angle / 2.2) & (beside < 41)).any(axis=0)
    return (angle > 14) & ~faceted & ~outline.circular
