"""Pictures of deformed 3D bodies with their obstacles: shaded views, and the stress on a cut."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgb

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import OPEN, Result, StoredBody, stored_run
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.post.boundary_fields import BoundaryFields
from tdbem_mpi.post.interior.fields import GridFields
from tdbem_mpi.post.interior.grids import Cut, Grid, cross_section, cut_grid, window_3d
from tdbem_mpi.post.interior.wavelengths import GridDemand
from tdbem_mpi.post.peaks import Peak, highest, peak_of
from tdbem_mpi.post.plots.legends import ColourScale, range_scale, set_view, stress_scale
from tdbem_mpi.post.plots.obstacles import DrawnClearance, draw_obstacle
from tdbem_mpi.post.plots.rendering import (
    Screen,
    Surface,
    free_edges,
    quad_triangles,
    render,
    solid_colour,
)
from tdbem_mpi.post.plots.saving import Snapshots
from tdbem_mpi.post.plots.scene import (
    Scene,
    StressMap,
    bounding_box,
    check_zoom_size,
    extent,
    find_close_up,
    format_box,
)
from tdbem_mpi.post.stress import StressMeasure
from tdbem_mpi.post.tractions import absorbing_elements, physical_boundary

_BODY_COLOURS = ("#8fb8de", "#f0cb9f", "#a5d6a0", "#bfb8e0")
_CONTACT_COLOUR = "#d62728"  # of closed contact points
_GREY = ScalarMappable(Normalize(0, 1), ListedColormap(["0.6"]))  # for any value
_DEFAULT_ANGLES = -58.0, 20.0  # the eye's azimuth and elevation, in degrees


class Scene3D(Scene):
    """A scene of 3D bodies, without their absorbing layers.

    `zoom` holds the lowest and highest corner of what to show: a window (2, 2) for a section, or a
    box (2, 3) for a shaded picture. `filled` says that the picture shows an interior field.
    `magnify` is the user's factor on displacements.
    """

    def __init__(
        self, result: Result, steps: Ints, zoom: Floats | None, filled: bool, magnify: float | None
    ) -> None:
        bodies = stored_run(result).bodies
        # For each body, the mask of the elements that are shown, cracks included.
        self._shown = [~absorbing_elements(result, body) for body in bodies]
        nodes = [np.unique(result.elements[b.elements][self._shown[b.index]]) for b in bodies]
        points = [result.points[each] for each in nodes]
        close_up = find_close_up(result, [points[b.index] for b in bodies if b.mesh.rim.size])
        self._is_close_up = close_up is not None
        bodies_size = max(map(extent, points))
        focus, size = close_up or (np.concatenate(nodes), bodies_size)
        if zoom is not None:
            size = extent(zoom)
            check_zoom_size(size, bodies_size)
        super().__init__(result, steps, size, filled, magnify)
        self._focus_nodes = focus

    @property
    def _focus(self) -> Floats:
        """The positions that the default view must hold: as drawn, at all the steps."""
        return self.all_nodes()[:, self._focus_nodes].reshape(-1, 3)

    def _empty_zoom_error(self, axes: list[int]) -> CaseError:
        """Return the error for a --zoom that shows no body.

        The message gives the bodies' range along the coordinate `axes`: 0 for x, and so on.
        """
        names = "".join("xyz"[axis] for axis in axes)
        ranges = format_box(bounding_box(self._focus)[:, axes], names)
        return CaseError(
            "--zoom: no body is in this window at the times shown. It is in the picture's "
            f"coordinates, in which the bodies span {ranges}."
        )


class CutScene(Scene3D):
    """A section: the material that lies on the plane `cut` when undeformed, seen face on."""

    def __init__(
        self,
        result: Result,
        steps: Ints,
        zoom: Floats | None,
        cut: Cut,
        magnify: float | None = None,
    ) -> None:
        super().__init__(result, steps, zoom, filled=True, magnify=magnify)
        self._cut = cut
        self._zoom = zoom
        self.view = self._default_view() if zoom is None else zoom

    def unfold(self, interior: GridFields) -> None:
        super().unfold(interior)
        if self._zoom is None:
            self.view = self._default_view()

    def project(self, positions: Floats) -> Floats:
        return positions[..., self._cut.axes]

    def _default_view(self) -> Floats:
        """Return the window (low and high corner) on the bodies; unbounded ones to some depth."""
        focus = bounding_box(self._focus)
        boxes = [focus]
        for body, shown in zip(self.bodies, self._shown, strict=True):
            mesh = body.mesh
            if mesh.rim.size:
                inward = -mesh.normals[mesh.boundary.diameters.argmin()]
                offset = 0.35 * inward
                if self._is_close_up:
                    offset = offset + 0.3 * np.outer([-1, 1], 1 - abs(inward))
                boxes.append(focus + self.size * offset)
            elif not mesh.bounded:
                boxes.append(self.displaced(body.index, window_3d(mesh, shown), 0))
        view = self.project(bounding_box(np.vstack(boxes)))
        return np.asarray(view + self.size * np.array([[-0.06], [0.06]]))

    def grids(self, demands: Sequence[GridDemand]) -> list[Grid]:
        """Return for each body, as its demand says, triangles on the part of the cut in view."""
        grids = []
        for body, demand in zip(self.bodies, demands, strict=True):
            shifts = bounding_box(self.project(self.shift_range(body.index)))
            shifts += np.array([[-self.wave_margin], [self.wave_margin]])
            grids.append(cut_grid(body.mesh, self._cut, self.view - shifts[::-1], demand))
        if any(len(grid.cells) for grid in grids):
            return grids
        name = "xyz"[self._cut.axis]
        levels = self.result.points[:, self._cut.axis]
        if self._zoom is not None and levels.min() <= self._cut.level <= levels.max():
            raise self._empty_zoom_error(self._cut.axes)
        raise CaseError(
            f"--cut: the plane {name} = {self._cut.level:g} meets no body. Undeformed, their "
            f"boundaries span {name} from {levels.min():.4g} to {levels.max():.4g}."
        )

    def snapshots(self, interior: GridFields, measure: StressMeasure) -> Snapshots:
        """Return a picture of the stress at each step, from the fields on the scene's `grids`."""
        self.unfold(interior)
        stress = StressMap(self, interior, measure)

        def draw(axes: Axes, frame: int) -> None:
            stress.draw(axes, frame)
            for cells in stress.triangulations(frame):
                free = cells.neighbors < 0
                ends = np.c_[cells.triangles[free], np.roll(cells.triangles, -1, axis=1)[free]]
                outline = list(np.c_[cells.x, cells.y][ends])
                axes.add_collection(LineCollection(outline, colors="k", lw=0.7, capstyle="round"))
            self._draw_obstacles_and_axes(axes, int(self.steps[frame]))

        return Snapshots(draw, len(self.steps), self.view, stress.scale)

    def _draw_obstacles_and_axes(self, axes: Axes, step: int) -> None:
        cut = self._cut
        for obstacle in self.obstacles(step):
            if isinstance(obstacle, DrawnClearance):
                face = cross_section(obstacle.triangles(), cut)
                axes.add_collection(LineCollection(list(face), colors="0.5", lw=1.5, zorder=0.5))
            elif section := obstacle.on_cut(cut):
                draw_obstacle(axes, section, self.view)
        set_view(axes, self.view, [f"${'xyz'[axis]}$" for axis in cut.axes])
        axes.set_title(f"${'xyz'[cut.axis]}$ = {cut.level:g}, {self.title(step)}")


