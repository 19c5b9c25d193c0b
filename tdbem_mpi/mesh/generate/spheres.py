"""Triangles on a sphere: a subdivided icosahedron, or rings around refinement zones.

A polyhedron with its nodes on the sphere has too little volume, and so too little mass.
`TrueSphere.with_true_volume` corrects that by moving the nodes slightly outward.

This serves 3D cases only.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh.generate.refinement_2d import Zone
from tdbem_mpi.mesh.generate.refinement_3d import Surface
from tdbem_mpi.mesh.generate.sizing import (
    MIN_CENTRE_DISTANCE,
    ZONE_OVERLAP,
    Sizing,
    rings,
    row_distances,
    rows_ending_at,
    sorted_triangles,
    stitch,
)
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY
from tdbem_mpi.mesh.proximity import closest_barycentric, from_barycentric

EDGE = 1.2  # the mean edge of an icosahedral mesh with n divisions, in units of radius / n
_EDGE_ANGLE = math.atan(2)  # that an edge of the icosahedron subtends at its centre
_MAX_GRADED_SIZE = 0.6  # in radii, the largest edge of a sphere with zones: that of 80 triangles
_ZONE_MARGIN = off_round(1.5, 0.03)  # in elements: nodes this far beyond a zone stay on the sphere
_MAX_LIFT_FACTOR = 4  # a node may move out this many times as far as it would if all nodes could


def _delaunay_on_sphere(directions: Floats, axis: Floats | None = None) -> Ints:
    """Return the Delaunay triangles of unit `directions` (count, 3), anticlockwise from outside.

    A slight twist about `axis` breaks ties between equal diagonals in the same way all around it.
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
    """Return the nodes and the 20 n^2 triangles of an icosahedral mesh of the unit sphere.

    Each edge of the icosahedron has `n` divisions. The three coordinate planes are mirror planes.
    """
    golden = (1 + math.sqrt(5)) / 2
    signs = product((-1, 1), repeat=2)
    vertices = unit(np.array([np.roll([0, a, b * golden], k) for a, b in signs for k in range(3)]))
    near = vertices @ vertices.T > 0.4
    found = [vertices]
    for count in (2, 3):  # within the edges, and within the faces
        steps = [(*s, n - sum(s)) for s in product(range(1, n), repeat=count - 1) if sum(s) < n]
        # These weights put the nodes of an edge at equal angles.
        weights = np.sin(_EDGE_ANGLE * np.reshape(steps, (-1, count)) / n)
        cells = (list(cell) for cell in combinations(range(12), count))
        found += [unit(weights @ vertices[cell]) for cell in cells if near[cell][:, cell].all()]
    directions = np.vstack(found)
    return directions, sorted_triangles(_delaunay_on_sphere(directions))


def _rings_around(pole: Floats, centre: Floats, radius: float, sizing: Sizing) -> Floats:
    """Return the unit directions of the nodes on rings around `pole`, and of the opposite pole.

    `pole` is a unit direction from the sphere's `centre`.
    """
    # The rings start on the x axis where they can, as on a box or a half-space, so that nodes meet.
    first = np.eye(3)[1 if abs(pole[0]) > 0.9 else 0]
    first = unit(first - (first @ pole) * pole)

    def directions(arcs: Floats, angles: Floats) -> Floats:
        spokes = np.outer(np.cos(angles), first) + np.outer(np.sin(angles), np.cross(pole, first))
        return np.asarray(np.outer(np.cos(arcs), pole) + np.sin(arcs)[:, None] * spokes)

    def sizes(arcs: Floats) -> Floats:
        return sizing.at(centre + radius * directions(arcs, np.zeros_like(arcs))) / radius

    arcs = row_distances(lambda arc: sizes(np.array([min(arc, np.pi)]))[0], np.pi, sizing)
    finest = np.count_nonzero(sizes(arcs) < 2 * sizes(arcs[:1]))
    arcs = rows_ending_at(arcs, np.pi, int(finest))[1:-1]
    return np.vstack([directions(*rings(arcs, 2 * np.pi * np.sin(arcs) / sizes(arcs))), -pole])


