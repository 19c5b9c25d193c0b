"""A triangulated surface in 3D, and the checks that it bounds a body.

A boundary must be closed, a manifold, free of self-intersections, and orientable. A crack must be
the same, but open. Each connected part of a surface is a *shell*; a shell inside another is the
wall of a cavity. The checks raise `MeshError`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.io.raw_mesh import MeshError
from tdbem_mpi.mesh.proximity import (
    bounding_diagonal,
    winding_number,
)
from tdbem_mpi.mesh.triangle_pairs import near_pairs
from tdbem_mpi.runtime.messages import format_point

_FOLD_ANGLE = 1e-6  # radians: neighbours at a smaller angle lie on each other
_TOUCHING = 1e-10  # of the surface's size: triangles that are closer touch
_FLATNESS = 0.02  # thickness over extent below which an open surface is reported as flat


@dataclass(frozen=True, eq=False)
class Triangulation:
    """The triangles of a surface and the sides that they belong to, before they become a `Mesh`."""

    points: Floats  # (nodes, 3), not all of them in use
    triangles: Ints  # (triangles, 3)
    names: tuple[str, ...]  # of the sides
    in_side: Bools  # (triangles, sides): whether each triangle belongs to each side

    @cached_property
    def corners(self) -> Floats:
        return self.points[self.triangles]

    @cached_property
    def areas(self) -> Floats:
        return np.asarray(np.linalg.norm(area_vectors(self.corners), axis=1))

    @cached_property
    def normals(self) -> Floats:
        return area_vectors(self.corners) / self.areas[:, None]

    @cached_property
    def aspect_ratios(self) -> Floats:
        """Each triangle's longest edge, divided by its height over that edge."""
        return np.asarray(edge_lengths(self.corners).max(axis=1) / heights(self.corners))

    @cached_property
    def size(self) -> float:
        return bounding_diagonal(self.corners.reshape(-1, 3))

    def rounded(self, point: Floats) -> Floats:
        """Return a point rounded to about a millionth of the surface's size, for a message."""
        return np.round(point, 6 - int(np.floor(np.log10(self.size))))

    def format_point(self, point: Floats) -> str:
        return format_point(self.rounded(point))

    def compact(self) -> "Triangulation":
        """Return the surface without the nodes that no triangle uses."""
        used, triangles = np.unique(self.triangles, return_inverse=True)
        return replace(self, points=self.points[used], triangles=triangles.reshape(-1, 3))

    def part(self, mask: Bools) -> "Triangulation":
        """Return the surface of the triangles in `mask`."""
        return replace(self, triangles=self.triangles[mask], in_side=self.in_side[mask])


def area_vectors(corners: Floats) -> Floats:
    """Return the normal times the area of each triangle with `corners` (triangles, 3, 3)."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def edge_lengths(corners: Floats) -> Floats:
    """Return (triangles, 3): the length of the edge from each corner to the next."""
    return np.asarray(np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2))


def heights(corners: Floats) -> Floats:
    """Return the height of each triangle over its longest edge."""
    areas = np.linalg.norm(area_vectors(corners), axis=1)
    return np.asarray(2 * areas / edge_lengths(corners).max(axis=1))


def _separating_axes(first: Floats, second: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield pairs of vectors whose cross products are the axes of the separating axis test.

    If two triangles are disjoint, their projections onto one of these axes are disjoint.
    """
    own, other = (np.roll(t, -1, axis=1) - t for t in (first, second))
    normal = area_vectors(second)
    yield other[:, 0], other[:, 1]
    for edge in (*other.transpose(1, 0, 2), *own.transpose(1, 0, 2)):
        yield normal, edge
    yield own[:, 0], own[:, 1]
    for i, j in np.ndindex(3, 3):
        yield own[:, i], other[:, j]


def _intersect(first: Floats, second: Floats, tolerance: float) -> Bools:
    """Return whether the triangles of each pair come within `tolerance` of each other.

    Both arrays are (pairs, 3, 3). The first triangle may be a segment, with one end given twice.
    """
    undecided = np.arange(len(first))
    first = first - second[:, :1]
    second = second - second[:, :1]
    for u, v in _separating_axes(first, second):
        axis = np.cross(u[undecided], v[undecided])
        a, b = (np.einsum("pkc,pc->kp", t[undecided], axis) for t in (first, second))
        gap = np.maximum(a.min(axis=0) - b.max(axis=0), b.min(axis=0) - a.max(axis=0))
        undecided = undecided[gap <= tolerance * np.linalg.norm(axis, axis=1)]
    return np.isin(np.arange(len(first)), undecided)


