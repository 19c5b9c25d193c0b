"""The rigid obstacles: a plane, a circle or sphere, and a profile given by a clearance formula.

Each constrains the gap at the contact points, as in the paper. With nodal multipliers it adds
sub-element constraints where the gap has a minimum between the nodes.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.obstacle import Obstacle, Part, body_compliance, side_surface
from tdbem_mpi.contact.search.common import ProfilePeaks
from tdbem_mpi.contact.search.driver import ContactSurface
from tdbem_mpi.mesh.vectors import complete_frame, frames_of
from tdbem_mpi.model.case import Case, Circle, Clearance, Contact, Plane, field_at, history_of
from tdbem_mpi.model.fields import is_space_plus_time
from tdbem_mpi.runtime.compiled import kernel


def has_subelement_constraints(case: Case, contact: Contact) -> bool:
    """Return whether a rigid obstacle may touch between the nodes, which takes the whole side."""
    if case.method.multiplier != "nodal":
        return False
    if isinstance(contact.obstacle, Clearance):
        return bool(set(getattr(contact.obstacle.clearance, "variables", ())) - {"t"})
    return True


class RigidObstacle(Obstacle):
    """The part that all rigid obstacles share: one constraint at each contact point.

    Attributes:
        fixed: whether only the offsets and motions change during the prepared steps.
    """

    def __init__(self, case: Case, part: Part) -> None:
        self._case = case
        self._part = part
        self._points = points = part.sides.recorded
        self.compliance = body_compliance(case, part.contact.body)
        self.fixed = True
        self.normal = points.inward
        self._between_nodes = has_subelement_constraints(case, part.contact)
        self._owned_points = np.flatnonzero(part.owns[points.nodes[:, 0]])
        self._position = points.position[self._owned_points]
        self._set_subelements(np.zeros(0), np.zeros(0, np.int64))

    @cached_property
    def _surface(self) -> ContactSurface:
        part = self._part
        nodes = part.contact_nodes
        return side_surface(self._case, part.contact, nodes, self._points, part.first_point)

    def _set_subelements(self, weights: Floats, nodes: Ints) -> None:
        """Add sub-element constraints with these `weights`, each tied to one of the `nodes`."""
        self.subelement_weights = weights
        self._owned_subelements = np.flatnonzero(self._part.owns[self._part.contact_nodes[nodes]])
        subelements = self._points.count + self._owned_subelements
        self.owned = np.concatenate([self._owned_points, subelements])

    def attach(self, out: Constraints, first: int) -> None:
        owned = self._owned_points
        self._out = out
        self._first_subelement = first + owned.size
        self._rows = slice(first, first + self.owned.size)
        at_points = slice(first, self._first_subelement)
        terms = 1 if self._case.method.multiplier == "nodal" else self._case.dimension
        nodes = self._points.nodes[owned, :terms]
        out.frame[at_points] = frames_of(self.normal[owned])
        out.terms[at_points] = terms
        out.node[at_points, :terms] = np.searchsorted(self._part.contact_nodes, nodes)
        out.factor[at_points, :terms] = 1 / terms
        out.point_count[at_points] = 1
        out.point[at_points, 0] = self._part.first_point + owned
        out.fraction[at_points, 0] = 1

    @abstractmethod
    def prepare(self, time: Floats) -> None:
        """Evaluate the prescribed motion for a block of steps with the times (steps + 1,)."""

    @abstractmethod
    def write_constraints(self, k: int, u: Floats) -> None:
        """Write the constraints for step k of the prepared block.

        `u` (contact nodes, d) is the displacement at the step's start.
        """


class RigidPlane(RigidObstacle):
    """A rigid plane with a fixed normal. It may move along that normal, and slide."""

    def __init__(self, case: Case, plane: Plane, part: Part) -> None:
        super().__init__(case, part)
        self._plane = plane
        normal = np.array(plane.normal)
        self.normal = np.tile(normal, (self._points.count, 1))
        self._frame = frames_of(normal[None])[0]
        heights = self._points.position @ normal  # of all constraints, at rest
        if self._between_nodes:
            self._lowest = lowest = self._surface.lowest_points(normal)
            self._set_subelements(lowest.weights, self._surface.nodes[lowest.elements, 0])
            heights = np.r_[heights, lowest.heights]
        self._heights = heights[self.owned]

    def attach(self, out: Constraints, first: int) -> None:
        super().attach(out, first)
        if self._between_nodes:
            elements = self._lowest.elements[self._owned_subelements]
            coordinates = self._lowest.coordinates[self._owned_subelements]
            self._surface.constrain_at(out, self._first_subelement, elements, coordinates)
        out.frame[self._rows] = self._frame

    def prepare(self, time: Floats) -> None:
        self._plane_height = self._plane.height(time)
        self._motion = np.diff(self._plane.path(time), axis=0) @ self._frame.T
        self._motion[:, 0] = np.diff(self._plane_height)

    def write_constraints(self, k: int, u: Floats) -> None:
        self._out.offset[self._rows] = self._heights - self._plane_height[k]
        self._out.motion[self._rows] = self._motion[k]


class RigidProfile(RigidObstacle):
    """A rigid obstacle given by its clearance from the undeformed side, in position and time.

    It pushes along the body's inward normal. A peak of the profile is a minimum of the clearance.
    """

    def __init__(self, case: Case, profile: Clearance, part: Part) -> None:
        super().__init__(case, part)
        self._clearance = profile.clearance
        self._keeps_shape = is_space_plus_time(profile.clearance)
        self._initial_peaks: ProfilePeaks | None = None
        if self._between_nodes:
            self._set_subelements(self._surface.subelement_weights, self._surface.subelement_nodes)

    def _clearance_at(self, points: Floats, time: Floats) -> Floats:
        """Return the clearance (times, points) at `points` (count, d)."""
        values = field_at(self._clearance, points, time[:, None])
        return np.broadcast_to(values, (time.size, len(points)))

    def _find_peaks(self, time: Floats, at_points: Floats) -> ProfilePeaks:
        """Return the owned peaks at which the clearance is less than at the nodes of their element.

        `at_points` (times, points) is the clearance of all contact points of the side.
        """
        least_at_nodes = at_points[1:, self._points.corner_points].min(axis=2)
        rounding = 1e-9 * np.abs(at_points).max(axis=1)[1:, None]
        peaks = self._surface.find_peaks(self._clearance_at, time, least_at_nodes - rounding)
        return ProfilePeaks._make(values.take(self._owned_subelements, axis=1) for values in peaks)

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
            initial = self._clearance_at(self._points.position, np.zeros(2))
            self._initial_peaks = self._find_peaks(np.zeros(2), initial)
            self._initial_clearance = initial[0, 0]
            self._constrain_peaks(self._initial_peaks, 0)
        change = at_points[:, :1] - self._initial_clearance
        return np.asarray(self._initial_peaks.clearance + change)

    def _set_point_clearances(self, clearance: Floats) -> None:
        """Take the `clearance` (times, owned points) for a block of steps."""
        self._offset = clearance[:-1]
        self._approach = -np.diff(clearance, axis=0)

    def prepare(self, time: Floats) -> None:
        if not self._between_nodes:
            self._set_point_clearances(self._clearance_at(self._position, time))
            return
        at_points = self._clearance_at(self._points.position, time)
        self._set_point_clearances(at_points[:, self._owned_points])
        if self._keeps_shape:
            clearance = self._clearance_of_steady_peaks(at_points[:-1])
            approach = np.where(np.isfinite(clearance), -np.diff(at_points[:, :1], axis=0), 0.0)
        else:
            self._peaks = self._find_peaks(time, at_points)
            clearance = self._peaks.clearance
            approach = self._peaks.approach
            self.fixed = not np.isfinite(clearance).any()
        self._offset = np.hstack([self._offset, clearance])
        self._approach = np.hstack([self._approach, approach])

    def write_constraints(self, k: int, u: Floats) -> None:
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


class RigidCircle(RigidObstacle):
    """A rigid circle, or in 3D a sphere, whose centre and radius may change in time."""

    def __init__(self, case: Case, circle: Circle, part: Part) -> None:
        super().__init__(case, part)
        self._circle = circle
        self.fixed = False
        self.prepare(np.zeros(1))
        radial = self._points.position - self._center[0]
        self.normal = radial / np.linalg.norm(radial, axis=1, keepdims=True)
        if self._between_nodes:
            self._set_subelements(self._surface.subelement_weights, self._surface.subelement_nodes)

    def prepare(self, time: Floats) -> None:
        self._center = np.column_stack([history_of(field, time) for field in self._circle.center])
        self._radius = history_of(self._circle.radius, time).copy()

    def write_constraints(self, k: int, u: Floats) -> None:
        out = self._out
        center = self._center[k : k + 2]
        radius = self._radius[k : k + 2]
        _constrain_points_to_circle(out, self._rows.start, self._position, u, center, radius)
        owned = self._owned_subelements
        if owned.size:
            self._surface.constrain_to_circle(out, self._first_subelement, owned, u, center, radius)
