"""The true sphere behind a mesh, and the swelling that gives the mesh its volume."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.geometry.refinement import Zone
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.geometry.solid.splitting import Surface

_MOST_SWELLING = 4  # times what a node would get if all had their share


@dataclass(frozen=True, eq=False)
class Ball:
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
        points, sides = self.centre + self.radius * directions, {WHOLE: np.arange(len(elements))}
        normals = directions[elements] * (-1 if self.exterior else 1)
        mesh = Mesh(points, elements, sides, not self.exterior)
        return Surface(mesh, self.sag(mesh), normals)

    def sag(self, mesh: Mesh) -> Floats:
        """How far the sphere lies from each triangle at most, on either side."""
        arms = mesh.points[mesh.elements] - self.centre
        lowest = np.linalg.norm(at_shares(nearest_shares(arms, np.zeros(3)), arms), axis=1)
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
        nodes, areas = mesh.elements.ravel(), mesh.measures.repeat(3)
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

        low, high = 0.0, float(_MOST_SWELLING)
        if not suffices(high):
            return None
        for _ in range(52):
            middle = (low + high) / 2
            low, high = (low, middle) if suffices(middle) else (middle, high)
        points = self.centre + self.radius * arms * radii(high)[:, None]
        return replace(mesh, points=points, unswollen=mesh.points)