class ShadedScene(Scene3D):
    """A shaded view of 3D bodies. `angles` are the eye's azimuth and elevation, in degrees.

    The boundary is coloured by the magnitude of the displacement or by a measure of the stress, as
    `colour_by` says. By default each body has its own colour, and is red where it is in contact.
    """

    def __init__(
        self,
        result: Result,
        steps: Ints,
        zoom: Floats | None,
        angles: Sequence[float] | None,
        colour_by: StressMeasure | Literal["displacement"] | None = None,
        magnify: float | None = None,
    ) -> None:
        super().__init__(result, steps, zoom, filled=False, magnify=magnify)
        self._boundaries = [physical_boundary(result, body) for body in self.bodies]
        azimuth, elevation = np.radians(angles or _DEFAULT_ANGLES)
        horizontal = np.array([np.cos(azimuth), np.sin(azimuth), 0])
        eye = np.cos(elevation) * horizontal + [0, 0, np.sin(elevation)]
        right = np.cross([0, 0, 1], horizontal)
        self._axes = np.array([right, np.cross(eye, right), eye])
        self._box = bounding_box(self._focus) if zoom is None else zoom
        self._scale: ColourScale | None = None  # of the boundary's colours
        self._values: list[Floats] = []  # that they show: for each body (frames, elements, 3)
        if zoom is None:
            self.view = self._default_view()
        else:
            self.view = bounding_box(self.project(np.array(list(product(*zoom.T)))))
            if not any(self._shows_a_body(frame) for frame in range(len(steps))):
                raise self._empty_zoom_error([0, 1, 2])
        if isinstance(colour_by, StressMeasure):
            self._colour_by_stress(colour_by)
        elif colour_by == "displacement":
            self._colour_by_displacement()

    def project(self, positions: Floats) -> Floats:
        return positions @ self._axes[:2].T

    def snapshots(self) -> Snapshots:
        """Return a picture at each of the scene's steps."""
        scale = self._scale
        if scale is None and len(stored_run(self.result).crack_nodes):
            scale = self._jump_scale
        return Snapshots(self.draw, len(self.steps), self.view, scale)

    def draw(self, axes: Axes, frame: int) -> None:
        """Draw the picture at the step `self.steps[frame]`."""
        step = int(self.steps[frame])
        image = render(
            screen=Screen(self._axes, self.view, 1200 if len(self.steps) == 1 else 700),
            bodies=self._body_surfaces(frame),
            cracks=self._crack_surfaces(frame),
            obstacles=[obstacle.surface(self._box) for obstacle in self.obstacles(step)],
            shows_field=self._scale is not None,
        )
        axes.imshow(np.uint8(255 * image + 0.5), origin="lower", extent=tuple(self.view.T.ravel()))
        axes.set_axis_off()
        axes.set_title(self.title(step))
        _draw_coordinate_arrows(axes, self._axes, self.view)

    def _default_view(self) -> Floats:
        """Return the window (low and high corner) on the bodies, cracks and small obstacles."""
        contents = [self._focus]
        for step in self.steps[[0, -1]]:
            for obstacle in self.obstacles(step):
                if isinstance(obstacle, DrawnClearance):
                    continue
                corners = obstacle.surface(self._box).corners
                if abs(corners - self._box.mean(axis=0)).max() < 2 * self.size:
                    contents.append(corners)
        for body in self.bodies:
            if body.mesh.cracks:
                step = self.steps[stored_run(self.result).largest_displacement[self.steps].argmax()]
                contents.append(self.faces(body.index, step)[:, body.mesh.crack_nodes])
        if self._is_close_up:
            margins = np.array([[-0.4, -0.3], [0.4, 0.06]])
        else:
            margins = np.array([[-0.2, -0.05], [0.05, 0.05]])
            contents += [surface.corners for surface in self._skirts(int(self.steps[0]))]
        view = bounding_box(np.vstack([self.project(each.reshape(-1, 3)) for each in contents]))
        return np.asarray(view + self.size * margins)

    def _shows_a_body(self, frame: int) -> bool:
        """Return whether any boundary or crack is visible at the step `self.steps[frame]`."""
        surfaces = self._body_surfaces(frame) + self._crack_surfaces(frame)
        corners = np.concatenate([surface.corners for surface in surfaces])
        return bool((Screen(self._axes, self.view, 100).rasterise(corners).triangle >= 0).any())

    def _skirts(self, step: int) -> list[Surface]:
        """Return the walls that make each body with an open surface look like a solid block."""
        return [self._skirt(body, step) for body in self.bodies if body.mesh.boundary.rim.size]

    def _skirt(self, body: StoredBody, step: int) -> Surface:
        """Return walls that hang from the rim of a body's open surface, down past its cracks.

        A half-space also gets a flat top beyond its mesh, to reach under the other bodies.
        """
        mesh = body.mesh.boundary
        shown = self._boundaries[body.index]
        edges = free_edges(mesh.elements[shown])
        rim = self.nodes(body.index, step)[edges]
        outer = rim
        if len(shown) < len(mesh.elements):  # it has an absorbing layer, so it is a half-space
            undeformed = self.displaced(body.index, mesh.points[edges], 0)
            middle = bounding_box(undeformed).mean(axis=0)
            half_sides = np.ptp(undeformed, axis=(0, 1))[:2] / 2
            widening = abs(self._box - middle).max(axis=0)[:2] / half_sides
            if widening.max() > 1.2 or len(self.bodies) > 1:
                outer = middle + (undeformed - middle) * np.r_[(1.3 * widening).clip(1.05), 1]
        inward = -(mesh.measures @ mesh.normals) / mesh.measures.sum()
        crack_depths = (body.mesh.points[body.mesh.crack_nodes] - mesh.points[0]) @ inward
        down = (0.1 * extent(outer[:, 0]) + crack_depths.max(initial=0)) * inward
        start, end = rim.swapaxes(0, 1)
        outer_start, outer_end = outer.swapaxes(0, 1)
        top = quad_triangles(end, start, outer_start, outer_end)
        walls = quad_triangles(outer_end, outer_start, outer_start + down, outer_end + down)
        colour = to_rgb("0.8" if self._scale else _body_colour(body.index))
        return solid_colour(np.vstack([top, walls]), colour)

    def _contact_tints(self, step: int) -> Floats:
        """Return for each node of each element (elements, 3) 1 if it is in contact, or else 0."""
        result = self.result
        at_nodes = np.full(len(result.points), np.nan)
        at_nodes[result["contact/nodes"]] = 0
        at_nodes[result["contact/nodes"][result["contact/state"][step] != OPEN]] = 1
        tints = at_nodes[result.elements]
        tints[np.isnan(tints).any(axis=1)] = 0  # an element beside a slave side
        return tints

    def _body_surfaces(self, frame: int) -> list[Surface]:
        """Return the bodies' coloured boundaries and side walls at the step `self.steps[frame]`."""
        step = int(self.steps[frame])
        tints = self._contact_tints(step)
        surfaces = []
        for body, shown in zip(self.bodies, self._boundaries, strict=True):
            if not len(shown):
                continue
            if self._scale is None:
                values = tints[body.elements][shown]
                ends = [_body_colour(body.index), _CONTACT_COLOUR]
                colours = ScalarMappable(
                    Normalize(0, 1), LinearSegmentedColormap.from_list("", ends)
                )
            else:
                values = self._values[body.index][frame]
                colours = self._scale.colours
            mesh = self.drawn_boundary(body.index, step)
            corners = mesh.points[mesh.elements[shown]]
            normals = mesh.true_normals[shown]
            surfaces.append(Surface(corners, normals, values, colours.to_rgba, show_edges=True))
        return surfaces + self._skirts(step)

    def _crack_surfaces(self, frame: int) -> list[Surface]:
        """Return both faces of the cracks: coloured by the jump, or grey if a field is shown."""
        step = int(self.steps[frame])
        surfaces = []
        for body in self.bodies:
            if not body.mesh.cracks:
                continue
            elements = body.mesh.elements[body.mesh.crack_elements]
            jumps = np.linalg.norm(self.result.displacement[step, body.nodes], axis=1)[elements]
            paint = (_GREY if self._scale else self._jump_scale.colours).to_rgba
            for face in self.faces(body.index, step):
                normals = Mesh(face, elements, {}).normals[:, None].repeat(3, axis=1)
                surfaces.append(Surface(face[elements], normals, jumps, paint, show_edges=True))
        return surfaces

    @cached_property
    def _jump_scale(self) -> ColourScale:
        """The colours for the magnitude of the displacement jump on the cracks."""
        nodes = stored_run(self.result).crack_nodes
        u = self.result.displacement
        largest = max(np.linalg.norm(u[step, nodes], axis=1).max() for step in self.steps)
        return range_scale("jump across the crack", 0, largest)

    def _peak(self) -> Peak:
        """Return the peak of the field that colours the boundaries, hidden sides included."""
        peaks = []
        time = self.result.time[self.steps]
        for body, shown, values in zip(self.bodies, self._boundaries, self._values, strict=True):
            points = body.mesh.points[body.mesh.elements[shown].ravel()]
            peaks.append(peak_of(values.reshape(len(time), -1), time, points, body.name))
        return highest(peaks)

    def _colour_by_displacement(self) -> None:
        magnitudes = np.linalg.norm(self.result.displacement[self.steps], axis=2)
        for body, shown in zip(self.bodies, self._boundaries, strict=True):
            self._values.append(magnitudes[:, self.result.elements[body.elements][shown]])
        peak = self._peak()
        colours = ScalarMappable(Normalize(0, peak.value or 1.0), "viridis")
        self._scale = ColourScale(colours, "displacement $|u|$", peak=peak)

    def _colour_by_stress(self, measure: StressMeasure) -> None:
        areas = []  # for each body (frames, points): the area of a point, or 0 if it is out of view
        for body, shown in zip(self.bodies, self._boundaries, strict=True):
            boundary = BoundaryFields(self.result, body)
            values = [
                measure.of(boundary.at_element_nodes("stress", batch)[:, shown], body.material)
                for batch in boundary.batches(self.steps)
            ]
            self._values.append(np.concatenate(values))
            drawn = self.project(self.nodes(body.index, self.steps))
            drawn = drawn[:, body.mesh.elements[shown].ravel()]
            in_view = ((drawn >= self.view[0]) & (drawn <= self.view[1])).all(axis=2)
            areas.append(in_view * body.mesh.measures[shown].repeat(3))
        all_values = np.hstack(self._values).reshape(len(self.steps), -1)
        self._scale = stress_scale(measure, all_values, np.hstack(areas), self._peak())