def graded(centre: Floats, radius: float, sizing: Sizing) -> tuple[Floats, Ints] | None:
    """Return the unit directions and the triangles of a sphere with refinement zones.

    Each zone's centre, projected on the sphere, is a node. Returns None if no zone has an effect.
    """
    sizing = replace(sizing, h=min(sizing.h, _MAX_GRADED_SIZE * radius))

    def project(at: Floats) -> Floats:
        off_centre = math.dist(at, centre) > 1e-9 * radius
        return centre + radius * (unit(at - centre) if off_centre else np.array([0, 0, -1]))

    def size_at(directions: Floats, own: Sizing = sizing) -> Floats:
        return own.at(centre + radius * unit(directions)) / radius

    poles = np.zeros((0, 3))
    patterns: list[Floats] = []
    for projected, own in sizing.centres(project):
        pole = unit(projected - centre)[None]
        if size_at(pole, own)[0] * radius >= sizing.h:
            continue
        to_other_poles = np.linalg.norm(poles - pole, axis=1).min(initial=2)
        if to_other_poles > MIN_CENTRE_DISTANCE * size_at(pole)[0]:
            poles = np.vstack([poles, pole])
        pattern = _rings_around(pole[0], centre, radius, own)
        mask = size_at(pattern, own) < ZONE_OVERLAP * size_at(pattern)
        if patterns:  # the first fills what no zone reaches
            mask &= size_at(pattern, own) * radius < sizing.h * (1 - 1e-9)
        patterns.append(pattern[mask])
    if not patterns:
        return None
    triangulate = partial(_delaunay_on_sphere, axis=poles[0])
    return stitch(poles, patterns, size_at, triangulate, sizing.key, project=unit)


@dataclass(frozen=True, eq=False)
class TrueSphere:
    """The exact sphere that a mesh approximates. If it is `exterior`, it is a cavity."""

    centre: Floats
    radius: float
    exterior: bool
    zones: Sequence[Zone]

    @property
    def volume(self) -> float:
        return 4 / 3 * math.pi * self.radius**3

    def surface(self, directions: Floats, elements: Ints) -> Surface:
        """Return the surface with nodes in the unit `directions`, and the sphere's normals.

        `elements` run anticlockwise as seen from outside the sphere. A cavity reverses them.
        """
        elements = np.ascontiguousarray(elements[:, ::-1]) if self.exterior else elements
        points = self.centre + self.radius * directions
        sides = {WHOLE_BOUNDARY: np.arange(len(elements))}
        normals = directions[elements] * (-1 if self.exterior else 1)
        mesh = Mesh(points, elements, sides, not self.exterior)
        return Surface(mesh, self.sag(mesh), normals)

    def sag(self, mesh: Mesh) -> Floats:
        """Return a bound (elements,) on the distance from each triangle to the sphere."""
        arms = mesh.points[mesh.elements] - self.centre
        closest = from_barycentric(closest_barycentric(arms, np.zeros(3)), arms)
        lowest = np.linalg.norm(closest, axis=1)
        highest = np.linalg.norm(arms, axis=2).max(axis=1)
        return np.asarray(1.01 * np.maximum(self.radius - lowest, highest - self.radius))

    def in_zones(self, mesh: Mesh) -> Bools:
        """Return the mask of the nodes that a volume correction should leave on the sphere.

        These are the nodes in a zone and just beyond it, so that the zone has the true curvature.
        """
        found = np.zeros(len(mesh.points), dtype=bool)
        for zone in self.zones:
            distances = np.linalg.norm(mesh.points - zone.at, axis=1)
            found |= distances < zone.radius + _ZONE_MARGIN * zone.h
        return found

    def outward_offsets(self, mesh: Mesh) -> Floats:
        """Return how far each node should move outward: its triangles' mean depth in the sphere."""
        corners = mesh.points[mesh.elements]
        depths = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=(1, 2)) / 24 / self.radius
        nodes = mesh.elements.ravel()
        areas = mesh.measures.repeat(3)
        return np.asarray(np.bincount(nodes, areas * depths.repeat(3)) / np.bincount(nodes, areas))

    def with_true_volume(self, mesh: Mesh, clearance: Floats) -> Mesh | None:
        """Return the mesh with its nodes moved outward, so that it has the volume of the sphere.

        Each node moves in proportion to the depth of its triangles, but by no more than its
        `clearance` (nodes,). Returns None if that cannot give the volume.
        """
        arms = (mesh.points - self.centre) / self.radius
        volumes = np.abs(np.linalg.det(arms[mesh.elements])) / 6
        wanted = self.outward_offsets(mesh)

        def radii(factor: float) -> Floats:
            return np.asarray(1 + np.minimum(factor * wanted, clearance) / self.radius)

        def suffices(factor: float) -> bool:
            return bool(volumes @ radii(factor)[mesh.elements].prod(axis=1) >= 4 / 3 * math.pi)

        low = 0.0
        high = float(_MAX_LIFT_FACTOR)
        if not suffices(high):
            return None
        for _ in range(52):  # bisection, to the last bit
            middle = (low + high) / 2
            if suffices(middle):
                high = middle
            else:
                low = middle
        points = self.centre + self.radius * arms * radii(high)[:, None]
        return replace(mesh, points=points, uncorrected_points=mesh.points)
