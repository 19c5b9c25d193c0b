"""What a picture of the bodies shows: the view, and how much displacements are magnified.

Shapes are not magnified, so where curved ones meet, magnified displacements push them into each
other. The factor is lowered until that cannot be seen.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.planar import nearest
from tdbem_mpi.post.interior.grid import window
from tdbem_mpi.post.interior.layer import foot_points
from tdbem_mpi.post.plots.obstacles import Obstacle, drawn_obstacle
from tdbem_mpi.post.plots.touches import find_touches, parting_shifts
from tdbem_mpi.results.result import OPEN, Result

_VISIBLE = 0.15  # the largest drawn displacement, over the size of the subject
_OVERLAP = 1e-3  # what magnifying may add to an overlap, over that size: less than a line's width
_SMALL = 0.4  # a subject under this share of an open line's length gets a close view
_CLOSEST = 1e-5  # the smallest window, over the bodies' size; triangulating needs the other digits
_GRADED = 8  # a line whose elements differ by this factor was refined for its contact


def is_line(mesh: Mesh) -> bool:
    return len(mesh.points) > len(mesh.elements)


def _extent(points: Floats) -> float:
    return float(np.ptp(points, axis=0).max())


def _small_subject(result: Result) -> tuple[Ints, float] | None:
    """The nodes and size of a small thing on a long open line: bodies, or else a contact zone."""
    lines = [part.body.mesh for part in result._parts if is_line(part.body.mesh)]
    others = [part for part in result._parts if not is_line(part.body.mesh)]
    if not lines:
        return None
    if others:
        nodes = np.concatenate([np.arange(part.nodes.start, part.nodes.stop) for part in others])
        size = max(_extent(part.body.mesh.points) for part in others)
    else:
        nodes = result["contact/nodes"][(result["contact/state"] != OPEN).any(axis=0)].ravel()
        shortest, longest = lines[0].lengths.min(), lines[0].lengths.max()
        if not len(nodes) or longest < _GRADED * shortest:
            return None
        size = 2 * _extent(result.points[nodes]) + 8 * shortest
    return (nodes, size) if size < _SMALL * max(_extent(line.points) for line in lines) else None


def _depth_in(host: Mesh, points: Floats) -> float:
    """How deep the deepest of the points lies in a body; 0 if none is inside."""
    if host.bounded:
        low, high = host.points.min(axis=0), host.points.max(axis=0)
        points = points[((points > low) & (points < high)).all(axis=1)]
    return float(nearest(host, points).depth.max(initial=0)) if len(points) else 0.0


class Scene:
    """The drawn positions at some `steps`. `zoom` holds two corners of the view."""

    def __init__(self, result: Result, steps: Ints, zoom: Floats | None = None) -> None:
        self.result, self.steps = result, steps
        self._touches = find_touches(result)
        self._shifts = parting_shifts(result, self._touches)
        subject = _small_subject(result)
        if zoom is not None:
            self.size = _extent(zoom)
        elif subject:
            self.size = subject[1]
        else:
            self.size = max(_extent(part.body.mesh.points) for part in result._parts)
        self._close = zoom is not None or subject is not None
        self.magnification = 1.0
        self._magnify()
        self.view = self._default_view(subject) if zoom is None else zoom
        if zoom is not None:
            self._check_zoom()

    def place(self, body: int, points: Floats, displacement: Floats | float) -> Floats:
        m = self.magnification
        return points + m * displacement + (m - 1) * self._shifts[body]

    def nodes(self, body: int, steps: int | Ints) -> Floats:
        """Where a body's nodes are drawn, (nodes, 2) or (steps, nodes, 2)."""
        part = self.result._parts[body]
        return self.place(body, part.body.mesh.points, self.result.displacement[steps, part.nodes])

    def _all_nodes(self) -> Floats:
        """(steps, nodes, 2), body after body."""
        return np.hstack([self.nodes(body, self.steps) for body in range(len(self._shifts))])

    def obstacles(self, step: int) -> list[Obstacle]:
        """The rigid obstacles."""
        m, rigid = self.magnification, [t for t in self._touches if t.other is None]
        shifts = (m - 1) * self._shifts
        return [drawn_obstacle(self.result, t, step, m, shifts[t.body]) for t in rigid]

    def overlaps(self, step: int) -> Floats:
        """How deep each drawn body lies in each obstacle and in each other body."""
        parts = enumerate(self.result._parts)
        meshes = [replace(part.body.mesh, points=self.nodes(i, step)) for i, part in parts]
        depths = [obstacle.depth(mesh) for obstacle in self.obstacles(step) for mesh in meshes]
        depths += [_depth_in(host, guest.points) for host, guest in permutations(meshes, 2)]
        return np.maximum(depths, 0.0)

    def _magnify(self) -> None:
        """Take the largest round factor that keeps the motion in view and the shapes apart."""
        largest = abs(self.result.displacement).max()
        most = _VISIBLE * self.size / largest if largest else 1.0
        decades = range(int(np.log10(max(most, 1))) + 1)
        factors = [k * 10.0**n for n in decades for k in (1, 2, 5) if 1 < k * 10.0**n <= most]
        if not factors:
            return
        allowed = {step: self.overlaps(step) + _OVERLAP * self.size for step in self.steps}
        for factor in reversed(factors):
            self.magnification = factor
            if all((self.overlaps(step) <= limit).all() for step, limit in allowed.items()):
                return
        self.magnification = 1.0

    def _default_view(self, subject: tuple[Ints, float] | None) -> Floats:
        """Two corners of a view that holds the bodies at all the steps, or their `subject`."""
        shown = self._all_nodes()
        shown = (shown if subject is None else shown[:, subject[0]]).reshape(-1, 2)
        corners = [shown.min(axis=0), shown.max(axis=0)]
        for body, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            if subject and is_line(mesh):
                below = nearest(mesh, np.array(corners[:2]))
                inward, along = -mesh.normals[below.element], mesh.tangents[below.element]
                feet = self.place(body, foot_points(mesh, below), 0)
                for side in (-0.3, 0.3):
                    corners += list(feet + self.size * (0.6 * inward + side * along))
            elif not mesh.bounded:
                corners += list(self.place(body, window(mesh), 0))
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
        return np.array([low - 0.08 * self.size, high + 0.08 * self.size])

    def _box(self, body: int) -> Floats | None:
        mesh = self.result._parts[body].body.mesh
        nodes = self.nodes(body, self.steps)
        moves = nodes - mesh.points
        if mesh.bounded:
            seen = (nodes.max(axis=1) > self.view[0]) & (nodes.min(axis=1) < self.view[1])
            moves = moves[seen.all(axis=1)]
            if not len(moves):
                return np.array([mesh.points[0], mesh.points[0] + mesh.lengths.max()])
        slack = 0.04 * self.size  # the coarse triangles beyond the box must stay out of sight
        low = self.view[0] - moves.max(axis=(0, 1)) - slack
        high = self.view[1] - moves.min(axis=(0, 1)) + slack
        if not mesh.bounded:
            return np.array([low, high])
        whole = window(mesh)
        box = np.clip([low, high], whole[0], whole[1])
        return None if (box == whole).all() else np.asarray(box)

    def boxes(self) -> list[Floats | None]:
        """For each body, the reference positions that come into view. None means all of them."""
        return [self._box(body) if self._close else None for body in range(len(self._shifts))]

    def _shows_a_body(self) -> bool:
        """Whether some of a body is in or next to the view at one of the steps."""
        lines = np.linspace(self.view[0], self.view[1], 9).T
        samples = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        for step in self.steps:
            for body, part in enumerate(self.result._parts):
                mesh = replace(part.body.mesh, points=self.nodes(body, step))
                if nearest(mesh, samples).depth.max() > -self.size / 11:  # half a cell's diagonal
                    return True
        return False

    def _check_zoom(self) -> None:
        size = _extent(self.result.points)
        if not _CLOSEST * size <= self.size <= size / _CLOSEST:
            raise CaseError(
                f"--zoom: the window is {self.size:g} across, and the bodies are {size:g}. Choose "
                f"one from {1.01 * _CLOSEST * size:.3g} to {0.99 * size / _CLOSEST:.3g} across."
            )
        if not self._shows_a_body():
            nodes = self._all_nodes().reshape(-1, 2)
            (x0, y0), (x1, y1) = nodes.min(axis=0), nodes.max(axis=0)
            raise CaseError(
                "--zoom: no body is in this window at the times shown. It is in the picture's "
                f"coordinates, in which the boundaries span x from {x0:.4g} to {x1:.4g} "
                f"and y from {y0:.4g} to {y1:.4g}."
            )
