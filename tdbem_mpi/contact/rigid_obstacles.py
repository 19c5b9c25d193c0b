"""The rigid obstacles: planes, circles or spheres, and profiles that a formula gives."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.obstacle import body_compliance, recorded_points, side_of
from tdbem_mpi.contact.search import Peaks, narrow_phase
from tdbem_mpi.mesh.vectors import complete_frame, frames_of
from tdbem_mpi.model.case import Case, Circle, Clearance, Contact, Plane, field_at, history_of
from tdbem_mpi.model.separation import keeps_its_shape
from tdbem_mpi.runtime.compiled import kernel


class _Rigid:
    """Each kind is an `Obstacle`. The paper's element multipliers get nothing between the nodes."""

    def __init__(self, case: Case, contact: Contact, nodes: Ints, first_point: int) -> None:
        self.recorded = self.resolved = points = recorded_points(case, contact)
        self.compliance = body_compliance(case, contact.body)
        self.fixed = True
        self.normal = points.inward
        self.between = np.zeros(0)
        self._nodal = case.method.multiplier == "nodal"
        self._nodes = np.searchsorted(nodes, points.nodes)
        self._first_point = first_point
        self._side = side_of(case, contact, nodes, points, first_point)
        self._narrow = narrow_phase(case.dimension)

    def attach(self, out: Constraints, first: int) -> None:
        count, d = self._nodes.shape
        self._out = out
        own = slice(first, first + count)
        self._own = own
        self._all = slice(first, own.stop + self.between.size)
        terms = 1 if self._nodal else d
        out.frame[own] = frames_of(self.normal)
        out.terms[own] = terms
        out.point_count[own] = 1
        out.node[own, :terms] = self._nodes[:, :terms]
        out.factor[own, :terms] = 1 / terms
        out.point[own, 0] = self._first_point + np.arange(count)
        out.fraction[own, 0] = 1


class RigidPlane(_Rigid):
    def __init__(
        self, case: Case, contact: Contact, plane: Plane, nodes: Ints, first_point: int
    ) -> None:
        super().__init__(case, contact, nodes, first_point)
        self._plane = plane
        normal = np.array(plane.normal)
        self.normal = np.tile(normal, (self.recorded.count, 1))
        slots, elements, places, heights = self._narrow.lowest_between(self._side, normal)
        kept = slice(None if self._nodal else 0)
        self._places = (elements[kept], places[kept])
        heights = heights[kept]
        self.between = self._narrow.slot_weights(self._side)[slots[kept]]
        self._heights = np.r_[self.recorded.position @ normal, heights]

    def attach(self, out: Constraints, first: int) -> None:
        super().attach(out, first)
        self._narrow.constrain_inside(out, self._own.stop, self._side, *self._places)
        out.frame[self._all] = self._frame = out.frame[first].copy()

    def prepare(self, time: Floats) -> None:
        self._height = self._plane.height(time)
        self._motion = np.diff(self._plane.path(time), axis=0) @ self._frame.T
        self._motion[:, 0] = np.diff(self._height)

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        self._out.offset[self._all] = self._heights - self._height[k]
        self._out.motion[self._all] = self._motion[k]