def _body_colour(body: int) -> str:
    return _BODY_COLOURS[body % len(_BODY_COLOURS)]


def _draw_coordinate_arrows(axes: Axes, screen_axes: Floats, view: Floats) -> None:
    """Draw arrows along x, y and z in the upper left corner. Their stated length gives the scale.

    `screen_axes` and `view` are the picture's directions and corners, as in `Screen`.
    """
    limit = 0.11 * np.ptp(view, axis=0).max()
    length = max(k for k in np.array([1, 2, 5]) * 10 ** np.floor(np.log10(limit)) if k <= limit)
    arrows = length * screen_axes[:2].T
    reach = bounding_box(np.vstack([1.3 * arrows, [0, 0]]))
    corner = np.array([view[0, 0] - reach[0, 0], view[1, 1] - reach[1, 1]])
    origin = corner + 0.2 * limit * np.r_[1, -1]
    text: dict[str, Any] = {"size": "small", "color": "0.25", "ha": "center", "va": "center"}
    line = {"arrowstyle": "-|>", "color": "0.25", "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
    for name, arrow in zip("xyz", arrows, strict=True):
        drawn_length = np.linalg.norm(arrow)
        if drawn_length > 0.2 * length:  # not one that points at the eye
            axes.annotate("", origin + arrow, origin, arrowprops=line | {"mutation_scale": 6})
            x, y = origin + arrow * (1 + 0.25 * limit / drawn_length)
            axes.text(x, y, f"${name}$", **text)
    text |= {"va": "top", "transform": axes.transAxes}
    axes.text(0.5, -0.01, f"arrows: {length:g} long", **text)
