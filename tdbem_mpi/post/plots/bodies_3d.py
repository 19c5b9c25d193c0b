"""Shaded pictures of the deformed bodies with their obstacles.

What a picture of bodies in space shows.

Triangles for what has no mesh: rigid obstacles, and the cut edges of open ground.

The stress on a plane cut through the bodies.

The coordinate axes of a shaded picture.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgb

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import OPEN, Result
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.post.boundary_fields import BoundaryFields, absorbing, real_boundary
from tdbem_mpi.post.cracks import crack_nodes
from tdbem_mpi.post.interior.cells import Grid
from tdbem_mpi.post.interior.energy import Interior
from tdbem_mpi.post.interior.grid_3d import Cut, fill_cut, section, window
from tdbem_mpi.post.plots.bodies_2d import draw_obstacle, set_view
from tdbem_mpi.post.plots.cracks import jump_key
from tdbem_mpi.post.plots.legends import Key, Measure, Peak, highest, peak_of, stress_key
from tdbem_mpi.post.plots.obstacles import Obstacle, Profile, Round, Wall
from tdbem_mpi.post.plots.rendering import Screen, Surface, axes_toward, render
from tdbem_mpi.post.plots.saving import Snapshots
from tdbem_mpi.post.plots.scene import Staging, StressMap, check_window, extent, small_subject
from tdbem_mpi.runtime.messages import digits_among


def bounds(points: Floats) -> Floats:
    """Two corners of the box around `points` (..., d)."""
    points = points.reshape(-1, points.shape[-1])
    return np.array([points.min(axis=0), points.max(axis=0)])


def spans(box: Floats, names: str) -> str:
    digits = digits_among(box)
    rows = zip(names, *box, strict=True)
    return ", ".join(f"{name} from {a:.{digits}g} to {b:.{digits}g}" for name, a, b in rows)


class Stage(Staging):
    """A half-space's absorbers are left out. `zoom` holds two corners of a window or a box."""

    def __init__(
        self, result: Result, steps: Ints, zoom: Floats | None, filled: bool = False
    ) -> None:
        parts = result._parts
        self.real = [~absorbing(result, part) for part in parts]  # each body's elements to show
        self.outer = [real_boundary(result, part) for part in parts]  # the same, but for its cracks
        used = [
            np.unique(result.elements[part.elements][real])
            for part, real in zip(parts, self.real, strict=True)
        ]
        shown = [result.points[nodes] for nodes in used]
        grounds = [own for own, part in zip(shown, parts, strict=True) if part.body.mesh.rim.size]
        subject = small_subject(result, grounds)
        self.close = subject is not None
        nodes, size = subject or (np.concatenate(used), max(map(extent, shown)))
        if zoom is not None:
            size = extent(zoom)
            check_window(size, max(map(extent, shown)))
        super().__init__(result, steps, size, filled)
        self.subject = self.all_nodes()[:, nodes].reshape(-1, 3)  # as drawn, at all the steps

    def missed(self, axes: list[int]) -> CaseError:
        found = spans(bounds(self.subject)[:, axes], "".join("xyz"[axis] for axis in axes))
        return CaseError(
            "--zoom: no body is in this window at the times shown. It is in the picture's "
            f"coordinates, in which the bodies span {found}."
        )


_OBSTACLE_GREY = 0.88, 0.88, 0.87
_SQUARES = 8  # across a plane that slides


