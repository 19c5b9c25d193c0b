"""Pictures of deformed 2D bodies with their obstacles: their shape, or the stress inside them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch, Polygon
from matplotlib.path import Path

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import OPEN, Result, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.post.interior.boundary_layer import foot_positions
from tdbem_mpi.post.interior.fields import GridFields
from tdbem_mpi.post.interior.grids import Grid, triangle_grid, window_2d
from tdbem_mpi.post.interior.wavelengths import GridDemand
from tdbem_mpi.post.plots.legends import set_view
from tdbem_mpi.post.plots.obstacles import draw_obstacle
from tdbem_mpi.post.plots.saving import Snapshots
from tdbem_mpi.post.plots.scene import (
    CloseUp,
    Scene,
    StressMap,
    bounding_box,
    check_zoom_size,
    extent,
    find_close_up,
)
from tdbem_mpi.post.stress import StressMeasure
from tdbem_mpi.runtime.messages import digits_among

_BODY_COLOURS = ("#c6dbef", "#fdd9b5", "#c7e9c0", "#dadaeb")
_MAX_STROKES = 7  # across one crack, to show its slip


class Scene2D(Scene):
    """A scene of 2D bodies: where they are drawn, and which window the picture shows.

    `zoom` (2, 2) holds the window's lower left and upper right corner. By default it fits the
    bodies. `filled` says that the picture shows an interior field. `magnify` is the user's factor
    on displacements.
    """

    def __init__(
        self,
        result: Result,
        steps: Ints,
        zoom: Floats | None = None,
        filled: bool = False,
        magnify: float | None = None,
    ) -> None:
        run = stored_run(result)
        meshes = [body.mesh for body in run.bodies]
        close_up = find_close_up(result, [mesh.points for mesh in meshes if mesh.rim.size])
        if zoom is not None:
            size = extent(zoom)
        elif close_up:
            size = close_up.size
        else:
            size = max(extent(mesh.points) for mesh in meshes)
        super().__init__(result, steps, size, filled, magnify)
        self._grids_follow_view = zoom is not None or close_up is not None or run.has_waves
        self._zoom = zoom
        self._close_up = close_up
        self.view = self._default_view(close_up) if zoom is None else zoom
        if zoom is not None:
            self._check_zoom()

    def unfold(self, interior: GridFields) -> None:
        super().unfold(interior)
        if self._zoom is None:
            self.view = self._default_view(self._close_up)

    def grids(self, demands: Sequence[GridDemand]) -> list[Grid]:
        """Return a grid for each body, refined as its demand says where it comes into view."""
        each = zip(self.bodies, self.visible_boxes(), demands, strict=True)
        return [triangle_grid(body.mesh, box, demand) for body, box, demand in each]

    def visible_boxes(self) -> list[Floats | None]:
        """Return each body's box of reference positions that come into view; None for all of it."""
        return [
            self._visible_box(b.index) if self._grids_follow_view else None for b in self.bodies
        ]

    def _visible_box(self, body: int) -> Floats | None:
        mesh = self.bodies[body].mesh
        shifts = self.shift_range(body)
        if mesh.bounded:
            reach = bounding_box(mesh.points) + shifts
            in_view = (reach[:, 1] > self.view[0]) & (reach[:, 0] < self.view[1])
            shifts = shifts[in_view.all(axis=1)]
            if not len(shifts):  # never in view, so any small box serves
                return np.array([mesh.points[0], mesh.points[0] + mesh.lengths.max()])
        margin = 0.04 * self.size  # the coarse triangles beyond the box must stay out of sight
        low = self.view[0] - shifts.max(axis=(0, 1)) - margin
        high = self.view[1] - shifts.min(axis=(0, 1)) + margin
        if not mesh.bounded:
            return np.array([low - self.wave_margin, high + self.wave_margin])
        window = window_2d(mesh)
        box = np.clip([low, high], window[0], window[1])
        return None if (box == window).all() else np.asarray(box)

    def _default_view(self, close_up: CloseUp | None) -> Floats:
        """Return the window (low and high corner) on the bodies or the close-up, at all steps."""
        nodes = self.all_nodes()
        if close_up:
            nodes = nodes[:, close_up.nodes]
        corners = [nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1))]
        for body in self.bodies:
            if close_up and body.mesh.rim.size:  # show some of the body under the close-up
                boundary = body.mesh.boundary
                feet = closest_points(boundary, np.array(corners[:2]))
                inward = -boundary.normals[feet.element]
                along = boundary.tangents[feet.element]
                drawn = self.displaced(body.index, foot_positions(boundary, feet), 0)
                for side in (-0.3, 0.3):
                    corners += list(drawn + self.size * (0.6 * inward + side * along))
            elif not body.mesh.bounded:
                corners += list(self.displaced(body.index, window_2d(body.mesh), 0))
        low = np.min(corners, axis=0)
        high = np.max(corners, axis=0)
        return np.array([low - 0.08 * self.size, high + 0.08 * self.size])

    def _shows_a_body(self) -> bool:
        """Return whether some of a body is in or next to the view at one of the steps."""
        lines = np.linspace(self.view[0], self.view[1], 9).T
        samples = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
        reach = self.size / 11  # half the diagonal between four samples
        for step in self.steps:
            for body in self.bodies:
                mesh = replace(body.mesh, points=self.nodes(body.index, step))
                if closest_points(mesh, samples).depth.max() > -reach:
                    return True
        return False

    def _check_zoom(self) -> None:
        """Refuse a --zoom window that is out of proportion, or that shows no body."""
        check_zoom_size(self.size, extent(self.result.points))
        if not self._shows_a_body():
            nodes = self.all_nodes().reshape(-1, 2)
            digits = digits_among(nodes)
            x0, y0, x1, y1 = (f"{x:.{digits}g}" for x in (*nodes.min(axis=0), *nodes.max(axis=0)))
            raise CaseError(
                "--zoom: no body is in this window at the times shown. It is in the picture's "
                f"coordinates, in which the boundaries span x from {x0} to {x1} "
                f"and y from {y0} to {y1}."
            )