def _common_point(first: Floats, second: Floats, tolerance: float) -> Floats:
    """Return a point of two intersecting triangles (3, 3).

    The first is quartered again and again, each time keeping a quarter that still meets the second.
    """
    for _ in range(30):
        nodes = np.concatenate([first, (first + np.roll(first, -1, axis=0)) / 2])
        quarters = nodes[[[3, 4, 5], [0, 3, 5], [3, 1, 4], [5, 4, 2]]]
        first = quarters[_intersect(quarters, np.array([second] * 4), tolerance).argmax()]
    return np.asarray(first.mean(axis=0))


def _crossing_among(points: Floats, pairs: Ints, tolerance: float) -> Floats | None:
    """Return a point where the two triangles of some pair cross or fold onto each other, or None.

    `pairs` (pairs, 2, 3) holds the nodes of the triangles.
    """
    equal = pairs[:, 0, :, None] == pairs[:, 1, None, :]
    shared = np.stack([equal.any(axis=2), equal.any(axis=1)], axis=1)
    count = shared[:, 0].sum(axis=1)
    pairs = np.take_along_axis(pairs, np.argsort(shared, axis=2, kind="stable"), axis=2)
    # The shared corners now come last. Two triangles with one in common meet elsewhere only if
    # the far edge of one meets the other.
    disjoint, at_vertex, at_edge = (pairs[count == k] for k in range(3))
    first = points[
        np.concatenate([disjoint[:, 0], at_vertex[:, 0, [0, 1, 1]], at_vertex[:, 1, [0, 1, 1]]])
    ]
    second = points[np.concatenate([disjoint[:, 1], at_vertex[:, 1], at_vertex[:, 0]])]
    crossed = _intersect(first, second, tolerance)
    if crossed.any():
        k = crossed.argmax()
        return _common_point(first[k], second[k], tolerance)
    start = points[at_edge[:, 0, 1]]
    end = points[at_edge[:, 0, 2]]
    normals = np.cross((end - start)[:, None], points[at_edge[:, :, 0]] - start[:, None])
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 1e-300)
    folded = np.linalg.norm(normals[:, 0] - normals[:, 1], axis=1) < _FOLD_ANGLE
    if folded.any():
        k = folded.argmax()
        return np.asarray((start[k] + end[k]) / 2)
    return None


def find_crossing(points: Floats, triangles: Ints, tolerance: float) -> Floats | None:
    """Return a point where two triangles come within `tolerance` of each other, or None.

    The nodes and edges that they share do not count.
    """
    for pairs in near_pairs(points, triangles, tolerance):
        point = _crossing_among(points, triangles[pairs], tolerance)
        if point is not None:
            return point
    return None


def check_closed(surface: Triangulation) -> None:
    """Refuse a surface with a free edge, which only one triangle has."""
    edges = topology.half_edges(surface.triangles)
    free = np.flatnonzero(edges.uses == 1)
    if not free.size:
        return
    longest = free[edge_lengths(surface.corners).ravel()[free].argmax()]
    start, end = (surface.format_point(point) for point in surface.points[edges.ends[longest]])
    remedy = "Close the gap. If Gmsh made the file, put every surface in a physical group."
    array_remedy = "Give the cells of the whole boundary, or those of the whole volume."
    points = surface.corners.reshape(-1, 3)
    centred = points - points.mean(axis=0)
    if np.linalg.svd(centred, compute_uv=False)[2] < _FLATNESS * np.linalg.norm(centred):
        as_crack = 'For a crack, set shape = "space" and add a [[crack]].'
        remedy = (
            "It is flat. Give it a thickness; or, for a 2D case, draw it in the x-y plane and "
            f"name the .msh file that gmsh -2 makes of it. {as_crack}"
        )
        array_remedy = f"It is flat. For a 2D case, give nodes with only x and y. {as_crack}"
    raise MeshError(
        f"is open: {free.size} edges have a triangle on one side only, as from {start} to {end}. "
        f"{remedy}",
        array_remedy=array_remedy,
    )