class RigidProfile(_Rigid):
    def __init__(
        self, case: Case, contact: Contact, profile: Clearance, nodes: Ints, first_point: int
    ) -> None:
        super().__init__(case, contact, nodes, first_point)
        self._room = profile.clearance
        self._steady = keeps_its_shape(profile.clearance)
        self._first_peaks: Peaks | None = None
        if self._nodal and set(getattr(profile.clearance, "variables", ())) - {"t"}:
            self.between = self._narrow.slot_weights(self._side)

    def _room_at(self, points: Floats, time: Floats) -> Floats:
        """(times, points)"""
        return np.broadcast_to(
            field_at(self._room, points, time[:, None]), (time.size, len(points))
        )

    def _find_peaks(self, time: Floats, room: Floats) -> Peaks:
        """`room` is that of the contact points at the same times."""
        at_nodes = room[1:, self.recorded.owner].min(axis=2)
        floor = at_nodes - 1e-9 * np.abs(room).max(axis=1)[1:, None]
        return Peaks(*self._narrow.find_peaks(self._side, self._room_at, time, floor))

    def _put_peaks(self, peaks: Peaks, k: int) -> None:
        first = self._own.stop
        self._narrow.constrain_inside(
            self._out, first, self._side, peaks.elements[k], peaks.places[k]
        )
        self._out.frame[first : self._all.stop] = frames_of(peaks.inward[k])

    def _steady_peaks(self, room: Floats) -> Floats:
        """The clearance (times, slots) at peaks that stay in their places: those of t = 0."""
        if self._first_peaks is None:
            start = self._room_at(self.recorded.position, np.zeros(2))
            self._first_peaks = self._find_peaks(np.zeros(2), start)
            self._first_room = start[0, 0]
            self._put_peaks(self._first_peaks, 0)
        return np.asarray(self._first_peaks.before + (room[:, :1] - self._first_room))

    def prepare(self, time: Floats) -> None:
        room = self._room_at(self.recorded.position, time)
        self._offset = room[:-1]
        self._approach = -np.diff(room, axis=0)
        if not self.between.size:
            return
        if self._steady:
            before = self._steady_peaks(room[:-1])
            approach = self._approach[:, :1] * np.isfinite(before)
        else:
            self._peaks = self._find_peaks(time, room)
            before = self._peaks.before
            approach = self._peaks.approach
            self.fixed = not np.isfinite(before).any()
        self._offset = np.hstack([self._offset, before])
        self._approach = np.hstack([self._approach, approach])

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        out = self._out
        if not self.fixed:
            self._put_peaks(self._peaks, k)
        out.motion[self._all] = 0
        out.offset[self._all] = self._offset[k]
        out.motion[self._all, 0] = self._approach[k]


@kernel
def _face_circle(
    out: Constraints, first: int, position: Floats, u: Floats, center: Floats, radius: Floats
) -> None:
    """Turn constraints to the radius through their displaced points. `center` (2, d) and `radius`
    (2,) are those at the start and the end of the step.
    """
    d = u.shape[1]
    for point in range(len(position)):
        i = first + point
        length = 0.0
        frame = out.frame[i]
        for axis in range(d):
            frame[0, axis] = position[point, axis] - center[0, axis]
            for term in range(out.terms[i]):
                frame[0, axis] += out.factor[i, term] * u[out.node[i, term], axis]
            length += frame[0, axis] ** 2
        for axis in range(d):
            frame[0, axis] /= np.sqrt(length)
        complete_frame(frame)
        out.offset[i] = -radius[0]
        for a in range(d):
            out.offset[i] += frame[0, a] * (position[point, a] - center[0, a])
            out.motion[i, a] = (radius[1] - radius[0]) * (a == 0)
            for axis in range(d):
                out.motion[i, a] += frame[a, axis] * (center[1, axis] - center[0, axis])


class RigidCircle(_Rigid):
    def __init__(
        self, case: Case, contact: Contact, circle: Circle, nodes: Ints, first_point: int
    ) -> None:
        super().__init__(case, contact, nodes, first_point)
        self._circle = circle
        self.fixed = False
        self.prepare(np.zeros(1))
        spokes = self.recorded.position - self._center[0]
        self.normal = spokes / np.linalg.norm(spokes, axis=1, keepdims=True)
        self.between = self._narrow.slot_weights(self._side)[: None if self._nodal else 0]

    def prepare(self, time: Floats) -> None:
        self._center = np.column_stack([history_of(field, time) for field in self._circle.center])
        self._radius = history_of(self._circle.radius, time).copy()

    def place(self, k: int, before: Floats, increment: Floats) -> None:
        paths = self._center[k : k + 2], self._radius[k : k + 2]
        _face_circle(self._out, self._own.start, self.recorded.position, before, *paths)
        if self._nodal:
            self._narrow.constrain_circle(self._out, self._own.stop, self._side, before, *paths)
