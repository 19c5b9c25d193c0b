"""The rigid obstacles: a plane, a circle or sphere, and a profile given by a clearance formula.

Each constrains the gap at the contact points, as in the paper. With nodal multipliers it adds
sub-element constraints where the gap has a minimum between the nodes.
"""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.obstacle import Obstacle, body_compliance, recorded_points, side_surface
from tdbem_mpi.contact.search.common import ProfilePeaks
from tdbem_mpi.mesh.vectors import complete_frame, frames_of
from tdbem_mpi.model.case import Case, Circle, Clearance, Contact, Plane, field_at, history_of
from tdbem_mpi.model.fields import is_space_plus_time
from tdbem_mpi.runtime.compiled import kernel


class _RigidObstacle(Obstacle):
    """The part that all rigid obstacles share: one constraint at each contact point."""

    def __init__(self, case: Case, contact: Contact, contact_nodes: Ints, first_point: int) -> None:
        """`contact_nodes` are all nodes of the case that may touch, sorted. This contact's points
        are numbered from `first_point` on.
        """
        points = recorded_points(case, contact)
        self.recorded = points
        self.slave_points = points
        self.compliance = body_compliance(case, contact.body)
        self.fixed = True
        self.normal = points.inward
        self.subelement_weights = np.zeros(0)
        self._nodal = case.method.multiplier == "nodal"
        self._point_nodes = np.searchsorted(contact_nodes, points.nodes)
        self._first_point = first_point
        self._surface = side_surface(case, contact, contact_nodes, points, first_point)

    def attach(self, out: Constraints, first: int) -> None:
        count, d = self._point_nodes.shape
        self._out = out
        self._first_subelement = first + count
        self._rows = slice(first, first + count + self.subelement_weights.size)
        at_points = slice(first, first + count)
        terms = 1 if self._nodal else d
        out.frame[at_points] = frames_of(self.normal)
        out.terms[at_points] = terms
        out.node[at_points, :terms] = self._point_nodes[:, :terms]
        out.factor[at_points, :terms] = 1 / terms
        out.point_count[at_points] = 1
        out.point[at_points, 0] = self._first_point + np.arange(count)
        out.fraction[at_points, 0] = 1


class RigidPlane(_RigidObstacle):
    """A rigid plane with a fixed normal. It may move along that normal, and slide."""

    def __init__(
        self, case: Case, contact: Contact, plane: Plane, contact_nodes: Ints, first_point: int
    ) -> None:
        super().__init__(case, contact, contact_nodes, first_point)
        self._plane = plane
        normal = np.array(plane.normal)
        self.normal = np.tile(normal, (self.recorded.count, 1))
        self._heights = self.recorded.position @ normal  # of all constraints, at rest
        if self._nodal:
            self._lowest = self._surface.lowest_points(normal)
            self.subelement_weights = self._lowest.weights
            self._heights = np.r_[self._heights, self._lowest.heights]

    def attach(self, out: Constraints, first: int) -> None:
        super().attach(out, first)
        if self._nodal:
            self._surface.constrain_at(
                out, self._first_subelement, self._lowest.elements, self._lowest.coordinates
            )
        self._frame = out.frame[first].copy()
        out.frame[self._rows] = self._frame

    def prepare(self, time: Floats) -> None:
        self._plane_height = self._plane.height(time)
        self._motion = np.diff(self._plane.path(time), axis=0) @ self._frame.T
        self._motion[:, 0] = np.diff(self._plane_height)

    def write_constraints(self, k: int, u: Floats, increment: Floats) -> None:
        self._out.offset[self._rows] = self._heights - self._plane_height[k]
        self._out.motion[self._rows] = self._motion[k]


