"""What a picture of bodies in the plane shows.

Deformed bodies in the plane, with their obstacles.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import OPEN, Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.post.interior.boundary_layer import foot_points
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.energy import Interior
from tdbem_mpi.post.interior.fields import has_waves
from tdbem_mpi.post.interior.grid_2d import make_grid, window
from tdbem_mpi.post.plots.legends import Measure
from tdbem_mpi.post.plots.obstacles import Obstacle, Wall
from tdbem_mpi.post.plots.saving import Snapshots
from tdbem_mpi.post.plots.scene import Staging, StressMap, check_window, extent, small_subject
from tdbem_mpi.runtime.messages import digits_among


class Scene(Staging):
    """`zoom` holds two corners of the view."""

    def __init__(
        self, result: Result, steps: Ints, zoom: Floats | None = None, filled: bool = False
    ) -> None:
        meshes = [part.body.mesh for part in result._parts]
        subject = small_subject(result, [mesh.points for mesh in meshes if mesh.rim.size])
        if zoom is not None:
            size = extent(zoom)
        else:
            size = subject[1] if subject else max(extent(mesh.points) for mesh in meshes)
        super().__init__(result, steps, size, filled)
        self._close = zoom is not None or subject is not None or has_waves(result)
        self.view = self._default_view(subject) if zoom is None else zoom
        if zoom is not None:
            self._check_zoom()

    def _default_view(self, subject: tuple[Ints, float] | None) -> Floats:
        """Two corners of a view that holds the bodies at all the steps, or their `subject`."""
        shown = self.all_nodes()
        shown = (shown if subject is None else shown[:, subject[0]]).reshape(-1, 2)
        corners = [shown.min(axis=0), shown.max(axis=0)]
        for body, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            if subject and mesh.rim.size:
                mesh = mesh.boundary
                below = nearest(mesh, np.array(corners[:2]))
                inward = -mesh.normals[below.element]
                along = mesh.tangents[below.element]
                feet = self.place(body, foot_points(mesh, below), 0)
                for side in (-0.3, 0.3):
                    corners += list(feet + self.size * (0.6 * inward + side * along))
            elif not mesh.bounded:
                corners += list(self.place(body, window(mesh), 0))
        low = np.min(corners, axis=0)
        high = np.max(corners, axis=0)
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
            return np.array([low - self.sway, high + self.sway])
        whole = window(mesh)
        box = np.clip([low, high], whole[0], whole[1])
        return None if (box == whole).all() else np.asarray(box)

    def boxes(self) -> list[Floats | None]:
        """For each body, the reference positions that come into view. None means all of them."""
        return [self._box(body) if self._close else None for body in range(len(self._shifts))]

    def grids(self) -> list[Grid]:
        boxes = zip(self.result._parts, self.boxes(), strict=True)
        return [make_grid(part.body.mesh, box) for part, box in boxes]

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
        check_window(self.size, extent(self.result.points))
        if not self._shows_a_body():
            nodes = self.all_nodes().reshape(-1, 2)
            box = (*nodes.min(axis=0), *nodes.max(axis=0))
            digits = digits_among(nodes)
            x0, y0, x1, y1 = (f"{x:.{digits}g}" for x in box)
            raise CaseError(
                "--zoom: no body is in this window at the times shown. It is in the picture's "
                f"coordinates, in which the boundaries span x from {x0} to {x1} "
                f"and y from {y0} to {y1}."
            )


_FILLS = ("#c6dbef", "#fdd9b5", "#c7e9c0", "#dadaeb")
_STROKES = 7  # the most across one crack


def _region(mesh: Mesh, points: Floats, frame: Floats) -> Path:
    """The body with its nodes at `points`; an unbounded one is cut off at the box `frame`."""
    ends = np.arange(len(mesh.points))
    ends[mesh.mouths[:, 0]] = mesh.mouths[:, 1]  # a loop goes on across the mouth of a crack
    mesh = mesh.boundary
    starts = np.flatnonzero(ends[mesh.elements[1:, 0]] != ends[mesh.elements[:-1, 1]]) + 1
    loops = [points[run.ravel()] for run in np.split(mesh.elements, starts) if len(run)]
    if mesh.rim.size:
        inward = -(mesh.lengths @ mesh.normals) / mesh.lengths.sum()
        loops = [np.vstack([loops[0], loops[0][[-1, 0]] + np.ptp(frame, axis=0).min() * inward])]
    elif not mesh.bounded:
        loops.append(np.c_[frame[[0, 1, 1, 0], 0], frame[[0, 0, 1, 1], 1]])
    return Path.make_compound_path(*(Path(np.vstack([v, v[:1]]), closed=True) for v in loops))


def draw_obstacle(axes: Axes, obstacle: Obstacle, view: Floats) -> None:
    for outline in obstacle.outlines(view):
        style = {"facecolor": "0.82", "edgecolor": "0.35", "lw": 0.8, "zorder": 0.5}
        axes.add_artist(Polygon(outline, closed=True, **style))
    if isinstance(obstacle, Wall) and obstacle.slides:
        marks = list(obstacle.marks(view))
        axes.add_collection(LineCollection(marks, colors="0.35", lw=0.6, zorder=0.6))


def set_view(axes: Axes, view: Floats, labels: Sequence[str] = ("$x$", "$y$")) -> None:
    axes.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect("equal")
    axes.locator_params(min_n_ticks=1, steps=[1, 2, 5, 10])


def _draw_setting(axes: Axes, scene: Scene, step: int) -> None:
    """The obstacles, the outlines at rest and now, the title and the axes."""
    result = scene.result
    for obstacle in scene.obstacles(step):
        draw_obstacle(axes, obstacle, scene.view)
    for index, part in enumerate(result._parts):
        mesh = part.body.mesh
        rest = scene.place(index, mesh.points, 0)[mesh.elements]
        faces = scene.faces(index, step)
        now = np.vstack([faces[0, mesh.elements], faces[1, mesh.elements[mesh.crack_elements]]])
        axes.add_collection(LineCollection(list(rest), colors="0.6", lw=0.5, zorder=0.4))
        axes.add_collection(
            LineCollection(list(now), colors="k", lw=0.9, capstyle="round", snap=False)
        )
    set_view(axes, scene.view)
    axes.set_title(scene.title(step))


def _draw_crack(axes: Axes, mesh: Mesh, elements: Ints, faces: Floats, size: float) -> None:
    """The gap between the `faces`, and strokes across it, which a slip breaks."""
    ends = mesh.elements[elements]
    outline = np.vstack([faces[0, ends.ravel()], faces[1, ends.ravel()[::-1]]])
    axes.add_artist(Polygon(outline, closed=True, facecolor="white", linewidth=0))
    lengths = np.cumsum(mesh.lengths[elements])
    count = int(np.clip(2 * _STROKES * lengths[-1] / size, 1, _STROKES))
    marked = np.searchsorted(lengths, np.linspace(0, lengths[-1], count + 2)[1:-1])
    feet = faces[:, ends[marked]].mean(axis=2)
    outward = mesh.normals[elements[marked]]
    heads = feet - 0.02 * size * np.array([outward, -outward])
    strokes = list(np.stack([feet, heads], axis=2).reshape(-1, 2, 2))
    axes.add_collection(LineCollection(strokes, colors="0.3", lw=0.6))


def draw_shape(axes: Axes, scene: Scene, step: int) -> None:
    """The bodies at one step. Dots mark the closed contact points."""
    result = scene.result
    nodes = []
    for index, part in enumerate(result._parts):
        mesh = part.body.mesh
        nodes.append(scene.nodes(index, step))
        region = _region(mesh, nodes[-1], scene.place(index, window(mesh), 0))
        axes.add_artist(PathPatch(region, facecolor=_FILLS[index % len(_FILLS)], linewidth=0))
        for elements in mesh.cracks.values():
            _draw_crack(axes, mesh, elements, scene.faces(index, step), scene.size)
    if "contact/state" in result:
        closed = result["contact/nodes"][result["contact/state"][step] != OPEN]
        axes.plot(*np.concatenate(nodes)[closed].mean(axis=1).T, "C3.", markersize=3)
    _draw_setting(axes, scene, step)


def shape_snapshots(scene: Scene) -> Snapshots:
    def draw(axes: Axes, frame: int) -> None:
        draw_shape(axes, scene, int(scene.steps[frame]))

    return Snapshots(draw, len(scene.steps), scene.view)


def stress_snapshots(scene: Scene, interior: Interior, measure: Measure) -> Snapshots:
    stress = StressMap(scene, interior, measure)

    def draw(axes: Axes, frame: int) -> None:
        stress.draw(axes, frame)
        _draw_setting(axes, scene, int(scene.steps[frame]))

    return Snapshots(draw, len(scene.steps), scene.view, stress.key)