def _next_half_edge(edges: Ints) -> Ints:
    """Return the half-edge that follows each one around its triangle."""
    return np.asarray(edges // 3 * 3 + (edges + 1) % 3)


def check_manifold(surface: Triangulation) -> None:
    """Refuse an edge with more than two triangles, and a node at which separate surfaces meet."""
    edges = topology.half_edges(surface.triangles)
    nodes = surface.triangles.ravel()
    if edges.uses.max() > 2:
        k = np.argmax(edges.uses > 2)
        start, end = (surface.format_point(point) for point in surface.points[edges.ends[k]])
        raise MeshError(
            f"is not a manifold: {edges.uses[k]} triangles share the edge from {start} to {end}. "
            "Remove the faces inside the body, and unite or separate the solids that touch."
        )
    # The corners at a node must form one fan, linked across the edges between them.
    first = edges.first
    second = edges.second
    along = nodes[first] == nodes[second]
    near = np.where(along, second, _next_half_edge(second))
    far = np.where(along, _next_half_edge(second), second)
    fans = topology.components(nodes.size, np.r_[first, _next_half_edge(first)], np.r_[near, far])
    counts = np.bincount(nodes[np.unique(fans, return_index=True)[1]])
    if counts.max() > 1:
        node = np.argmax(counts > 1)
        raise MeshError(
            f"is not a manifold: {counts[node]} parts of it meet in the point "
            f"{surface.format_point(surface.points[node])}. Join them over an area, or "
            "separate them."
        )


def check_no_crossing(surface: Triangulation) -> None:
    """Refuse a triangle of no area, and triangles that cross or touch without sharing nodes."""
    tolerance = _TOUCHING * surface.size
    degenerate = heights(surface.corners) < tolerance
    if degenerate.any():
        centre = surface.corners[degenerate.argmax()].mean(axis=0)
        raise MeshError(
            f"has a triangle of no area at {surface.format_point(centre)}. Mesh it again."
        )
    point = find_crossing(surface.points, surface.triangles, tolerance)
    if point is not None:
        raise MeshError(
            f"crosses or touches itself at {surface.format_point(point)}. Unite the solids that "
            "overlap or touch, and mesh a thin or sharply bent place more finely.",
            array_remedy="Check the nodes there, and that each cell lists its corners in order.",
        )


def oriented(surface: Triangulation) -> tuple[Triangulation, Ints]:
    """Return a manifold `surface` with consistent orientation, and the shell of each triangle.

    A shell is a connected component. Each takes the orientation of its first triangle.
    """
    edges = topology.half_edges(surface.triangles)
    count = len(surface.triangles)
    first = edges.first // 3
    second = edges.second // 3
    # Item t is triangle t as it is, and item count + t is its reverse.
    opposed = count * (edges.ends[edges.first, 0] == edges.ends[edges.second, 0])
    orientations = topology.components(
        2 * count, np.r_[first, first + count], np.r_[second + opposed, second + count - opposed]
    ).reshape(2, count)
    one_sided = orientations[0] == orientations[1]
    if one_sided.any():
        corner = surface.corners[one_sided.argmax(), 0]
        raise MeshError(
            "cannot be oriented: it is one-sided, like a Moebius strip, through "
            f"{surface.format_point(corner)}. Look there for faces that cross."
        )
    triangles = np.where(
        (orientations[0] > orientations[1])[:, None], surface.triangles[:, ::-1], surface.triangles
    )
    return replace(surface, triangles=triangles), topology.components(count, first, second)


def cone_volumes(corners: Floats) -> Floats:
    """Return the signed volume of the tetrahedron between each triangle and one common point.

    Over a closed shell they add up to the volume that it encloses.
    """
    return np.asarray(np.linalg.det(corners - corners.mean(axis=(0, 1))) / 6)


def enclosed_volume(surface: Triangulation) -> float:
    """Return the volume inside a closed, oriented surface. It is negative around a cavity."""
    return float(cone_volumes(surface.corners).sum())


def enclosing_shells(surface: Triangulation, shells: Ints) -> list[list[int]]:
    """Return, for each shell (connected component of the surface), the shells that enclose it.

    `shells` has the shell of each triangle. Shells must be closed and oriented, and must not cross.
    """
    order = np.argsort(shells, kind="stable")
    parts = np.split(surface.corners[order], np.cumsum(np.bincount(shells))[:-1])
    samples = np.array([part[0, 0] for part in parts])
    around: list[list[int]] = [[] for _ in parts]
    for outer, part in enumerate(parts):
        boxed = (samples > part.min(axis=(0, 1))) & (samples < part.max(axis=(0, 1)))
        for inner in np.flatnonzero(boxed.all(axis=1)):
            if inner != outer and abs(winding_number(part, samples[inner])) > 0.5:
                around[inner].append(outer)
    return around
