"""The triangles of one body that may touch something, as patches of their true surface."""

from functools import cached_property
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.search.dim3.patch import CONVEX, CREASE, FACE, HOLLOW, SMOOTH, TIP
from tdbem_mpi.mesh.box_tree import Tree, make_tree
from tdbem_mpi.mesh.features import curvatures
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import COPLANAR, unit
from tdbem_mpi.mesh.topology import opposite_half_edges

_STRAIGHT = np.cos(np.radians(40.3))  # a crease that turns by more has a corner


def _lifts(corners: Floats, normals: Floats, shift: int) -> Floats:
    """From each chord to the tangent of the cubic that best fits a circle, at its first corner."""
    along = np.roll(corners, -shift, axis=1) - corners
    sine = (unit(along) * normals).sum(axis=2, keepdims=True)
    cosine = np.sqrt(np.maximum(1 - sine**2, 0.25))
    tangent = along - (along * normals).sum(axis=2, keepdims=True) * normals
    return np.asarray(2 / (cosine * (1 + cosine)) * tangent - along)


def _wings(mesh: Mesh) -> Floats:
    """(elements, 3, 3): the direction from each edge into its triangle's true surface."""
    corners = mesh.true_points[mesh.elements]
    normals = mesh.curve_normals
    along = np.roll(corners, -1, axis=1) - corners
    return unit(np.cross(normals + np.roll(normals, -1, axis=1), along))


def _edge_kinds(mesh: Mesh, twin: Ints, wings: Floats) -> Ints:
    start = mesh.curve_normals
    end = np.roll(mesh.curve_normals, -1, axis=1)
    jump = np.maximum(
        np.abs(start - end.reshape(-1, 3)[twin]), np.abs(end - start.reshape(-1, 3)[twin])
    )
    falling = ((start + end) * wings.reshape(-1, 3)[twin]).sum(axis=2) < 0
    smooth = (jump.max(axis=2) < 2 * COPLANAR) | (twin < 0)
    return np.where(smooth, SMOOTH, np.where(falling, CONVEX, HOLLOW))


def _goes_on(mesh: Mesh, twin: Ints, creased: Bools) -> Bools:
    """(elements, 3, 2): whether the crease along an edge has no corner at its start and its end."""
    ends = np.stack([mesh.elements, np.roll(mesh.elements, -1, axis=1)], axis=2)
    single = ends[creased & (twin > np.arange(twin.size).reshape(-1, 3))]
    along = unit(mesh.true_points[single[:, 1]] - mesh.true_points[single[:, 0]])
    sums = np.zeros(mesh.true_points.shape)
    np.add.at(sums, single, np.stack([along, -along], axis=1))
    two = np.bincount(single.ravel(), minlength=len(sums)) == 2
    return np.asarray((two & ((sums**2).sum(axis=1) < 2 - 2 * _STRAIGHT))[ends])


