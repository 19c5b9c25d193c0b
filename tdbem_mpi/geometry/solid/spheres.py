"""Triangles on a sphere, and the swelling that gives them the sphere's volume."""

import math
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.spatial import ConvexHull

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.geometry.solid.splitting import Surface, unit

_EDGE = math.atan(2)  # of the icosahedron, as an angle
_MOST_SWELLING = 4  # times what a node would get if all had their share


def divisions(radius: float, h: float) -> float:
    """Of the icosahedron's edges, for triangles whose mean edge is at most about `h`."""
    return max(2.0, math.ceil(min(1.2 * radius / h, 1e15) * (1 - 1e-6)))


def hull(directions: Floats) -> Ints:
    """The Delaunay triangles of unit vectors, anticlockwise from outside."""
    found = ConvexHull(directions).simplices.astype(np.int64)
    a, b, c = directions[found.T]
    inward = (np.cross(b - a, c - a) * a).sum(axis=1) < 0
    return np.where(inward[:, None], found[:, ::-1], found)


def icosahedral(n: int) -> Floats:
    """The 10 n^2 + 2 unit vectors of a divided icosahedron with a mirror square to each axis."""
    golden = (1 + math.sqrt(5)) / 2
    signs = product((-1, 1), repeat=2)
    vertices = unit(np.array([np.roll([0, a, b * golden], k) for a, b in signs for k in range(3)]))
    near = vertices @ vertices.T > 0.4
    found = [vertices]
    for count in (2, 3):  # within the edges, and within the faces
        steps = [(*s, n - sum(s)) for s in product(range(1, n), repeat=count - 1) if sum(s) < n]
        weights = np.sin(_EDGE * np.reshape(steps, (-1, count)) / n)  # equal angles along an edge
        cells = (list(cell) for cell in combinations(range(12), count))
        found += [unit(weights @ vertices[cell]) for cell in cells if near[cell][:, cell].all()]
    return np.vstack(found)


@dataclass(frozen=True, eq=False)
class Ball:
    centre: Floats
    radius: float
    exterior: bool = False

    @property
    def volume(self) -> float:
        return 4 / 3 * math.pi * self.radius**3

    def surface(self, directions: Floats, elements: Ints) -> Surface:
        """With nodes in the `directions`, and `elements` as `hull` gives them."""
        elements = np.ascontiguousarray(elements[:, ::-1]) if self.exterior else elements
        points, sides = self.centre + self.radius * directions, {WHOLE: np.arange(len(elements))}
        normals = directions[elements] * (-1 if self.exterior else 1)
        return Surface(Mesh(points, elements, sides, not self.exterior), normals)

    def sag(self, mesh: Mesh) -> Floats:
        """How far the sphere lies from each triangle at most, on either side."""
        arms = mesh.points[mesh.elements] - self.centre
        lowest = np.linalg.norm(at_shares(nearest_shares(arms, np.zeros(3)), arms), axis=1)
        highest = np.linalg.norm(arms, axis=2).max(axis=1)
        return np.asarray(1.01 * np.maximum(self.radius - lowest, highest - self.radius))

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
        return replace(mesh, points=self.centre + self.radius * arms * radii(high)[:, None])
