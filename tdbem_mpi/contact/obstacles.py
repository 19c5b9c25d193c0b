"""Where the obstacles are, as seen from the contact points.

A vector at a point is a complex number: the real part along its normal, the imaginary part along
its tangent (normal_y, -normal_x).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Bools, Complexes, Floats
from tdbem_mpi.case.problem import Case, Circle, Clearance, Contact, Field, OtherBody, Plane
from tdbem_mpi.contact.approach import relative_flight
from tdbem_mpi.contact.points import Points

Steps = Any  # one step of a stretch, or a slice of them


@dataclass(frozen=True, eq=False)
class Obstacles:
    """Arrays (times, points). A circle's normal turns; all others keep the point's own."""

    offset: Complexes  # of the undisplaced point from the obstacle, or from a circle's centre
    radius: Floats
    curved: Bools  # (points,)

    def turn(self, n: Steps, guess: Complexes) -> Complexes | None:
        """The normals at the end of step n, for points displaced by `guess`."""
        if not np.count_nonzero(self.curved):
            return None
        return np.exp(1j * np.angle(self.offset[1:][n] + guess) * self.curved)

    def measure(
        self, n: Steps, before: Complexes, after: Complexes, turn: Complexes | None
    ) -> tuple[Floats, Floats, Floats]:
        """The gap before step n, the gap after it, and the slip during it."""
        start, end = self.offset[:-1][n] + before, self.offset[1:][n] + after
        if turn is None:
            return start.real, end.real, (end - start).imag
        old = np.where(self.curved, np.abs(start), start.real) - self.radius[:-1][n]
        return old, (end / turn).real - self.radius[1:][n], ((end - start) / turn).imag


def _history(field: Field, time: Floats) -> Floats:
    return np.broadcast_to(field(0.0, 0.0, time), time.shape)


def describe(contact: Contact, time: Floats) -> dict[str, Any]:
    """What a result stores of an obstacle."""
    match contact.obstacle:
        case Plane(normal, offset):
            return {"normal": np.array(normal), "offset": _history(offset, time)}
        case Circle(center, radius):
            path = np.column_stack([_history(field, time) for field in center])
            return {"center": path, "radius": _history(radius, time)}
        case OtherBody(body):
            return {"against": np.array(body)}
    return {}


def make_obstacles(case: Case, points: Points, time: Floats) -> Obstacles:
    offset = np.zeros((time.size, points.count), dtype=complex)
    radius, curved = np.zeros(offset.shape), np.zeros(points.count, dtype=bool)
    for index, contact in enumerate(case.contacts):
        own, obstacle, path = points.group == index, contact.obstacle, describe(contact, time)
        position, normal = points.position[own], points.normal[own]
        if isinstance(obstacle, Clearance):
            (x, y), (nx, ny) = position.T, -normal.T
            offset[:, own] = obstacle.room(x, y, time[:, None], nx, ny)
        elif isinstance(obstacle, Circle):
            apart = (position - path["center"][:, None]) @ np.array([1, -1j])
            offset[:, own] = apart * (normal @ np.array([1, 1j]))
            radius[:, own], curved[own] = path["radius"][:, None], True
        elif isinstance(obstacle, Plane):
            offset[:, own] = np.sum(position * normal, axis=1) - path["offset"][:, None]
        else:
            offset[:, own] = (position @ np.array([1, -1j])) * (normal @ np.array([1, 1j]))
            if touch := points.shielded[own].max():
                flight = relative_flight(
                    case, contact, obstacle, np.minimum(np.r_[time, touch], touch)
                )
                remaining = np.hypot(*(flight[:-1] - flight[-1]).T)
                offset[:, own] += np.outer(remaining, points.shielded[own] > 0)
    return Obstacles(offset, radius, curved)