class RigidProfile(_RigidObstacle):
    """A rigid obstacle given by its clearance from the undeformed side, in position and time.

    It pushes along the body's inward normal. A peak of the profile is a minimum of the clearance.
    """

    def __init__(
        self,
        case: Case,
        contact: Contact,
        profile: Clearance,
        contact_nodes: Ints,
        first_point: int,
    ) -> None:
        super().__init__(case, contact, contact_nodes, first_point)
        self._clearance = profile.clearance
        self._keeps_shape = is_space_plus_time(profile.clearance)
        self._initial_peaks: ProfilePeaks | None = None
        varies_along_side = set(getattr(profile.clearance, "variables", ())) - {"t"}
        if self._nodal and varies_along_side:
            self.subelement_weights = self._surface.subelement_weights

    def _clearance_at(self, points: Floats, time: Floats) -> Floats:
        """Return the clearance (times, points) at `points` (count, d)."""
        values = field_at(self._clearance, points, time[:, None])
        return np.broadcast_to(values, (time.size, len(points)))

    def _find_peaks(self, time: Floats, at_points: Floats) -> ProfilePeaks:
        """Return the peaks at which the clearance is less than at the nodes of their element.

        `at_points` (times, points) is the clearance of the contact points.
        """
        least_at_nodes = at_points[1:, self.recorded.corner_points].min(axis=2)
        rounding = 1e-9 * np.abs(at_points).max(axis=1)[1:, None]
        return self._surface.find_peaks(self._clearance_at, time, least_at_nodes - rounding)

    def _constrain_peaks(self, peaks: ProfilePeaks, k: int) -> None:
        """Move the sub-element constraints to the peaks of step k."""
        first = self._first_subelement
        self._surface.constrain_at(self._out, first, peaks.elements[k], peaks.coordinates[k])
        self._out.frame[first : self._rows.stop] = frames_of(peaks.inward[k])

    def _clearance_of_steady_peaks(self, at_points: Floats) -> Floats:
        """Return the clearance (times, sub-element constraints) of a profile that keeps its shape.

        Its peaks stay where they are at t = 0, and their clearance changes as that of any contact
        point does in `at_points` (times, points).
        """
        if self._initial_peaks is None:
            initial = self._clearance_at(self.recorded.position, np.zeros(2))
            self._initial_peaks = self._find_peaks(np.zeros(2), initial)
            self._initial_clearance = initial[0, 0]
            self._constrain_peaks(self._initial_peaks, 0)
        change = at_points[:, :1] - self._initial_clearance
        return np.asarray(self._initial_peaks.clearance + change)

    def prepare(self, time: Floats) -> None:
        at_points = self._clearance_at(self.recorded.position, time)
        self._offset = at_points[:-1]
        self._approach = -np.diff(at_points, axis=0)
        if not self.subelement_weights.size:
            return
        if self._keeps_shape:
            clearance = self._clearance_of_steady_peaks(at_points[:-1])
            approach = np.where(np.isfinite(clearance), self._approach[:, :1], 0.0)
        else:
            self._peaks = self._find_peaks(time, at_points)
            clearance = self._peaks.clearance
            approach = self._peaks.approach
            self.fixed = not np.isfinite(clearance).any()
        self._offset = np.hstack([self._offset, clearance])
        self._approach = np.hstack([self._approach, approach])

    def write_constraints(self, k: int, u: Floats, increment: Floats) -> None:
        if not self.fixed:
            self._constrain_peaks(self._peaks, k)
        self._out.offset[self._rows] = self._offset[k]
        self._out.motion[self._rows] = 0
        self._out.motion[self._rows, 0] = self._approach[k]


@kernel
def _constrain_points_to_circle(
    out: Constraints, first: int, position: Floats, u: Floats, center: Floats, radius: Floats
) -> None:
    """Write frame, offset and motion for contact points against a circle or a sphere.

    The normal is radial, through the displaced point. `position` (points, d) is the reference
    position. `center` (2, d) and `radius` (2,) hold the values at the step's start and end.
    """
    d = u.shape[1]
    for point in range(len(position)):
        i = first + point
        frame = out.frame[i]
        square = 0.0
        for axis in range(d):
            frame[0, axis] = position[point, axis] - center[0, axis]
            for term in range(out.terms[i]):
                frame[0, axis] += out.factor[i, term] * u[out.node[i, term], axis]
            square += frame[0, axis] ** 2
        for axis in range(d):
            frame[0, axis] /= np.sqrt(square)
        complete_frame(frame)
        out.offset[i] = -radius[0]
        for a in range(d):
            out.offset[i] += frame[0, a] * (position[point, a] - center[0, a])
            out.motion[i, a] = radius[1] - radius[0] if a == 0 else 0.0
            for axis in range(d):
                out.motion[i, a] += frame[a, axis] * (center[1, axis] - center[0, axis])


class RigidCircle(_RigidObstacle):
    """A rigid circle, or in 3D a sphere, whose centre and radius may change in time."""

    def __init__(
        self, case: Case, contact: Contact, circle: Circle, contact_nodes: Ints, first_point: int
    ) -> None:
        super().__init__(case, contact, contact_nodes, first_point)
        self._circle = circle
        self.fixed = False
        self.prepare(np.zeros(1))
        radial = self.recorded.position - self._center[0]
        self.normal = radial / np.linalg.norm(radial, axis=1, keepdims=True)
        if self._nodal:
            self.subelement_weights = self._surface.subelement_weights

    def prepare(self, time: Floats) -> None:
        self._center = np.column_stack([history_of(field, time) for field in self._circle.center])
        self._radius = history_of(self._circle.radius, time).copy()

    def write_constraints(self, k: int, u: Floats, increment: Floats) -> None:
        out = self._out
        center = self._center[k : k + 2]
        radius = self._radius[k : k + 2]
        _constrain_points_to_circle(
            out, self._rows.start, self.recorded.position, u, center, radius
        )
        if self._nodal:
            self._surface.constrain_to_circle(out, self._first_subelement, u, center, radius)
