"""`Mesh`: the boundary elements of one body, as arrays of nodes and of element connectivity.

Throughout the package, d is the dimension of the body, 2 or 3. It is also the number of corners of
an element: a straight segment in 2D, and a flat triangle in 3D.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh.normals import corner_normals
from tdbem_mpi.mesh.topology import opposite_half_edges

# A node of a 2D mesh lies on a smooth curve, and is no corner, if the boundary turns there by less
# than this angle, and if the curvature at a neighbouring node is within these ratios of its own.
# The angle admits a circle of 8 elements; the ratios were chosen by trial.
_MAX_SMOOTH_TURN = np.radians(off_round(45, 1.3))
_MIN_CURVATURE_RATIO = off_round(0.3, 0.01)
_MAX_CURVATURE_RATIO = off_round(3, 0.3)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The boundary and the cracks of one body: segments in 2D, and triangles in 3D.

    Two arrays define a mesh. Everything else, such as areas and normals, is computed from them
    when first asked for, so do not change them in place. This is the unit square:

        points = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
        elements = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
        square = Mesh(points, elements, sides={"top": np.array([2])})

    The constructor checks nothing. To have arrays checked, ordered and oriented, give them to
    `load_case` as the `nodes` and `cells` of a geometry.

    Orientation. In 2D the segments come loop after loop, each loop in its order of travel, with
    the body on the left. In 3D the triangles come in any order, and each runs anticlockwise as
    seen from outside the body.

    Cracks. Their elements and nodes come after those of the boundary. One element stands for both
    faces of a crack. It is oriented as the face toward which the crack's normal points, so its
    outward normal is the opposite of the crack's. Its nodes hold the displacement jump: the
    displacement of that face minus that of the other.

    Attributes:
        points: (nodes, d), the coordinates of the nodes.
        elements: (elements, d), the node numbers of each element.
        sides: the element numbers of each named part of the mesh. Sides may overlap, and need not
            cover the mesh.
        bounded: False for an exterior domain, a half-space and a full space.
        uncorrected_points: (nodes, d), the nodes on the true sphere, if `points` were moved
            outward to give the mesh the volume of that sphere; otherwise None.
        cracks: the element numbers of each crack, by name. Each crack is a side too.
        mouths: (mouths, 3), the three coincident nodes a, b, c wherever a crack meets the boundary.
            The boundary has a and b, one on either side of the crack. The crack has c, whose
            displacement jump is U_a - U_b.
    """

    points: Floats
    elements: Ints
    sides: Mapping[str, Ints] = field(default_factory=dict)
    bounded: bool = True
    uncorrected_points: Floats | None = None
    cracks: Mapping[str, Ints] = field(default_factory=dict)
    mouths: Ints = field(default_factory=lambda: np.zeros((0, 3), np.int64))

    # Geometry of the elements

    @property
    def dimension(self) -> int:
        """The dimension d of the body, 2 or 3."""
        return int(self.points.shape[1])

    @cached_property
    def measures(self) -> Floats:
        """(elements,): the length of each segment, or the area of each triangle."""
        corners = self.points[self.elements]
        edges = corners[:, 1:] - corners[:, :1]
        jacobians = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1)))
        return np.asarray(jacobians / math.factorial(self.dimension - 1))

    @cached_property
    def sizes(self) -> Floats:
        """(elements,): the element size h, which is the length in 2D and sqrt(2 area) in 3D."""
        return self.lengths if self.dimension == 2 else np.sqrt(2 * self.measures)

    @cached_property
    def diameters(self) -> Floats:
        """(elements,): the length of the longest edge of each element."""
        corners = self.points[self.elements]
        return np.asarray(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1))

    @cached_property
    def normals(self) -> Floats:
        """(elements, d): the unit normal of each element, which points out of the body."""
        if self.dimension == 3:
            a, b, c = self.points[self.elements.T]
            return np.asarray(np.cross(b - a, c - a) / (2 * self.measures[:, None]))
        return self.tangents[:, ::-1] * np.array([1.0, -1.0])

    @cached_property
    def rim(self) -> Ints:
        """The nodes at which an open boundary, such as the surface of a half-space, ends."""
        return self._end_nodes(self.boundary.elements)

    @cached_property
    def is_uniform_sheet(self) -> bool:
        """Whether the mesh is unbounded, with elements of one size and one normal, like a grid."""
        if self.bounded or np.ptp(self.measures) > 1e-6 * self.measures[0]:
            return False
        return bool(np.abs(self.normals - self.normals[0]).max() < 1e-6)

    def _end_nodes(self, elements: Ints) -> Ints:
        """Return the nodes on the border of the line or surface `elements`, except crack mouths."""
        if self.dimension == 3 and elements.size:
            return np.unique(elements[opposite_half_edges(elements) < 0])
        return np.setdiff1d(np.flatnonzero(np.bincount(elements.ravel()) == 1), self.mouths)

    # Only in 2D

    @cached_property
    def lengths(self) -> Floats:
        """(elements,): the length of each segment of a 2D mesh."""
        start, end = self.points[self.elements.T]
        return np.hypot(*(end - start).T)

    @cached_property
    def tangents(self) -> Floats:
        """(elements, 2): the unit vector from the first node of each segment to its second."""
        start, end = self.points[self.elements.T]
        return (end - start) / self.lengths[:, None]

    @cached_property
    def neighbours(self) -> Ints:
        """(elements, 2): the previous and the next segment; at an open end, the segment itself."""
        own = np.arange(len(self.elements))
        first, second = self.elements.T
        arriving, leaving = np.full((2, len(self.points)), -1)
        leaving[first] = own
        arriving[second] = own
        adjacent = np.column_stack([arriving[first], leaving[second]])
        return np.where(adjacent < 0, own[:, None], adjacent)

    # The true boundary: the piecewise smooth one that the elements approximate

    @property
    def true_points(self) -> Floats:
        """(nodes, d): the nodes on the true boundary, from which contact gaps are measured."""
        return self.points if self.uncorrected_points is None else self.uncorrected_points

    @cached_property
    def true_normals(self) -> Floats:
        """(elements, d, d): the outward normal of the true boundary at each element's corners.

        The true boundary is the piecewise smooth one that the elements approximate. Where it is
        smooth, the elements at a node have one normal; at a corner or a sharp edge, they differ.
        """
        if self.dimension == 3:
            return corner_normals(self.true_points, self.elements)
        return self._curve_normals_2d()

    def _curve_normals_2d(self) -> Floats:
        """Return `true_normals` of a 2D mesh.

        A node lies on a curve if the curvature there is about the same as at a neighbouring
        node. Its normal is then that of the circle through it and its two neighbours.
        """
        before, after = self.neighbours.T
        t = self.tangents
        h = self.lengths
        # These arrays hold values at the first node of each element.
        sine = t[before, 0] * t[:, 1] - t[before, 1] * t[:, 0]
        turn = np.arctan2(sine, (t[before] * t).sum(axis=1))
        half_curvature = np.where(np.abs(turn) < _MAX_SMOOTH_TURN, turn / (h + h[before]), 0)
        beside = np.array([half_curvature[before], half_curvature[after]])
        ratios = beside / np.where(half_curvature, half_curvature, np.inf)
        similar = (ratios > _MIN_CURVATURE_RATIO) & (ratios < _MAX_CURVATURE_RATIO)
        on_curve = similar.any(axis=0) & (np.abs(turn) > 1e-7)
        circle_normals = self.normals[before] * h[:, None] + self.normals * h[before, None]
        circle_normals /= np.maximum(np.hypot(*circle_normals.T), 1e-300)[:, None]

        ends = np.column_stack([np.arange(len(h)), after])  # the elements that start at each end
        smooth = on_curve[ends] & (self.neighbours != ends[:, :1])
        return np.where(smooth[..., None], circle_normals[ends], self.normals[:, None])

    # Cracks

    @property
    def boundary(self) -> "Mesh":
        """The mesh without its cracks, with the same numbering. It is empty for a full space."""
        return self._without_cracks if self.cracks else self

    @cached_property
    def _without_cracks(self) -> "Mesh":
        element_count = min(int(elements[0]) for elements in self.cracks.values())
        node_count = self.elements[element_count:].min()
        sides = {name: side[side < element_count] for name, side in self.sides.items()}
        uncorrected = self.uncorrected_points
        return replace(
            self,
            points=self.points[:node_count],
            elements=self.elements[:element_count],
            sides={name: side for name, side in sides.items() if side.size},
            uncorrected_points=None if uncorrected is None else uncorrected[:node_count],
            cracks={},
        )

    @cached_property
    def faces(self) -> "Mesh":
        """The mesh of the crack elements alone, with the same nodes."""
        return Mesh(self.points, self.elements[self.crack_elements], bounded=False)

    @cached_property
    def crack_nodes(self) -> Bools:
        """(nodes,): whether each node belongs to a crack, and so holds a displacement jump."""
        return np.arange(len(self.points)) >= len(self.boundary.points)

    @cached_property
    def crack_elements(self) -> Bools:
        """(elements,): whether each element belongs to a crack."""
        return np.arange(len(self.elements)) >= len(self.boundary.elements)

    @cached_property
    def tips(self) -> Ints:
        """The nodes at which cracks end inside the body: their tips in 2D, their fronts in 3D."""
        return self._end_nodes(self.faces.elements)

    @cached_property
    def welded(self) -> Ints:
        """(elements, d): `elements`, with the three nodes of each crack mouth merged into one."""
        numbers = np.arange(max(len(self.points), self.mouths.max(initial=0) + 1))
        numbers[self.mouths] = self.mouths.min(axis=1, keepdims=True)
        return np.asarray(numbers[self.elements])
