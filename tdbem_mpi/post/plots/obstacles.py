"""The rigid obstacles at one step, as they are drawn.

An obstacle keeps its shape. Its motion and its smallest initial gap are magnified with the
displacement, so it touches the drawn body when it touches the real one. Outlines are in the plane.

Each contact as a picture needs it: the two sides, and the gap that a magnification widens.
"""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.io.result import OPEN, Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.polygons import norm
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.post.contacts import outer_contacts


@dataclass(frozen=True, eq=False)
class Touch:
    """A contact, seen from its point of smallest initial gap."""

    contact: int
    points: Ints
    body: int
    other: int | None  # None for a rigid obstacle
    gap: float  # 0 if the contact never closes
    normal: Floats


def find_touches(result: Result) -> list[Touch]:
    touches = []
    for contact in outer_contacts(result):
        points = np.flatnonzero(result["contact/group"] == contact)
        gaps = result["contact/gap"][0, points]
        first = points[gaps.argmin()]
        against = f"obstacles/{contact}/against"
        body = sum(part.nodes.stop <= result["contact/nodes"][first, 0] for part in result._parts)
        other = int(result[against]) if against in result else None
        closes = (result["contact/state"][:, points] != OPEN).any()
        gap = float(gaps.min()) if closes and np.isfinite(gaps.min()) else 0.0
        touches.append(Touch(contact, points, body, other, gap, result["contact/normal"][first]))
    return touches


def parting_shifts(result: Result, touches: list[Touch]) -> Floats:
    """How far each body moves, for each unit of magnification, to widen gaps between them."""
    shifts = np.zeros((len(result._parts), result._dimension))
    placed = set()
    for touch in touches:
        if touch.other is None:
            continue
        if touch.body not in placed:
            shifts[touch.body] = shifts[touch.other] + touch.gap * touch.normal
        elif touch.other not in placed:
            shifts[touch.other] = shifts[touch.body] - touch.gap * touch.normal
        placed |= {touch.body, touch.other}
    return shifts


_MARKS = 16  # across the view, on a plane that slides


@dataclass(frozen=True, eq=False)
class Wall:
    point: Floats  # on its face; it moves with the plane
    normal: Floats
    slides: bool

    def depth(self, mesh: Mesh) -> float:
        """How far a drawn body reaches into it."""
        return float(((self.point - mesh.points) @ self.normal).max())

    def outlines(self, view: Floats) -> list[Floats]:
        axes = np.array([(self.normal[1], -self.normal[0]), self.normal])
        along, height = axes @ (view.mean(axis=0) - self.point)
        far = float(norm(view[1] - view[0]))
        back = min(height, 0) - far
        corners = [(along - far, 0), (along + far, 0), (along + far, back), (along - far, back)]
        return [self.point + corners @ axes]

    def marks(self, view: Floats) -> Floats:
        """Short strokes (count, 2, 2) that are fixed to its face."""
        tangent = np.array([self.normal[1], -self.normal[0]])
        pitch = norm(view[1] - view[0]) / _MARKS
        middle = np.rint((view.mean(axis=0) - self.point) @ tangent / pitch)
        starts = self.point + np.outer(pitch * (middle + np.arange(-_MARKS, _MARKS)), tangent)
        return np.stack([starts, starts - 0.3 * pitch * (tangent + self.normal)], axis=1)


@dataclass(frozen=True, eq=False)
class Round:
    """A disk or a ball."""

    center: Floats
    radius: float

    def depth(self, mesh: Mesh) -> float:
        return float(self.radius + nearest(mesh, self.center[None]).depth[0])

    def outlines(self, view: Floats) -> list[Floats]:
        """Half of the vertices go to the arc that a close view shows."""
        x, y = view.mean(axis=0) - self.center
        span = np.pi / max(1.0, np.pi * self.radius / float(norm(view[1] - view[0])))
        turns = np.linspace(-1, 1, 361)
        angle = np.arctan2(y, x) + np.union1d(np.pi * turns, span * turns)
        return [self.center + self.radius * np.c_[np.cos(angle), np.sin(angle)]]


@dataclass(frozen=True, eq=False)
class Profile:
    """A clearance, which is known only at the contact points."""

    face: Floats  # (points, d)
    normal: Floats  # (points, d)
    nodes: Ints  # (points,): one that each belongs to
    gap: Floats  # (points,), as drawn
    apart: Bools  # (points,): whether the next point is no neighbour

    def depth(self, mesh: Mesh) -> float:
        """That of the body which it belongs to."""
        return float(-self.gap.min(initial=0))

    def outlines(self, view: Floats) -> list[Floats]:
        """A strip behind each run of points."""
        if not len(self.face):
            return []
        back = self.face - 0.04 * np.ptp(view, axis=0).max() * self.normal
        order = np.roll(np.arange(len(back)), -1 - int(self.apart.argmax()))
        runs = np.split(order, np.flatnonzero(self.apart[order]) + 1)
        return [np.concatenate([self.face[run], back[run[::-1]]]) for run in runs if len(run)]


Obstacle = Wall | Round | Profile


def _profile(result: Result, touch: Touch, step: int, m: float, shift: Floats) -> Profile:
    gaps = result["contact/gap"]
    points = touch.points[np.isfinite(gaps[[0, step]][:, touch.points]).all(axis=0)]
    nodes = result["contact/nodes"][points]
    normal = result["contact/normals"][step, points]
    shape = gaps[0, points] - touch.gap
    gap = shape + m * (gaps[step, points] - shape)
    at = result.points[nodes].mean(axis=1)
    moved = m * (result.displacement[step, nodes].mean(axis=1) * normal).sum(axis=1)
    weight = result["contact/weight"][points]
    apart = np.linalg.norm(np.roll(at, -1, axis=0) - at, axis=1) > weight + np.roll(weight, -1)
    return Profile(at + shift + (moved - gap)[:, None] * normal, normal, nodes[:, 0], gap, apart)


def drawn_obstacle(result: Result, touch: Touch, step: int, m: float, shift: Floats) -> Obstacle:
    """A contact's obstacle at the magnification `m`, where its body is drawn moved by `shift`."""
    path = f"obstacles/{touch.contact}/"

    def magnified(name: str) -> Floats:
        values = result[path + name]
        return np.asarray(values[0] + m * (values[step] - values[0]))

    widened = shift - (m - 1) * touch.gap * touch.normal
    if path + "offset" in result:
        normal = result[path + "normal"]
        slides = path + "shift" in result
        slide = magnified("shift") if slides else np.zeros(len(normal))
        height = magnified("offset") - slide @ normal  # the offset includes the shift
        return Wall(widened + slide + height * normal, normal, slides)
    if path + "radius" in result:
        return Round(magnified("center") + widened, max(float(magnified("radius")), 0.0))
    return _profile(result, touch, step, m, shift)
