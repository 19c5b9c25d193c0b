"""Where the obstacles are, as seen from the contact points."""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import (
    Case,
    Circle,
    Clearance,
    Contact,
    OtherBody,
    Plane,
    field_at,
    history_of,
)
from tdbem_mpi.contact.approach import relative_flight
from tdbem_mpi.contact.constraints import Constraints, measure
from tdbem_mpi.contact.law import Law
from tdbem_mpi.contact.points import Points
from tdbem_mpi.geometry.frames import complete_frame, frames_of
from tdbem_mpi.runtime.compiled import kernel


def describe(contact: Contact, time: Floats) -> dict[str, Any]:
    """What a result stores of an obstacle."""
    match contact.obstacle:
        case Plane() as plane:
            sliding = {} if plane.shift is None else {"shift": plane.path(time)}
            return {"normal": np.array(plane.normal), "offset": plane.height(time)} | sliding
        case Circle(center, radius):
            path = np.column_stack([history_of(field, time) for field in center])
            return {"center": path, "radius": history_of(radius, time)}
        case OtherBody(body):
            return {"against": np.array(body)}
    return {}


def _friction(case: Case, law: str) -> Floats:
    rough = [contact.friction for contact in case.contacts]
    return np.array([f.value if f and f.law == law else 0.0 for f in rough])


@kernel
def _face_circle(
    out: Constraints, points: Ints, position: Floats, u: Floats, center: Floats, radius: Floats
) -> None:
    """Turn constraints to the radius through their displaced points. `center` (2, d) and `radius`
    (2,) are those at the start and the end of the step.
    """
    d = u.shape[1]
    for i in points:
        frame, length = out.frame[i], 0.0
        for axis in range(d):
            frame[0, axis] = position[i, axis] - center[1, axis]
            for term in range(out.terms[i, 0], out.terms[i, 1]):
                frame[0, axis] += out.factor[term] * u[out.node[term], axis]
            length += frame[0, axis] ** 2
        for axis in range(d):
            frame[0, axis] /= np.sqrt(length)
        complete_frame(frame)
        out.offset[i] = -radius[0]
        for a in range(d):
            out.offset[i] += frame[0, a] * (position[i, a] - center[0, a])
            out.motion[i, a] = (radius[1] - radius[0]) * (a == 0)
            for axis in range(d):
                out.motion[i, a] += frame[a, axis] * (center[1, axis] - center[0, axis])


class Obstacles:
    def __init__(self, case: Case, points: Points) -> None:
        self._case, self._points = case, points
        self.nodes, node = np.unique(points.term_node, return_inverse=True)
        order = np.argsort(points.term_point, kind="stable")
        starts = np.searchsorted(points.term_point[order], np.arange(points.count + 1))
        self.constraints = Constraints(
            frames_of(points.normal),
            np.zeros(points.count),
            np.zeros(points.normal.shape),
            points.weight,
            np.column_stack([starts[:-1], starts[1:]]),
            node[order],
            points.term_factor[order],
        )
        self.law = Law(*(_friction(case, law)[points.group] for law in Law._fields))
        self.corners = points.corners()
        self.fixed = not any(isinstance(contact.obstacle, Circle) for contact in case.contacts)

    def prepare(self, time: Floats) -> None:
        """Evaluate the obstacles for the steps between the `time`s."""
        case, points = self._case, self._points
        offset, self._circles = np.zeros((time.size, points.count)), []
        self._motion = np.zeros((time.size - 1, *points.normal.shape))
        for index, contact in enumerate(case.contacts):
            own, obstacle, path = points.group == index, contact.obstacle, describe(contact, time)
            position, normal = points.position[own], points.normal[own]
            if isinstance(obstacle, Clearance):
                offset[:, own] = field_at(obstacle.room, position, time[:, None], -normal)
            elif isinstance(obstacle, Circle):
                self._circles.append((np.flatnonzero(own), path["center"], path["radius"].copy()))
            elif isinstance(obstacle, Plane):
                offset[:, own] = np.sum(position * normal, axis=1) - path["offset"][:, None]
                moves = np.diff(obstacle.path(time), axis=0)
                self._motion[:, own] = np.einsum("pad,sd->spa", self.constraints.frame[own], moves)
            else:
                offset[:, own] = np.sum(position * normal, axis=1)
                if touch := points.shielded[own].max():
                    until = np.minimum(np.r_[time, touch], touch)
                    flight = relative_flight(case, contact, obstacle, until)
                    remaining = np.linalg.norm(flight[:-1] - flight[-1], axis=1)
                    offset[:, own] += np.outer(remaining, points.shielded[own] > 0)
        self._offset, self._motion[..., 0] = offset, -np.diff(offset, axis=0)

    def place(self, k: int, before: Floats, increment: Floats) -> bool:
        """Set the constraints of the stretch's step k, in which the nodes would move by
        `increment` without contact. Return whether more than offsets and motions have changed.
        """
        constraints = self.constraints
        constraints.offset[:], constraints.motion[:] = self._offset[k], self._motion[k]
        for own, center, radius in self._circles:
            paths = center[k : k + 2], radius[k : k + 2]
            _face_circle(constraints, own, self._points.position, before + increment, *paths)
        return not self.fixed

    def first_gaps(self) -> Floats:
        rest = np.zeros((self.nodes.size, self._case.dimension))
        self.prepare(np.zeros(2))
        self.place(0, rest, rest)
        gaps = np.empty(self._points.count)
        measure(self.constraints, rest, rest, False, np.empty(self._points.normal.shape), gaps)
        return gaps
