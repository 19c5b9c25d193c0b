"""The mesh of one body: its boundary, and then its cracks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.normals import corner_normals
from tdbem_mpi.mesh.topology import opposite_half_edges

# Elements that turn by less than this, about as much as their neighbours do, stand for a curve.
_FACET = np.radians(46.3)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Straight elements, loop after loop and in order of travel, with the body on their left.

    Or flat triangles in any order, each anticlockwise as seen from outside the body.

    The elements and nodes of cracks come last. Such an element is the face that the crack's normal
    points to, so its own outward normal is the opposite one. Its nodes carry the jump of the
    displacement: that of this face, less that of the other.
    """

    points: Floats  # (nodes, d)
    elements: Ints  # (elements, d): their nodes
    sides: Mapping[str, Ints]  # element numbers; sides may overlap and need not cover the mesh
    bounded: bool = True  # False for an exterior domain and for an open line or surface
    uncorrected_points: Floats | None = (
        None  # the nodes, before they rose to give a sphere its volume
    )
    cracks: Mapping[str, Ints] = field(default_factory=dict)  # their elements; each is a side too
    # (mouths, 3): where a crack meets the boundary, three nodes a, b, c lie at one place. The
    # boundary has a and b, and the jump at the crack's own c is U_a - U_b.
    mouths: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))

    @property
    def boundary(self) -> "Mesh":
        """Without the cracks, and with the same numbers. The whole plane or space has none."""
        return self._uncracked if self.cracks else self

    @cached_property
    def _uncracked(self) -> "Mesh":
        count = min(int(own[0]) for own in self.cracks.values())
        nodes = self.elements[count:].min()
        sides = {name: own[own < count] for name, own in self.sides.items()}
        return replace(
            self,
            points=self.points[:nodes],
            elements=self.elements[:count],
            sides={name: own for name, own in sides.items() if own.size},
            uncorrected_points=None
            if self.uncorrected_points is None
            else self.uncorrected_points[:nodes],
            cracks={},
        )

    @cached_property
    def faces(self) -> "Mesh":
        """The elements of the cracks alone, on the same nodes."""
        return Mesh(self.points, self.elements[self.crack_elements], {}, bounded=False)

    @cached_property
    def welded(self) -> Ints:
        """The elements, with one node for all those of each mouth."""
        numbers = np.arange(max(len(self.points), self.mouths.max(initial=0) + 1))
        numbers[self.mouths] = self.mouths.min(axis=1, keepdims=True)
        return np.asarray(numbers[self.elements])

    @cached_property
    def crack_nodes(self) -> Bools:
        """(nodes,)"""
        return np.arange(len(self.points)) >= len(self.boundary.points)

    @cached_property
    def crack_elements(self) -> Bools:
        """(elements,)"""
        return np.arange(len(self.elements)) >= len(self.boundary.elements)

    @property
    def true_points(self) -> Floats:
        """The nodes' places on the true boundary, at which the body touches others."""
        return self.points if self.uncorrected_points is None else self.uncorrected_points

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def measures(self) -> Floats:
        """The length or area of each element."""
        corners = self.points[self.elements]
        edges = corners[:, 1:] - corners[:, :1]
        volumes = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
        return np.asarray(volumes / math.factorial(self.dimension - 1))

    @cached_property
    def sizes(self) -> Floats:
        """Each element's typical edge: a triangle counts as half a square."""
        return self.lengths if self.dimension == 2 else np.sqrt(2 * self.measures)

    @cached_property
    def diameters(self) -> Floats:
        """The longest edge of each element."""
        corners = self.points[self.elements]
        return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1))

    def _ends(self, elements: Ints) -> Ints:
        """The nodes at which some elements end, other than at a mouth."""
        if self.dimension == 3 and elements.size:
            return np.unique(elements[opposite_half_edges(elements) < 0])
        return np.setdiff1d(np.flatnonzero(np.bincount(elements.ravel()) == 1), self.mouths)

    @cached_property
    def rim(self) -> Ints:
        """The nodes at which an open boundary ends."""
        return self._ends(self.boundary.elements)

    @cached_property
    def tips(self) -> Ints:
        """The nodes at which the cracks end inside the body: in space, those of their fronts."""
        return self._ends(self.faces.elements)

    @cached_property
    def is_even_sheet(self) -> bool:
        """Whether it is open, with equal elements that all face one way, as a regular grid is."""
        if self.bounded or np.ptp(self.measures) > 1e-6 * self.measures[0]:
            return False
        return bool(np.abs(self.normals - self.normals[0]).max() < 1e-6)

    @cached_property
    def lengths(self) -> Floats:
        start, end = self.points[self.elements.T]
        return np.hypot(*(end - start).T)

    @cached_property
    def tangents(self) -> Floats:
        start, end = self.points[self.elements.T]
        return (end - start) / self.lengths[:, None]

    @cached_property
    def normals(self) -> Floats:
        """Outward unit normals, (elements, d)."""
        if self.dimension == 3:
            a, b, c = self.points[self.elements.T]
            return np.asarray(np.cross(b - a, c - a) / (2 * self.measures[:, None]))
        return self.tangents[:, ::-1] * np.array([1.0, -1.0])

    @cached_property
    def neighbours(self) -> Ints:
        """The element beyond each end, (elements, 2). At the end of a line, the element itself."""
        own = np.arange(len(self.elements))
        arriving, leaving = np.full((2, len(self.points)), -1)
        leaving[self.elements[:, 0]] = arriving[self.elements[:, 1]] = own
        found = np.column_stack([arriving[self.elements[:, 0]], leaving[self.elements[:, 1]]])
        return np.where(found < 0, own[:, None], found)

    @cached_property
    def curve_normals(self) -> Floats:
        """The outward normal of the true boundary at each corner of each element, (elements, d, d).

        In the plane, a node is on a curve if the boundary bends there as it does at a neighbouring
        node. Its normal is then that of the circle through it and both neighbours. At a corner,
        and on a straight side, an element keeps its own normal.
        """
        if self.dimension == 3:
            return corner_normals(self.true_points, self.elements)
        before, after = self.neighbours.T
        t = self.tangents
        h = self.lengths
        turn = np.arctan2(
            t[before, 0] * t[:, 1] - t[before, 1] * t[:, 0], (t[before] * t).sum(axis=1)
        )
        bend = turn / (h + h[before]) * (np.abs(turn) < _FACET)  # half the curvature at each start
        ratios = np.array([bend[before], bend[after]]) / np.where(bend, bend, np.inf)
        curved = ((ratios > 0.31) & (ratios < 3.3)).any(axis=0) & (np.abs(turn) > 1e-7)
        between = self.normals[before] * h[:, None] + self.normals * h[before, None]
        between /= np.maximum(np.hypot(*between.T), 1e-300)[:, None]
        ends = np.column_stack([np.arange(len(h)), after])
        smooth = curved[ends] & (self.neighbours != ends[:, :1])
        return np.where(smooth[..., None], between[ends], self.normals[:, None])
