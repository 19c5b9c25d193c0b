"""Smaller triangles on the same surface.

Local refinement of any mesh of triangles, by halving their longest edges.
"""

from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.generate.sizing import Sizing
from tdbem_mpi.mesh.generate.subdivision import check_count, check_smallest
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import dots, unit
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric
from tdbem_mpi.mesh.topology import opposite_half_edges

# A triangle's places are its corners 0, 1, 2, and then the middles 3, 4, 5 of its edges.
_QUARTERS = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2], [4, 5, 3]])


def estimate_sag(mesh: Mesh, normals: Floats) -> Floats:
    """How far the surface with these `normals` may lie from each triangle.

    An edge's arc rises by its length times its turn over 8, and a triangle's middle by 4/3 of
    that. The rest is a margin.
    """
    corners = mesh.points[mesh.elements]
    along = np.roll(corners, -1, axis=1) - corners
    turn = np.roll(normals, -1, axis=1) - normals
    return np.asarray(1.25 * np.abs((along * turn).sum(axis=2)).max(axis=1) / 6)


def _dot(a: Floats, b: Floats) -> Floats:
    return dots(a, b)[..., None]


@dataclass(frozen=True, eq=False)
class Surface:
    """A mesh, and what is known of the true surface through its nodes."""

    mesh: Mesh
    sag: Floats  # how far the true surface may lie from each triangle
    # (elements, 3, 3): the true ones at the corners. Without them, triangles are split flat.
    normals: Floats | None = None

    def middles(self) -> tuple[Floats, Floats | None]:
        """The true surface over the middle of each edge (elements, 3, 3), and its normal there.

        An edge stands for the arc that leaves each end in the tangent plane, or along a crease
        in both tangent planes. That is exact for spheres and for circular creases.
        """
        start = self.mesh.points[self.mesh.elements]
        end = np.roll(start, -1, axis=1)
        if self.normals is None:
            return (start + end) / 2, None
        chord = unit(end - start)
        twin = opposite_half_edges(self.mesh.elements)
        first = self.normals
        second = np.roll(self.normals, -1, axis=1)
        tangents = []
        for own, others in ((first, second), (second, first)):
            beyond = np.where(twin[..., None] < 0, own, others.reshape(-1, 3)[twin])
            crease = np.cross(own, beyond)
            mean = unit(own + beyond)
            sharp = _dot(crease, crease) > 0.01
            along = unit(
                np.where(sharp, crease * _dot(crease, chord), chord - mean * _dot(mean, chord))
            )
            tangents.append(np.where(_dot(along, chord) > 0.7, along, chord))
        cosine = _dot(tangents[0] + tangents[1], chord) / 2
        length = np.linalg.norm(end - start, axis=2, keepdims=True)
        points = (start + end) / 2 + length * (tangents[0] - tangents[1]) / (4 * (1 + cosine))
        return points, unit(first + second - chord * _dot(first + second, chord))


def edge_numbers(elements: Ints) -> tuple[Ints, Ints]:
    """A number for each edge (elements, 3), which twins share, and one flat place of each."""
    ahead = np.roll(elements, -1, axis=1)
    keys = np.minimum(elements, ahead) * (elements.max() + 1) + np.maximum(elements, ahead)
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return numbers.reshape(-1, 3), first


def from_places(surface: Surface, cut: Ints, parent: Ints, places: Ints) -> Surface:
    """Triangles with corners at `places` (count, 3) of their `parent`s, after the edges with the
    numbers `cut` got a node each. The old nodes keep their numbers.
    """
    mesh = surface.mesh
    points, normals = surface.middles()
    numbers, first = edge_numbers(mesh.elements)
    new = np.full(first.size, -1)
    new[cut] = len(mesh.points) + np.arange(cut.size)
    fine = replace(
        mesh,
        points=np.vstack([mesh.points, points.reshape(-1, 3)[first[cut]]]),
        elements=np.hstack([mesh.elements, new[numbers]])[parent[:, None], places],
        sides={name: np.flatnonzero(np.isin(parent, own)) for name, own in mesh.sides.items()},
    )
    if surface.normals is None or normals is None:
        return Surface(fine, surface.sag[parent])
    normals = np.hstack([surface.normals, normals])[parent[:, None], places]
    return Surface(fine, estimate_sag(fine, normals), normals)


def quartered(surface: Surface) -> Surface:
    """Triangle e becomes the four from 4 e on."""
    count = len(surface.mesh.elements)
    edges = edge_numbers(surface.mesh.elements)[1].size
    parent = np.repeat(np.arange(count), 4)
    return from_places(surface, np.arange(edges), parent, np.tile(_QUARTERS, (count, 1)))


# A mesher's triangles scatter about their size, and a halving shrinks one by the root of 2.
_SLACK = 1.31
# The parts, as in splitting.py, of a triangle whose longest edge is the first. Each exists if the
# three edges are cut (1), whole (0) or either (-1).
_PARTS = np.array([[0, 1, 2], [3, 1, 2], [3, 1, 4], [3, 4, 2], [0, 3, 2], [0, 3, 5], [5, 3, 2]])
_NEEDS = np.array(
    [[0, 0, 0], [1, 0, -1], [1, 1, -1], [1, 1, -1], [1, -1, 0], [1, -1, 1], [1, -1, 1]]
)


def _too_large(surface: Surface, sizing: Sizing) -> Bools:
    mesh = surface.mesh
    corners = mesh.points[mesh.elements]
    wanted = sizing.at(corners.mean(axis=1))
    for zone in sizing.zones:  # one that is far smaller than a triangle may lie anywhere on it
        feet = from_barycentric(closest_barycentric(corners, np.array(zone.at)), corners)
        wanted = np.minimum(wanted, 1.5 * sizing.at(feet))
    check_count(
        np.maximum(mesh.sizes / (_SLACK * sizing.h), 1) ** 2 @ np.ones(len(wanted)), sizing.key
    )
    return np.asarray(np.maximum(mesh.sizes, mesh.diameters / 2) > _SLACK * wanted)


def _split(surface: Surface, marked: Bools) -> Surface:
    """Any triangle that is cut at all is cut on its longest edge, so that no angle collapses."""
    mesh = surface.mesh
    corners = mesh.points[mesh.elements]
    numbers, first = edge_numbers(mesh.elements)
    lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    longest = (lengths * (1 + 1e-7 * numbers / first.size)).argmax(axis=1)  # ties go by number
    edges = np.take_along_axis(numbers, (longest[:, None] + np.arange(3)) % 3, axis=1)
    cut = np.zeros(first.size, dtype=bool)
    while not cut[edges[marked, 0]].all():
        cut[edges[marked, 0]] = True
        marked = np.asarray(cut[edges].any(axis=1))
    parent, kind = np.nonzero(((cut[edges][:, None] == _NEEDS) | (_NEEDS < 0)).all(axis=2))
    places = _PARTS[kind] // 3 * 3 + (_PARTS[kind] + longest[parent, None]) % 3
    return from_places(surface, np.flatnonzero(cut), parent, places)


def bisected(surface: Surface, sizing: Sizing) -> Surface:
    while (marked := _too_large(surface, sizing)).any():
        surface = _split(surface, marked)
        check_smallest(surface.mesh, sizing.key)
    return surface
