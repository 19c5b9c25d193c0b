"""Triangles on the unit sphere: uniform ones, or rings around zones of refinement.

The true sphere behind a mesh, and the swelling that gives the mesh its volume.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.generate.refinement_2d import Zone
from tdbem_mpi.mesh.generate.refinement_3d import Surface
from tdbem_mpi.mesh.generate.sizing import (
    OWN_REGION,
    Sizing,
    ending_at,
    in_order,
    rings,
    row_distances,
    stitch,
)
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import WHOLE
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric

EDGE = 1.2  # the mean edge of a divided icosahedron's triangles, times the divisions
_ARC = math.atan(2)  # of the icosahedron's edge
_COARSEST = 0.6  # edge beside a zone; as for 80 triangles


def _hull(directions: Floats, axis: Floats | None = None) -> Ints:
    """The Delaunay triangles, anticlockwise from outside.

    A slight twist about an `axis` chooses among equal diagonals alike all around it.
    """
    if axis is not None:
        directions = unit(
            directions + 1e-6 * (directions @ axis)[:, None] * np.cross(axis, directions)
        )
    found = ConvexHull(directions).simplices.astype(np.int64)
    a, b, c = directions[found.T]
    inward = (np.cross(b - a, c - a) * a).sum(axis=1) < 0
    return np.where(inward[:, None], found[:, ::-1], found)


def icosahedral(n: int) -> tuple[Floats, Ints]:
    """The nodes and the 20 n^2 triangles of an icosahedron with a mirror square to each axis."""
    golden = (1 + math.sqrt(5)) / 2
    signs = product((-1, 1), repeat=2)
    vertices = unit(np.array([np.roll([0, a, b * golden], k) for a, b in signs for k in range(3)]))
    near = vertices @ vertices.T > 0.4
    found = [vertices]
    for count in (2, 3):  # within the edges, and within the faces
        steps = [(*s, n - sum(s)) for s in product(range(1, n), repeat=count - 1) if sum(s) < n]
        weights = np.sin(_ARC * np.reshape(steps, (-1, count)) / n)  # equal angles along an edge
        cells = (list(cell) for cell in combinations(range(12), count))
        found += [unit(weights @ vertices[cell]) for cell in cells if near[cell][:, cell].all()]
    directions = np.vstack(found)
    return directions, in_order(_hull(directions))


def _around(pole: Floats, centre: Floats, radius: float, sizing: Sizing) -> Floats:
    """The directions of rings around a `pole`, and of the opposite pole."""
    first = np.eye(3)[int(abs(pole[0]) > 0.9)]  # as on a box or a half-space, so that nodes meet
    first = unit(first - (first @ pole) * pole)

    def directions(arcs: Floats, angles: Floats) -> Floats:
        spokes = np.outer(np.cos(angles), first) + np.outer(np.sin(angles), np.cross(pole, first))
        return np.asarray(np.outer(np.cos(arcs), pole) + np.sin(arcs)[:, None] * spokes)

    def sizes(arcs: Floats) -> Floats:
        return sizing.at(centre + radius * directions(arcs, 0 * arcs)) / radius

    arcs = row_distances(lambda arc: sizes(np.array([min(arc, np.pi)]))[0], np.pi, sizing)
    finest = np.count_nonzero(sizes(arcs) < 2 * sizes(arcs[:1]))
    arcs = ending_at(arcs, np.pi, int(finest))[1:-1]
    return np.vstack([directions(*rings(arcs, 2 * np.pi * np.sin(arcs) / sizes(arcs))), -pole])


def graded(centre: Floats, radius: float, sizing: Sizing) -> tuple[Floats, Ints] | None:
    """Nodes and triangles, with a node at the foot of each zone. None if no zone has an effect."""
    sizing = replace(sizing, h=min(sizing.h, _COARSEST * radius))

    def foot_of(at: Floats) -> Floats:
        off_centre = math.dist(at, centre) > 1e-9 * radius
        return centre + radius * (unit(at - centre) if off_centre else np.array([0, 0, -1]))

    def size_at(directions: Floats, own: Sizing = sizing) -> Floats:
        return own.at(centre + radius * unit(directions)) / radius

    poles = np.zeros((0, 3))
    patterns: list[Floats] = []
    for foot, own in sizing.centres(foot_of):
        pole = unit(foot - centre)[None]
        if size_at(pole, own)[0] * radius >= sizing.h:
            continue
        if np.linalg.norm(poles - pole, axis=1).min(initial=2) > 0.29 * size_at(pole)[0]:
            poles = np.vstack([poles, pole])
        pattern = _around(pole[0], centre, radius, own)
        kept = size_at(pattern, own) < OWN_REGION * size_at(pattern)
        if patterns:  # the first fills what no zone reaches
            kept &= size_at(pattern, own) * radius < sizing.h * (1 - 1e-9)
        patterns.append(pattern[kept])
    if not patterns:
        return None
    return stitch(poles, patterns, size_at, partial(_hull, axis=poles[0]), sizing.key, unit)


_MOST_SWELLING = 4  # times what a node would get if all had their share


@dataclass(frozen=True, eq=False)
class TrueSphere:
    centre: Floats
    radius: float
    exterior: bool
    zones: Sequence[Zone]

    @property
    def volume(self) -> float:
        return 4 / 3 * math.pi * self.radius**3

    def surface(self, directions: Floats, elements: Ints) -> Surface:
        """With nodes in the `directions`, and `elements` that are anticlockwise from outside."""
        elements = np.ascontiguousarray(elements[:, ::-1]) if self.exterior else elements
        points = self.centre + self.radius * directions
        sides = {WHOLE: np.arange(len(elements))}
        normals = directions[elements] * (-1 if self.exterior else 1)
        mesh = Mesh(points, elements, sides, not self.exterior)
        return Surface(mesh, self.sag(mesh), normals)

    def sag(self, mesh: Mesh) -> Floats:
        """How far the sphere lies from each triangle at most, on either side."""
        arms = mesh.points[mesh.elements] - self.centre
        lowest = np.linalg.norm(
            from_barycentric(closest_barycentric(arms, np.zeros(3)), arms), axis=1
        )
        highest = np.linalg.norm(arms, axis=2).max(axis=1)
        return np.asarray(1.01 * np.maximum(self.radius - lowest, highest - self.radius))

    def in_zones(self, mesh: Mesh) -> Bools:
        """The nodes that must stay on the sphere. With those just beyond a zone, all within it
        see the true curvature.
        """
        found = np.zeros(len(mesh.points), dtype=bool)
        for zone in self.zones:
            found |= np.linalg.norm(mesh.points - zone.at, axis=1) < zone.radius + 1.53 * zone.h
        return found

    def wanted_lifts(self, mesh: Mesh) -> Floats:
        """The mean depth below the sphere of the triangles around each node on it."""
        corners = mesh.points[mesh.elements]
        depths = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2)) / 24 / self.radius
        nodes = mesh.elements.ravel()
        areas = mesh.measures.repeat(3)
        return np.asarray(np.bincount(nodes, areas * depths.repeat(3)) / np.bincount(nodes, areas))

    def swollen(self, mesh: Mesh, room: Floats) -> Mesh | None:
        """The mesh with the sphere's volume: each node rises from the sphere in proportion to
        the depth of its triangles, but by no more than its `room`. None if that cannot suffice.
        """
        arms = (mesh.points - self.centre) / self.radius
        cones = np.abs(np.linalg.det(arms[mesh.elements])) / 6
        wanted = self.wanted_lifts(mesh)

        def radii(factor: float) -> Floats:
            return np.asarray(1 + np.minimum(factor * wanted, room) / self.radius)

        def suffices(factor: float) -> bool:
            return bool(cones @ radii(factor)[mesh.elements].prod(axis=1) >= 4 / 3 * math.pi)

        low = 0.0
        high = float(_MOST_SWELLING)
        if not suffices(high):
            return None
        for _ in range(52):
            middle = (low + high) / 2
            low, high = (low, middle) if suffices(middle) else (middle, high)
        points = self.centre + self.radius * arms * radii(high)[:, None]
        return replace(mesh, points=points, uncorrected_points=mesh.points)