def _plain(corners: Floats, colour: tuple[float, ...], normals: Floats | None = None) -> Surface:
    if normals is None:
        flat = unit(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
        normals = flat[:, None].repeat(3, axis=1)
    return Surface(corners, normals, corners[..., 0], lambda x: np.tile(colour, (len(x), 1)))


def _halved(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """The triangles (count, 3, 3) of quadrilaterals with these corners (..., 3)."""
    return np.stack([a, b, c, a, c, d], axis=-2).reshape(-1, 3, 3)


def skirt(rim: Floats, outer: Floats, down: Floats, colour: tuple[float, ...]) -> Surface:
    """A block around open ground: a top from the edges of its `rim` (edges, 2, 3) to the `outer`
    ones, and walls that hang from those.
    """
    start, end = rim.swapaxes(0, 1)
    first, last = outer.swapaxes(0, 1)
    top = _halved(end, start, first, last)
    walls = _halved(last, first, first + down, last + down)
    return _plain(np.vstack([top, walls]), colour)


def _chequer(wall: Wall, tangents: Floats, pitch: float) -> Callable[[Floats], Floats]:
    def paint(places: Floats) -> Floats:
        odd = np.floor((places - wall.point) @ tangents.T / pitch).sum(axis=1) % 2
        return np.outer(1 - 0.1 * odd * wall.slides, _OBSTACLE_GREY)

    return paint


def _plate(wall: Wall, box: Floats) -> Surface:
    """A slab that reaches a little beyond the `box`."""
    tangents = axes_toward(wall.normal)[:2]
    size = np.ptp(box, axis=0).max()
    middle = box.mean(axis=0)
    middle = middle - (middle - wall.point) @ wall.normal * wall.normal
    halves = abs(tangents) @ (box[1] - box[0]) / 2 + 0.15 * size
    top = middle + np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * halves @ tangents
    back = top - 0.04 * size * wall.normal
    sides = _halved(np.roll(top, -1, axis=0), top, back, np.roll(back, -1, axis=0))
    corners = np.vstack([_halved(*top), _halved(*back[::-1]), sides])
    paint = _chequer(wall, tangents, 2 * halves.max() / _SQUARES)
    return _plain(corners, _OBSTACLE_GREY)._replace(values=corners, paint=paint)


def _ball(sphere: Round, box: Floats) -> Surface:
    """Its rings close up toward the `box`, which may show only a small cap."""
    toward = box.mean(axis=0) - sphere.center
    axes = axes_toward(unit(toward) if toward.any() else np.eye(3)[2])
    polar, turn = np.meshgrid(np.pi * np.linspace(0, 1, 81) ** 2, np.linspace(0, 2 * np.pi, 97))
    n = (
        np.dstack([np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn), np.cos(polar)])
        @ axes
    )
    normals = _halved(n[:-1, :-1], n[:-1, 1:], n[1:, 1:], n[1:, :-1])
    return _plain(sphere.center + sphere.radius * normals, _OBSTACLE_GREY, normals)


def profile_corners(profile: Profile, elements: Ints) -> Floats:
    """The triangles of a clearance: those of the `elements` with points at all corners."""
    point = np.full(elements.max() + 1, -1)
    point[profile.nodes] = np.arange(len(profile.nodes))
    triangles = point[elements]
    return profile.face[triangles[(triangles >= 0).all(axis=1)]]


def obstacle_surface(obstacle: Obstacle, box: Floats, elements: Ints) -> Surface:
    """`box` holds what is shown, and `elements` are the result's."""
    if isinstance(obstacle, Wall):
        return _plate(obstacle, box)
    if isinstance(obstacle, Round):
        return _ball(obstacle, box)
    return _plain(profile_corners(obstacle, elements), _OBSTACLE_GREY)


def draw_arrows(axes: Axes, directions: Floats, view: Floats) -> None:
    """In the upper left corner, with a round length that gives the scale."""
    most = 0.11 * np.ptp(view, axis=0).max()
    length = max(k for k in np.array([1, 2, 5]) * 10 ** np.floor(np.log10(most)) if k <= most)
    tips = length * directions[:2].T
    reach = bounds(np.vstack([1.3 * tips, [0, 0]]))
    origin = (
        np.array([view[0, 0] - reach[0, 0], view[1, 1] - reach[1, 1]]) + 0.2 * most * np.r_[1, -1]
    )
    style: dict[str, Any] = {"size": "small", "color": "0.25", "ha": "center", "va": "center"}
    arrow = {"arrowstyle": "-|>", "color": "0.25", "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
    for name, tip in zip("xyz", tips, strict=True):
        if (size := np.linalg.norm(tip)) > 0.2 * length:
            axes.annotate("", origin + tip, origin, arrowprops=arrow | {"mutation_scale": 6})
            x, y = origin + tip * (1 + 0.25 * most / size)
            axes.text(x, y, f"${name}$", **style)
    style |= {"va": "top", "transform": axes.transAxes}
    axes.text(0.5, -0.01, f"arrows: {length:g} long", **style)


def _sliced(obstacle: Wall | Round, cut: Cut) -> Obstacle | None:
    """The obstacle within the plane of a cut."""
    if isinstance(obstacle, Round):
        square = obstacle.radius**2 - (obstacle.center[cut.axis] - cut.level) ** 2
        return Round(obstacle.center[cut.axes], np.sqrt(square)) if square > 0 else None
    normal = obstacle.normal[cut.axes]
    if (length := np.linalg.norm(normal)) < 1e-6:
        return None
    rise = (obstacle.point[cut.axis] - cut.level) * obstacle.normal[cut.axis] / length**2
    return Wall(obstacle.point[cut.axes] + rise * normal, normal / length, obstacle.slides)


class CutScene(Stage):
    """The points that lie on the cut at rest, as they are seen along its normal."""

    def __init__(self, result: Result, steps: Ints, zoom: Floats | None, cut: Cut) -> None:
        super().__init__(result, steps, zoom, filled=True)
        self._cut = cut
        self._zoomed = zoom is not None
        self.view = self._whole() if zoom is None else zoom

    def flat(self, places: Floats) -> Floats:
        return places[..., self._cut.axes]

    def _whole(self) -> Floats:
        shown = [bounds(self.subject)]
        for index, (part, real) in enumerate(zip(self.result._parts, self.real, strict=True)):
            mesh = part.body.mesh
            if mesh.rim.size:
                inward = -mesh.normals[mesh.boundary.diameters.argmin()]
                sideways = 0.3 * self.close * np.outer([-1, 1], 1 - abs(inward))
                shown.append(shown[0] + self.size * (0.35 * inward + sideways))
            elif not mesh.bounded:
                shown.append(self.place(index, window(mesh, real), 0))
        return np.asarray(
            self.flat(bounds(np.vstack(shown))) + self.size * np.array([[-0.06], [0.06]])
        )

    def grids(self) -> list[Grid]:
        """For each body, triangles on the part of the cut that comes into view."""
        found = []
        for index, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            moves = bounds(self.flat(self.nodes(index, self.steps) - mesh.points))
            moves += np.array([[-self.sway], [self.sway]])
            found.append(fill_cut(mesh, self._cut, self.view - moves[::-1]))
        if any(len(grid.cells) for grid in found):
            return found
        name = "xyz"[self._cut.axis]
        levels = self.result.points[:, self._cut.axis]
        if self._zoomed and levels.min() <= self._cut.level <= levels.max():
            raise self.missed(self._cut.axes)
        raise CaseError(
            f"--cut: the plane {name} = {self._cut.level:g} meets no body. At rest their "
            f"boundaries span {name} from {levels.min():.4g} to {levels.max():.4g}."
        )

    def snapshots(self, interior: Interior, measure: Measure) -> Snapshots:
        """`interior` holds the fields on the `grids`."""
        stress = StressMap(self, interior, measure)

        def draw(axes: Axes, frame: int) -> None:
            stress.draw(axes, frame)
            for cells in stress.triangulations(frame):
                outer = cells.neighbors < 0
                ends = np.c_[cells.triangles[outer], np.roll(cells.triangles, -1, axis=1)[outer]]
                outline = list(np.c_[cells.x, cells.y][ends])
                axes.add_collection(LineCollection(outline, colors="k", lw=0.7, capstyle="round"))
            self._draw_setting(axes, int(self.steps[frame]))

        return Snapshots(draw, len(self.steps), self.view, stress.key)

    def _draw_setting(self, axes: Axes, step: int) -> None:
        cut = self._cut
        for obstacle in self.obstacles(step):
            if isinstance(obstacle, Profile):
                face = section(profile_corners(obstacle, self.result.elements), cut)
                axes.add_collection(LineCollection(list(face), colors="0.5", lw=1.5, zorder=0.5))
            elif sliced := _sliced(obstacle, cut):
                draw_obstacle(axes, sliced, self.view)
        set_view(axes, self.view, [f"${'xyz'[axis]}$" for axis in cut.axes])
        axes.set_title(f"${'xyz'[cut.axis]}$ = {cut.level:g}, {self.title(step)}")


_FILLS = ("#8fb8de", "#f0cb9f", "#a5d6a0", "#bfb8e0")
_GREY = ScalarMappable(Normalize(0, 1), ListedColormap(["0.6"]))
_PRESSED = "#d62728"
_DEFAULT_VIEW = -58.0, 20.0


def _corners_of(box: Floats) -> Floats:
    return np.array(list(product(*box.T)))


class Shaded(Stage):
    """`angles` are the eye's azimuth and elevation in degrees; `zoom` is a box."""

    def __init__(
        self, result: Result, steps: Ints, zoom: Floats | None, angles: Sequence[float] | None
    ) -> None:
        super().__init__(result, steps, zoom)
        azimuth, elevation = np.radians(angles or _DEFAULT_VIEW)
        around = np.array([np.cos(azimuth), np.sin(azimuth), 0])
        eye = np.cos(elevation) * around + [0, 0, np.sin(elevation)]
        right = np.cross([0, 0, 1], around)
        self._axes = np.array([right, np.cross(eye, right), eye])
        self._box = bounds(self.subject) if zoom is None else zoom
        self._key: Key | None = None
        self._values: list[Floats] = []  # for each body (frames, shown elements, 3)
        self.view = self._whole() if zoom is None else bounds(self.flat(_corners_of(zoom)))
        if zoom is not None and not any(map(self._shows_a_body, range(len(steps)))):
            raise self.missed([0, 1, 2])

    def flat(self, places: Floats) -> Floats:
        return places @ self._axes[:2].T

    def _whole(self) -> Floats:
        """A view of the subject, with the ground under it and any near, small obstacles."""
        shown = [self.subject]
        for step in self.steps[[0, -1]]:
            rigid = [each for each in self.obstacles(step) if not isinstance(each, Profile)]
            near = [obstacle_surface(r, self._box, self.result.elements).corners for r in rigid]
            shown += [c for c in near if abs(c - self._box.mean(axis=0)).max() < 2 * self.size]
        for body, part in enumerate(self.result._parts):
            if part.body.mesh.cracks:
                step = self.steps[self.result._largest[self.steps].argmax()]
                shown.append(self.faces(body, step)[:, part.body.mesh.crack_nodes])
        if not self.close:
            shown += [surface.corners for surface in self._skirts(int(self.steps[0]))]
        view = bounds(np.vstack([self.flat(points.reshape(-1, 3)) for points in shown]))
        margins = np.array(
            [[-0.4, -0.3], [0.4, 0.06]] if self.close else [[-0.2, -0.05], [0.05, 0.05]]
        )
        return np.asarray(view + self.size * margins)

    def _skirts(self, step: int) -> list[Surface]:
        found = []
        for index, (part, real) in enumerate(zip(self.result._parts, self.outer, strict=True)):
            mesh = part.body.mesh.boundary
            if not mesh.rim.size:
                continue
            elements = mesh.elements[real]
            edges = np.dstack([elements, np.roll(elements, -1, axis=1)])[
                opposite_half_edges(elements) < 0
            ]
            outer = rim = self.nodes(index, step)[edges]
            if len(real) < len(mesh.elements):  # a half-space goes on under the other bodies
                rest = self.place(index, mesh.points[edges], 0)
                middle = bounds(rest).mean(axis=0)
                halves = np.ptp(rest, axis=(0, 1))[:2] / 2
                needed = abs(self._box - middle).max(axis=0)[:2] / halves
                if needed.max() > 1.2 or len(self.outer) > 1:
                    outer = middle + (rest - middle) * np.r_[(1.3 * needed).clip(1.05), 1]
            inward = -(mesh.measures @ mesh.normals) / mesh.measures.sum()
            buried = (part.body.mesh.points[part.body.mesh.crack_nodes] - mesh.points[0]) @ inward
            down = (0.1 * extent(outer[:, 0]) + buried.max(initial=0)) * inward
            found.append(skirt(rim, outer, down, to_rgb("0.8" if self._key else _fill(index))))
        return found

    def _bodies(self, frame: int) -> list[Surface]:
        result = self.result
        step = int(self.steps[frame])
        found = []
        pressed = np.full(len(result.points), np.nan)
        pressed[result["contact/nodes"]] = 0
        pressed[result["contact/nodes"][result["contact/state"][step] != OPEN]] = 1
        tints = pressed[result.elements]
        tints[np.isnan(tints).any(axis=1)] = 0  # beside a contact's side
        for index, (part, real) in enumerate(zip(result._parts, self.outer, strict=True)):
            if not len(real):
                continue
            mesh = part.body.mesh.boundary
            mesh = replace(mesh, points=self.nodes(index, step)[: len(mesh.points)])
            corners = mesh.points[mesh.elements[real]]
            normals = mesh.curve_normals[real]
            if self._key is None:
                values = tints[part.elements][real]
                scale = LinearSegmentedColormap.from_list("", [_fill(index), _PRESSED])
                colours = ScalarMappable(Normalize(0, 1), scale)
            else:
                values = self._values[index][frame]
                colours = self._key.colours
            found.append(Surface(corners, normals, values, colours.to_rgba, lined=True))
        return found + self._skirts(step)

    def _cracks(self, frame: int) -> list[Surface]:
        """Both faces. They are coloured by the jump, unless the colours stand for another thing."""
        step = int(self.steps[frame])
        found = []
        for index, part in enumerate(self.result._parts):
            mesh = part.body.mesh
            elements = mesh.elements[mesh.crack_elements]
            sizes = np.linalg.norm(self.result.displacement[step, part.nodes], axis=1)[elements]
            for face in self.faces(index, step) if mesh.cracks else ():
                colours = _GREY if self._key else self._jump_key.colours
                normals = Mesh(face, elements, {}).normals[:, None].repeat(3, axis=1)
                found.append(Surface(face[elements], normals, sizes, colours.to_rgba, lined=True))
        return found

    @cached_property
    def _jump_key(self) -> Key:
        nodes = crack_nodes(self.result)
        u = self.result.displacement
        top = max(np.linalg.norm(u[step, nodes], axis=1).max() for step in self.steps)
        return jump_key("jump across the crack", 0, top)

    def _shows_a_body(self, frame: int) -> bool:
        surfaces = self._bodies(frame) + self._cracks(frame)
        corners = np.concatenate([surface.corners for surface in surfaces])
        return bool((Screen(self._axes, self.view, 100).look_at(corners).triangle >= 0).any())

    def _peak(self) -> Peak:
        """Over the elements that are shown, on their hidden sides too."""
        peaks = []
        time = self.result.time[self.steps]
        for part, real, values in zip(self.result._parts, self.outer, self._values, strict=True):
            places = part.body.mesh.points[part.body.mesh.elements[real].ravel()]
            peaks.append(peak_of(values.reshape(len(time), -1), time, places, part.body.name))
        return highest(peaks)

    def colour_by_displacement(self) -> None:
        sizes = np.linalg.norm(self.result.displacement[self.steps], axis=2)
        for part, real in zip(self.result._parts, self.outer, strict=True):
            self._values.append(sizes[:, self.result.elements[part.elements][real]])
        peak = self._peak()
        colours = ScalarMappable(Normalize(0, peak.value or 1.0), "viridis")
        self._key = Key(colours, "displacement $|u|$", peak=peak)

    def colour_by_stress(self, measure: Measure) -> None:
        areas = []
        for index, (part, real) in enumerate(zip(self.result._parts, self.outer, strict=True)):
            mesh = part.body.mesh
            boundary = BoundaryFields(self.result, part)
            stresses = (boundary.at_ends("stress", some) for some in boundary.batches(self.steps))
            values = [measure.of(stress[:, real], part.body.material) for stress in stresses]
            self._values.append(np.concatenate(values))
            flat = self.flat(self.nodes(index, self.steps))[:, mesh.elements[real].ravel()]
            in_view = ((flat >= self.view[0]) & (flat <= self.view[1])).all(axis=2)
            areas.append(in_view * mesh.measures[real].repeat(3))
        joined = np.hstack(self._values).reshape(len(self.steps), -1)
        self._key = stress_key(measure, joined, np.hstack(areas), self._peak())

    def draw(self, axes: Axes, frame: int) -> None:
        step = int(self.steps[frame])
        elements = self.result.elements
        obstacles = [obstacle_surface(o, self._box, elements) for o in self.obstacles(step)]
        screen = Screen(self._axes, self.view, 1200 if len(self.steps) == 1 else 700)
        bodies = self._bodies(frame)
        faces = self._cracks(frame)
        image = render(screen, bodies, faces, obstacles, mapped=self._key is not None)
        axes.imshow(np.uint8(255 * image + 0.5), origin="lower", extent=tuple(self.view.T.ravel()))
        axes.set_axis_off()
        axes.set_title(self.title(step))
        draw_arrows(axes, self._axes, self.view)

    def snapshots(self) -> Snapshots:
        key = self._key or (self._jump_key if len(crack_nodes(self.result)) else None)
        return Snapshots(self.draw, len(self.steps), self.view, key)


def _fill(body: int) -> str:
    return _FILLS[body % len(_FILLS)]