class Side:
    """The arrays of FACE, TIP and CREASE, and the map from the displacement to a mean rotation."""

    def __init__(self, mesh: Mesh, elements: Ints, numbers: Ints, owner: Ints, first: int) -> None:
        self.nodes = numbers[mesh.elements[elements]]
        self.corners = mesh.true_points[mesh.elements[elements]]
        self.normals = mesh.curve_normals[elements]
        twin = opposite_half_edges(mesh.elements)
        wings = _wings(mesh)
        kinds = _edge_kinds(mesh, twin, wings)
        self.faces = faces = self._faces(mesh, elements)
        faces["tips"] = owner
        faces["points"] = owner + first if first >= 0 else -1
        within = np.isin(twin[elements] // 3, elements)
        faces["edges"] = np.where(within, kinds[elements], CONVEX)
        self.tips = self._tips()

        # A crease is listed once, with the triangle that shows best how it curves.
        numbered = 3 * elements[:, None] + np.arange(3)
        bow = np.zeros(twin.size)
        bow[numbered] = np.linalg.norm(faces["lifts"][:, 0], axis=2) / faces["size"][:, None]
        lead = bow[numbered] - bow[twin[elements]] + 1e-9 * np.sign(twin[elements] - numbered)
        face, corner = np.nonzero((kinds[elements] == CONVEX) & (~within | (lead > 0)))
        edges = numbered[face, corner]
        self.creases = creases = np.zeros(edges.size, CREASE)
        creases["face"] = face
        creases["corner"] = corner
        creases["goes_on"] = _goes_on(mesh, twin, kinds == CONVEX).reshape(-1, 2)[edges]
        self._wings = wings.reshape(-1, 3)[np.column_stack([edges, twin.ravel()[edges]])]
        self._axes = self.tips["axes"].copy()
        self._fit = self._rotation_fit()

    def _faces(self, mesh: Mesh, elements: Ints) -> Any:
        faces = np.zeros(elements.size, FACE)
        faces["nodes"] = self.nodes
        faces["corners"] = self.corners
        faces["lifts"] = np.stack([_lifts(self.corners, self.normals, k) for k in (1, 2)], axis=1)
        faces["area"] = mesh.measures[elements]
        faces["size"] = mesh.sizes[elements]
        arms = self.corners - self.corners.mean(axis=1, keepdims=True)
        faces["radius"] = np.linalg.norm(arms, axis=2).max(axis=1)
        # This height of the middle is exact on a sphere and on a cylinder.
        mean = self.normals.mean(axis=1)
        height = (self.normals * arms).sum(axis=2).mean(axis=1) / (1 + np.linalg.norm(mean, axis=1))
        height -= (faces["lifts"].sum(axis=(1, 2)) * unit(mean)).sum(axis=1) / 18
        faces["hump"][:, 0] = 27 * height[:, None] * unit(mean)
        turns = np.linalg.norm(self.normals - np.roll(self.normals, 1, axis=1), axis=2).max(axis=1)
        faces["bend"] = turns * (turns > 1e-9)
        faces["curvature"] = curvatures(mesh)[elements] * (turns > 1e-9)
        return faces

    def _tips(self) -> Any:
        faces = self.faces
        owner = self.faces["tips"]
        first = np.unique(owner, return_index=True)[1]
        tips: Any = np.zeros(first.size, TIP)
        tips["face"], tips["corner"] = np.divmod(first, 3)
        ways = unit(self.corners.mean(axis=1, keepdims=True) - self.corners)
        for axis, vectors in enumerate((self.normals, ways)):
            np.add.at(tips["axes"][:, axis], owner, vectors)
        for name in ("area", "size", "curvature"):
            tips[name] = np.bincount(owner.ravel(), np.repeat(faces[name], 3))
        counts = np.bincount(owner.ravel())
        tips["area"] /= 3
        tips["size"] /= counts
        tips["curvature"] /= counts
        convex = faces["edges"] == CONVEX
        tips["sharp"][owner[convex | np.roll(convex, 1, axis=1)]] = True
        tips["axes"] = unit(tips["axes"])
        tips["axes"][~tips["sharp"], 1] = 0
        tips["node"] = self.nodes.ravel()[first]
        return tips

    def _rotation_fit(self) -> Floats:
        """(3, 3 tips): gives the rotation that is nearest to the tips' displacements."""
        tips = self.tips
        places = self.corners[tips["face"], tips["corner"]]
        arms = places - np.average(places, axis=0, weights=tips["area"])
        modes = np.cross(np.eye(3)[:, None], arms).reshape(3, -1)
        weighted = modes * np.repeat(tips["area"], 3)
        return np.asarray(np.linalg.solve(weighted @ modes.T, weighted))

    @cached_property
    def tree(self) -> Tree:
        """Its boxes hold the true surface."""
        sags = np.linalg.norm(self.faces["lifts"], axis=3).max(axis=(1, 2)) / 3
        return make_tree(self.corners.mean(axis=1), sags)

    def move(self, u: Floats) -> None:
        """Displace the faces, and turn all directions with the side as a whole.

        What slid along a normal that was not turned would sink in. The matrix is the one by which
        the linear rotation `spin x` changes normals.
        """
        spin = self._fit @ u[self.tips["node"]].ravel()
        turn = np.eye(3) + np.cross(spin, np.eye(3)) + np.outer(spin, spin)
        self._turn = turn = turn / np.sqrt(1 + spin @ spin)
        self.faces["x"] = self.corners + u[self.nodes]
        self.faces["n"] = (self.normals.reshape(-1, 3) @ turn).reshape(-1, 3, 3)
        self.tips["axes"] = (self._axes.reshape(-1, 3) @ turn).reshape(-1, 2, 3)
        self.creases["wings"] = self._wings @ turn

    def tilts(self, faces: Ints) -> Floats:
        """The angles by which some faces have turned against the side as a whole."""
        now, before = (np.diff(x[faces], axis=1) for x in (self.faces["x"], self.corners))
        normals = unit(np.cross(now[:, 0], now[:, 1]))
        turned = unit(np.cross(before[:, 0], before[:, 1]) @ self._turn)
        return np.asarray(np.linalg.norm(normals - turned, axis=1))


def make_side(mesh: Mesh, elements: Ints, numbers: Ints, owner: Ints, first: int) -> Side:
    """As in the plane."""
    return Side(mesh, elements, numbers, owner, first)