def _body_path(mesh: Mesh, points: Floats, frame: Floats) -> Path:
    """Return a body's outline with its nodes at `points`.

    An unbounded body is cut off according to the box `frame` (2, 2): its low and high corner.
    """
    merged = np.arange(len(mesh.points))
    merged[mesh.mouths[:, 0]] = mesh.mouths[:, 1]  # a loop goes on across a crack mouth
    mesh = mesh.boundary
    starts = np.flatnonzero(merged[mesh.elements[1:, 0]] != merged[mesh.elements[:-1, 1]]) + 1
    loops = [points[loop.ravel()] for loop in np.split(mesh.elements, starts) if len(loop)]
    if mesh.rim.size:
        inward = -(mesh.lengths @ mesh.normals) / mesh.lengths.sum()
        loops = [np.vstack([loops[0], loops[0][[-1, 0]] + np.ptp(frame, axis=0).min() * inward])]
    elif not mesh.bounded:
        loops.append(np.c_[frame[[0, 1, 1, 0], 0], frame[[0, 0, 1, 1], 1]])
    return Path.make_compound_path(*(Path(np.vstack([v, v[:1]]), closed=True) for v in loops))


def _draw_outlines(axes: Axes, scene: Scene2D, step: int) -> None:
    """Draw the obstacles, the undeformed and deformed outlines, the title and the axes."""
    for obstacle in scene.obstacles(step):
        draw_obstacle(axes, obstacle, scene.view)
    for body in scene.bodies:
        mesh = body.mesh
        undeformed = scene.displaced(body.index, mesh.points, 0)[mesh.elements]
        faces = scene.faces(body.index, step)
        deformed = [*faces[0, mesh.elements], *faces[1, mesh.elements[mesh.crack_elements]]]
        axes.add_collection(LineCollection(list(undeformed), colors="0.6", lw=0.5, zorder=0.4))
        lines = LineCollection(deformed, colors="k", lw=0.9, capstyle="round", snap=False)
        axes.add_collection(lines)
    set_view(axes, scene.view)
    axes.set_title(scene.title(step))


def _draw_crack(axes: Axes, mesh: Mesh, elements: Ints, faces: Floats, size: float) -> None:
    """Draw the opening of the crack with these `elements`, and cross strokes that show its slip.

    `faces` comes from `Scene.faces`. `size` is the length of what the picture shows.
    """
    element_nodes = mesh.elements[elements]
    outline = np.vstack([faces[0, element_nodes.ravel()], faces[1, element_nodes.ravel()[::-1]]])
    axes.add_artist(Polygon(outline, closed=True, facecolor="white", linewidth=0))
    arc_lengths = np.cumsum(mesh.lengths[elements])
    count = int(np.clip(2 * _MAX_STROKES * arc_lengths[-1] / size, 1, _MAX_STROKES))
    marked = np.searchsorted(arc_lengths, np.linspace(0, arc_lengths[-1], count + 2)[1:-1])
    starts = faces[:, element_nodes[marked]].mean(axis=2)
    outward = mesh.normals[elements[marked]]
    ends = starts - 0.02 * size * np.array([outward, -outward])
    strokes = list(np.stack([starts, ends], axis=2).reshape(-1, 2, 2))
    axes.add_collection(LineCollection(strokes, colors="0.3", lw=0.6))


def draw_shape(axes: Axes, scene: Scene2D, step: int) -> None:
    """Draw the deformed bodies at one step, with a dot at each closed contact point."""
    result = scene.result
    nodes = [scene.nodes(body.index, step) for body in scene.bodies]
    for index, body in enumerate(scene.bodies):
        path = _body_path(body.mesh, nodes[index], scene.displaced(index, window_2d(body.mesh), 0))
        colour = _BODY_COLOURS[index % len(_BODY_COLOURS)]
        axes.add_artist(PathPatch(path, facecolor=colour, linewidth=0))
        faces = scene.faces(index, step)
        for elements in body.mesh.cracks.values():
            _draw_crack(axes, body.mesh, elements, faces, scene.size)
    if "contact/state" in result:
        closed = result["contact/nodes"][result["contact/state"][step] != OPEN]
        axes.plot(*np.concatenate(nodes)[closed].mean(axis=1).T, "C3.", markersize=3)
    _draw_outlines(axes, scene, step)


def shape_snapshots(scene: Scene2D) -> Snapshots:
    """Return a picture of the deformed bodies at each of the scene's steps."""

    def draw(axes: Axes, frame: int) -> None:
        draw_shape(axes, scene, int(scene.steps[frame]))

    return Snapshots(draw, len(scene.steps), scene.view)


def stress_snapshots(scene: Scene2D, interior: GridFields, measure: StressMeasure) -> Snapshots:
    """Return a picture of the stress at each step, from the fields on the scene's `grids`."""
    scene.unfold(interior)
    stress = StressMap(scene, interior, measure)

    def draw(axes: Axes, frame: int) -> None:
        stress.draw(axes, frame)
        _draw_outlines(axes, scene, int(scene.steps[frame]))

    return Snapshots(draw, len(scene.steps), scene.view, stress.scale)
