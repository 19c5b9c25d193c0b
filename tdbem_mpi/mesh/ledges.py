"""Finding and removing the faces of a surface that are far narrower than its new elements.

Such a *ledge* is a tiny step, chamfer, fillet or groove. Remeshing would fill it with slivers, or
fail where the chords of its two rims cross. It is closed by making one rim of the two. The end of
a thin *wall*, or the bottom of a slit, is as narrow, but closing it would flatten the wall.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.surface_3d import Triangulation

# A patch is narrow if `h` is this many times its width. Its triangles would be five times as slim
# as slivers, and closing it moves the surface by less than the chords of a curved face do.
_NARROW = off_round(50, 0.3)
_OPPOSITE_COSINE = -0.9  # between the normals of the two faces of a wall, at most
_MAX_SWEEPS = 50  # over the narrow triangles; each sweep frees the next row of them


class NarrowFaces(NamedTuple):
    """The narrow patches of a surface, as masks of its triangles."""

    ledges: Bools
    walls: Bools
    widths: Floats  # (triangles,): of the patch of each


def narrow_faces(surface: Triangulation, patches: Ints, h: float) -> NarrowFaces:
    """Return the ledges, and the ends of walls, among the `patches` (triangles,) of a surface.

    Patches that are short as well give no slivers, so they count only if there is a long one too.
    """
    edges = topology.half_edges(surface.triangles)
    halves = np.r_[edges.first, edges.second]
    own = halves // 3
    beyond = np.r_[edges.second, edges.first] // 3
    lengths = np.linalg.norm(np.diff(surface.points[edges.ends[halves]], axis=1), axis=2).ravel()
    areas = np.bincount(patches, surface.areas)
    borders = np.bincount(patches[own], lengths * (patches[own] != patches[beyond]), len(areas))
    with np.errstate(divide="ignore"):  # a patch without a border is not narrow
        widths = (2 * areas / borders)[patches]
    narrow = widths < h / _NARROW
    if not (borders[patches] / 2 > _NARROW * widths)[narrow].any():
        return NarrowFaces(np.zeros_like(narrow), np.zeros_like(narrow), widths)

    # A wall shows where the faces on both sides of a narrow strip look opposite ways.
    within = narrow[own] & narrow[beyond]
    strips = topology.components(len(narrow), own[within], beyond[within])
    rim = np.repeat(np.flatnonzero(narrow[own] & ~narrow[beyond]), 2)
    nodes = edges.ends[halves[rim[::2]]].ravel()
    pairs = rim[KDTree(surface.points[nodes]).query_pairs(2 * h / _NARROW, output_type="ndarray")]
    cosines = surface.normals[beyond[pairs]].prod(axis=1).sum(axis=1)
    walls = narrow & np.isin(strips, strips[own[pairs[cosines < _OPPOSITE_COSINE]]])
    return NarrowFaces(narrow & ~walls, walls, widths)


class _EditedSurface:
    """A closed, oriented surface whose edges can be collapsed and flipped."""

    def __init__(self, surface: Triangulation) -> None:
        self.triangles: list[list[int]] = surface.triangles.tolist()
        # For each triangle, the old one whose patch and sides it has; or -1 once it is deleted.
        self.sources = np.arange(len(self.triangles))
        self._at_node: dict[int, set[int]] = defaultdict(set)
        for triangle, nodes in enumerate(self.triangles):
            self._set(triangle, nodes)

    def _set(self, triangle: int, nodes: list[int]) -> None:
        for node in self.triangles[triangle]:
            self._at_node[node].discard(triangle)
        self.triangles[triangle] = nodes
        for node in nodes:
            self._at_node[node].add(triangle)

    def _neighbours(self, node: int) -> set[int]:
        return {n for triangle in self._at_node[node] for n in self.triangles[triangle]} - {node}

    def across(self, triangle: int, start: int, end: int) -> int:
        """Return the other triangle at the edge from `start` to `end`."""
        return ((self._at_node[start] & self._at_node[end]) - {triangle}).pop()

    def collapse(self, kept: int, lost: int) -> None:
        """Merge two nodes of an edge, unless that pinches the surface."""
        if len(self._neighbours(kept) & self._neighbours(lost)) != 2:
            return
        for triangle in sorted(self._at_node[lost]):
            nodes = self.triangles[triangle]
            if kept in nodes:
                self._set(triangle, [])
                self.sources[triangle] = -1
            else:
                self._set(triangle, [kept if node == lost else node for node in nodes])

    def flip(self, triangle: int, start: int, end: int) -> None:
        """Flip an edge of `triangle`, which so becomes one half of its neighbour there."""
        other = self.across(triangle, start, end)
        (middle,) = set(self.triangles[triangle]) - {start, end}
        (apex,) = set(self.triangles[other]) - {start, end}
        if apex != middle and apex not in self._neighbours(middle):
            self._set(triangle, [start, apex, middle])
            self._set(other, [apex, end, middle])
            self.sources[triangle] = self.sources[other]


def without_ledges(
    surface: Triangulation, patches: Ints, ledges: Bools, h: float
) -> tuple[Triangulation, Ints]:
    """Return a closed surface without the triangles `ledges`, and the old triangle of each new one.

    A triangle with a short edge is collapsed. Any other has a corner close to its longest edge,
    which is flipped. Of two rims, that of the patch with the lower number stays in place.
    """
    points = surface.points.copy()
    ranks = np.full(len(points), len(patches))
    np.minimum.at(ranks, surface.triangles[~ledges], patches[~ledges, None])
    edited = _EditedSurface(surface)

    def is_ledge(triangle: int) -> bool:
        return bool(edited.sources[triangle] >= 0 and ledges[edited.sources[triangle]])

    def edges_by_length(triangle: int) -> list[tuple[float, int, int]]:
        nodes = edited.triangles[triangle]
        ends = zip(nodes, nodes[1:] + nodes[:1], strict=True)
        return sorted((math.dist(points[a], points[b]), a, b) for a, b in ends)

    remaining = np.flatnonzero(ledges).tolist()
    for _ in range(_MAX_SWEEPS):
        for triangle in filter(is_ledge, remaining):
            length, *ends = edges_by_length(triangle)[0]
            if length < 2 * h / _NARROW:
                edited.collapse(*sorted(ends, key=lambda node: (ranks[node], node)))
        for triangle in filter(is_ledge, remaining):
            _, start, end = edges_by_length(triangle)[-1]
            other = edited.across(triangle, start, end)
            if not is_ledge(other) or edges_by_length(other)[-1][1:] == (end, start):
                (middle,) = set(edited.triangles[triangle]) - {start, end}
                if ranks[middle] > max(ranks[start], ranks[end]):  # or the rim would zigzag
                    along = unit(points[end] - points[start])
                    points[middle] = points[start] + along * (
                        (points[middle] - points[start]) @ along
                    )
                    ranks[middle] = ranks[start]
                edited.flip(triangle, start, end)
        remaining = list(filter(is_ledge, remaining))
    sources = edited.sources[edited.sources >= 0]
    triangles = np.array([nodes for nodes in edited.triangles if nodes])
    closed = Triangulation(points, triangles, surface.names, surface.in_side[sources])
    return closed.compact(), sources
