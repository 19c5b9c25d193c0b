"""Refine a mesh of triangles: uniformly by quartering, or locally by longest-edge bisection.

New nodes lie on the true surface where its normals are known. The *local points* of a triangle are
its corners 0, 1, 2, and the midpoints 3, 4, 5 of the edges that start at them.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh.generate.sizing import Sizing
from tdbem_mpi.mesh.generate.subdivision import check_count, check_smallest
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import dots, unit
from tdbem_mpi.mesh.proximity import closest_barycentric, from_barycentric
from tdbem_mpi.mesh.topology import opposite_half_edges

# The children of a quartered triangle, by their local points.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [4, 5, 3]])
# The possible children of a bisected triangle whose longest edge is its first. A child exists if
# the three edges are as its row of the second table says: cut (1), not cut (0), or either (-1).
_CHILDREN = np.array([[0, 1, 2], [3, 1, 2], [3, 1, 4], [3, 4, 2], [0, 3, 2], [0, 3, 5], [5, 3, 2]])
_CHILD_CUTS = np.array(
    [[0, 0, 0], [1, 0, -1], [1, 1, -1], [1, 1, -1], [1, -1, 0], [1, -1, 1], [1, -1, 1]]
)
# A triangle may exceed the wanted size by this factor. A mesher's triangles scatter about their
# size, and one bisection shrinks a triangle by sqrt(2).
_SIZE_TOLERANCE = off_round(1.3, 0.01)
_SHARP_SINE_SQUARED = 0.01  # normals that differ by more, about 6 degrees, meet at a sharp edge
_MIN_TANGENT_COSINE = 0.7  # a tangent more than about 45 degrees off its edge is not trusted


def estimate_sag(mesh: Mesh, normals: Floats) -> Floats:
    """Return the sag (elements,): how far the true surface may lie from each triangle.

    `normals` (elements, 3, 3) are the true ones at the corners. The arc over an edge rises by the
    edge's length times the angle between its normals over 8, and the surface over the triangle's
    centre by 4/3 of that. The factor 1.25 is a margin.
    """
    corners = mesh.points[mesh.elements]
    along = np.roll(corners, -1, axis=1) - corners
    turn = np.roll(normals, -1, axis=1) - normals
    return np.asarray(1.25 * np.abs((along * turn).sum(axis=2)).max(axis=1) / 6)


def _dot(a: Floats, b: Floats) -> Floats:
    """Return the dot products along the last axis, which is kept with length 1."""
    return dots(a, b)[..., None]


@dataclass(frozen=True, eq=False)
class Surface:
    """A mesh, and what is known of the true surface through its nodes."""

    mesh: Mesh
    sag: Floats  # (elements,): how far the true surface may lie from each triangle
    # (elements, 3, 3): the true normals at the corners. Without them, new nodes stay on the edges.
    normals: Floats | None = None

    def edge_midpoints(self) -> tuple[Floats, Floats | None]:
        """Return the true surface's points and normals (elements, 3, 3) over the edges' midpoints.

        An edge stands for the arc that leaves each end in the tangent plane, or on a sharp edge in
        both tangent planes. That is exact for spheres and for circular sharp edges.
        """
        start = self.mesh.points[self.mesh.elements]
        end = np.roll(start, -1, axis=1)
        if self.normals is None:
            return (start + end) / 2, None
        chord = unit(end - start)
        opposite = opposite_half_edges(self.mesh.elements)
        first = self.normals
        second = np.roll(self.normals, -1, axis=1)
        tangents = []
        for own, others in ((first, second), (second, first)):
            beyond = np.where(opposite[..., None] < 0, own, others.reshape(-1, 3)[opposite])
            edge_direction = np.cross(own, beyond)
            mean = unit(own + beyond)
            sharp = _dot(edge_direction, edge_direction) > _SHARP_SINE_SQUARED
            on_sharp_edge = edge_direction * _dot(edge_direction, chord)
            in_tangent_plane = chord - mean * _dot(mean, chord)
            along = unit(np.where(sharp, on_sharp_edge, in_tangent_plane))
            tangents.append(np.where(_dot(along, chord) > _MIN_TANGENT_COSINE, along, chord))
        cosine = _dot(tangents[0] + tangents[1], chord) / 2
        length = np.linalg.norm(end - start, axis=2, keepdims=True)
        points = (start + end) / 2 + length * (tangents[0] - tangents[1]) / (4 * (1 + cosine))
        return points, unit(first + second - chord * _dot(first + second, chord))


def _edge_numbers(elements: Ints) -> tuple[Ints, Ints]:
    """Number the mesh's edges, and return the numbers (elements, 3) of each triangle's edges.

    Also return, for each edge, the index of its first occurrence in that array when flattened.
    """
    ahead = np.roll(elements, -1, axis=1)
    keys = np.minimum(elements, ahead) * (elements.max() + 1) + np.maximum(elements, ahead)
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return numbers.reshape(-1, 3), first


def _with_children(surface: Surface, cut: Ints, parent: Ints, local_points: Ints) -> Surface:
    """Return the refined surface, with a new node on each of the edges numbered `cut`.

    New triangle i lies in the old triangle `parent[i]`, and has the corners `local_points[i]`: 0 to
    2 are the parent's corners, and 3 to 5 the midpoints of its edges. The old nodes keep their
    numbers.
    """
    mesh = surface.mesh
    points, normals = surface.edge_midpoints()
    numbers, first = _edge_numbers(mesh.elements)
    new = np.full(first.size, -1)
    new[cut] = len(mesh.points) + np.arange(cut.size)
    fine = replace(
        mesh,
        points=np.vstack([mesh.points, points.reshape(-1, 3)[first[cut]]]),
        elements=np.hstack([mesh.elements, new[numbers]])[parent[:, None], local_points],
        sides={name: np.flatnonzero(np.isin(parent, own)) for name, own in mesh.sides.items()},
    )
    if surface.normals is None or normals is None:
        return Surface(fine, surface.sag[parent])
    normals = np.hstack([surface.normals, normals])[parent[:, None], local_points]
    return Surface(fine, estimate_sag(fine, normals), normals)


def quartered(surface: Surface) -> Surface:
    """Split every triangle into four. The children of triangle e are 4 e to 4 e + 3."""
    count = len(surface.mesh.elements)
    edges = _edge_numbers(surface.mesh.elements)[1].size
    parent = np.repeat(np.arange(count), 4)
    return _with_children(surface, np.arange(edges), parent, np.tile(_QUARTERS, (count, 1)))


def _too_large(surface: Surface, sizing: Sizing) -> Bools:
    """Return the mask of the triangles that are larger than the size field allows."""
    mesh = surface.mesh
    corners = mesh.points[mesh.elements]
    wanted = sizing.at(corners.mean(axis=1))
    for zone in sizing.zones:  # one that is far smaller than a triangle may lie anywhere on it
        closest = from_barycentric(closest_barycentric(corners, np.array(zone.at)), corners)
        wanted = np.minimum(wanted, 1.5 * sizing.at(closest))
    children = np.maximum(mesh.sizes / (_SIZE_TOLERANCE * sizing.h), 1) ** 2
    check_count(children.sum(), sizing.key)
    return np.asarray(np.maximum(mesh.sizes, mesh.diameters / 2) > _SIZE_TOLERANCE * wanted)


def _bisect(surface: Surface, marked: Bools) -> Surface:
    """Bisect the `marked` triangles, and as many others as keep the mesh conforming.

    A triangle that is cut at all is cut on its longest edge, so that no angle degenerates.
    """
    mesh = surface.mesh
    corners = mesh.points[mesh.elements]
    numbers, first = _edge_numbers(mesh.elements)
    lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    longest = (lengths * (1 + 1e-7 * numbers / first.size)).argmax(axis=1)  # ties go by number
    edges = np.take_along_axis(numbers, (longest[:, None] + np.arange(3)) % 3, axis=1)
    cut = np.zeros(first.size, dtype=bool)
    while not cut[edges[marked, 0]].all():
        cut[edges[marked, 0]] = True
        marked = np.asarray(cut[edges].any(axis=1))
    parent, kind = np.nonzero(
        ((cut[edges][:, None] == _CHILD_CUTS) | (_CHILD_CUTS < 0)).all(axis=2)
    )
    local_points = _CHILDREN[kind] // 3 * 3 + (_CHILDREN[kind] + longest[parent, None]) % 3
    return _with_children(surface, np.flatnonzero(cut), parent, local_points)


def bisected(surface: Surface, sizing: Sizing) -> Surface:
    """Bisect triangles until none is larger than the size field `sizing` allows."""
    marked = _too_large(surface, sizing)
    while marked.any():
        surface = _bisect(surface, marked)
        check_smallest(surface.mesh, sizing.key)
        marked = _too_large(surface, sizing)
    return surface
