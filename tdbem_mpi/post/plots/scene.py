"""Where bodies and obstacles are drawn when displacements are magnified.

An obstacle keeps its shape. Its motion and its smallest initial gap are magnified with the
displacement, so it touches the drawn body when it touches the real one. The rest of the initial
gap is part of the shapes; where it closes, it limits the magnification.
"""

from dataclasses import dataclass

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.interior.grid import window
from tdbem_mpi.results.result import OPEN, Result

_VISIBLE = 0.15  # the largest drawn displacement, over the size of the bodies
_OVERLAP = 0.01  # how far a drawn body may enter an obstacle, over that size


@dataclass(frozen=True, eq=False)
class _Touch:
    """A contact, seen from its point of smallest initial gap."""

    contact: int
    points: Ints
    body: int
    other: int | None
    gap: float
    normal: Floats


def contacts(result: Result) -> list[int]:
    return np.unique(result["contact/group"]).tolist() if "contact/group" in result else []


def _touches(result: Result) -> list[_Touch]:
    touches = []
    for contact in contacts(result):
        points = np.flatnonzero(result["contact/group"] == contact)
        gaps = result["contact/gap"][0, points]
        first, against = points[gaps.argmin()], f"obstacles/{contact}/against"
        body = sum(part.nodes.stop <= result["contact/nodes"][first, 0] for part in result._parts)
        other = int(result[against]) if against in result else None
        gap = float(gaps.min()) if np.isfinite(gaps.min()) else 0.0
        touches.append(_Touch(contact, points, body, other, gap, result["contact/normal"][first]))
    return touches


class Scene:
    """Drawn positions; by default at a round magnification that shows the motion."""

    def __init__(self, result: Result, magnification: float | None = None) -> None:
        self.result, self._touches = result, _touches(result)
        self._shifts = self._part_bodies()
        self.size = float(max(np.ptp(p.body.mesh.points, axis=0).max() for p in result._parts))
        self.magnification = magnification or self._choose_magnification()

    def _part_bodies(self) -> Floats:
        """How far each body moves, for each unit of magnification, to widen gaps between them."""
        shifts, placed = np.zeros((len(self.result._parts), 2)), set()
        for touch in self._touches:
            if touch.other is None:
                continue
            if touch.body not in placed:
                shifts[touch.body] = shifts[touch.other] + touch.gap * touch.normal
            elif touch.other not in placed:
                shifts[touch.other] = shifts[touch.body] - touch.gap * touch.normal
            placed |= {touch.body, touch.other}
        return shifts

    def _choose_magnification(self) -> float:
        result = self.result
        largest = abs(result.displacement).max()
        most = _VISIBLE * self.size / largest if largest else 1.0
        for touch in self._touches:
            widened = touch.gap
            if touch.other is not None:
                widened = (self._shifts[touch.body] - self._shifts[touch.other]) @ touch.normal
            closed = touch.points[(result["contact/state"][:, touch.points] != OPEN).any(axis=0)]
            if rest := abs(result["contact/gap"][0, closed] - widened).max(initial=0):
                most = min(most, 1 + _OVERLAP * self.size / rest)
        decade = 10 ** np.floor(np.log10(max(most, 1)))
        return float(decade * max(k for k in (1, 2, 5) if k == 1 or k * decade <= most))

    def place(self, body: int, points: Floats, displacement: Floats | float) -> Floats:
        m = self.magnification
        return points + m * displacement + (m - 1) * self._shifts[body]

    def limits(self, steps: Ints) -> Floats:
        """Two corners of a view that holds the bodies at all these steps."""
        corners = []
        for index, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            moved = self.place(index, mesh.points, self.result.displacement[steps, part.nodes])
            corners += [*self.place(index, window(mesh), 0), moved.min((0, 1)), moved.max((0, 1))]
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
        return np.array([low - 0.08 * self.size, high + 0.08 * self.size])

    def obstacles(self, step: int) -> list[Floats]:
        """Closed outlines of the rigid obstacles."""
        return [o for t in self._touches if t.other is None for o in self._outlines(t, step)]

    def _magnified(self, path: str, step: int) -> Floats:
        values = self.result[path]
        return values[0] + self.magnification * (values[step] - values[0])

    def _outlines(self, touch: _Touch, step: int) -> list[Floats]:
        result, path = self.result, f"obstacles/{touch.contact}/"
        shift = (self.magnification - 1) * (self._shifts[touch.body] - touch.gap * touch.normal)
        if path + "offset" in result:
            normal, middle = result[path + "normal"], result.points.mean(axis=0)
            foot = middle + (self._magnified(path + "offset", step) - normal @ middle) * normal
            far = 100 * (np.ptp(result.points) + self.magnification * np.ptp(result.displacement))
            corners = np.array([(-1, 0), (1, 0), (1, -1), (-1, -1)])
            return [foot + shift + far * corners @ [(normal[1], -normal[0]), normal]]
        if path + "radius" in result:
            angle = np.linspace(0, 2 * np.pi, 721)
            rim = self._magnified(path + "radius", step) * np.c_[np.cos(angle), np.sin(angle)]
            return [self._magnified(path + "center", step) + shift + rim]
        return self._profile(touch, step)

    def _profile(self, touch: _Touch, step: int) -> list[Floats]:
        """A clearance is known only at the contact points: a strip behind each run of them."""
        result, m = self.result, self.magnification
        points = touch.points[np.isfinite(result["contact/gap"][[0, step]][:, touch.points]).all(0)]
        nodes, normal = result["contact/nodes"][points], result["contact/normal"][points]
        gap, shape = (
            result["contact/gap"][step, points],
            result["contact/gap"][0, points] - touch.gap,
        )
        room = gap - (result.displacement[step, nodes].mean(axis=1) * normal).sum(axis=1)
        at = self.place(touch.body, result.points[nodes].mean(axis=1), 0)
        face = at - (shape + m * (room - shape))[:, None] * normal
        back = face - 0.05 * self.size * normal
        weight = result["contact/weight"][points]
        apart = np.hypot(*(np.roll(at, -1, axis=0) - at).T) > weight + np.roll(weight, -1)
        order = np.roll(np.arange(len(at)), -1 - int(apart.argmax()) if len(at) else 0)
        runs = np.split(order, np.flatnonzero(apart[order]) + 1)
        return [np.concatenate([face[run], back[run[::-1]]]) for run in runs if len(run)]
