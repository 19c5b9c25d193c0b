"""Shaded pictures of the deformed bodies with their obstacles."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize, to_rgb

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.topology import twins
from tdbem_mpi.post.boundary import BoundaryFields
from tdbem_mpi.post.cracks import crack_nodes
from tdbem_mpi.post.plots.cracks import jump_key
from tdbem_mpi.post.plots.keys import Key, stress_key
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.post.plots.obstacles import Profile
from tdbem_mpi.post.plots.peaks import Peak, highest, peak_of
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.solid.arrows import draw_arrows
from tdbem_mpi.post.plots.solid.raster import Screen
from tdbem_mpi.post.plots.solid.shading import Surface, render
from tdbem_mpi.post.plots.solid.stage import Stage, bounds
from tdbem_mpi.post.plots.solid.surfaces import obstacle_surface, skirt
from tdbem_mpi.post.plots.staging import extent
from tdbem_mpi.results.result import OPEN, Result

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
            edges = np.dstack([elements, np.roll(elements, -1, axis=1)])[twins(elements) < 0]
            outer = rim = self.nodes(index, step)[edges]
            if len(real) < len(mesh.elements):  # a half-space goes on under the other bodies
                rest = self.place(index, mesh.points[edges], 0)
                middle, halves = bounds(rest).mean(axis=0), np.ptp(rest, axis=(0, 1))[:2] / 2
                needed = abs(self._box - middle).max(axis=0)[:2] / halves
                if needed.max() > 1.2 or len(self.outer) > 1:
                    outer = middle + (rest - middle) * np.r_[(1.3 * needed).clip(1.05), 1]
            inward = -(mesh.measures @ mesh.normals) / mesh.measures.sum()
            buried = (part.body.mesh.points[part.body.mesh.crack_nodes] - mesh.points[0]) @ inward
            down = (0.1 * extent(outer[:, 0]) + buried.max(initial=0)) * inward
            found.append(skirt(rim, outer, down, to_rgb("0.8" if self._key else _fill(index))))
        return found

    def _bodies(self, frame: int) -> list[Surface]:
        result, step, found = self.result, int(self.steps[frame]), []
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
            corners, normals = mesh.points[mesh.elements[real]], mesh.curve_normals[real]
            if self._key is None:
                values = tints[part.elements][real]
                scale = LinearSegmentedColormap.from_list("", [_fill(index), _PRESSED])
                colours = ScalarMappable(Normalize(0, 1), scale)
            else:
                values, colours = self._values[index][frame], self._key.colours
            found.append(Surface(corners, normals, values, colours.to_rgba, lined=True))
        return found + self._skirts(step)

    def _cracks(self, frame: int) -> list[Surface]:
        """Both faces. They are coloured by the jump, unless the colours stand for another thing."""
        step, found = int(self.steps[frame]), []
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
        nodes, u = crack_nodes(self.result), self.result.displacement
        top = max(np.linalg.norm(u[step, nodes], axis=1).max() for step in self.steps)
        return jump_key("jump across the crack", 0, top)

    def _shows_a_body(self, frame: int) -> bool:
        surfaces = self._bodies(frame) + self._cracks(frame)
        corners = np.concatenate([surface.corners for surface in surfaces])
        return bool((Screen(self._axes, self.view, 100).look_at(corners).triangle >= 0).any())

    def _peak(self) -> Peak:
        """Over the elements that are shown, on their hidden sides too."""
        peaks, time = [], self.result.time[self.steps]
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
            mesh, boundary = part.body.mesh, BoundaryFields(self.result, part)
            stresses = (boundary.at_ends("stress", some) for some in boundary.batches(self.steps))
            values = [measure.of(stress[:, real], part.body.material) for stress in stresses]
            self._values.append(np.concatenate(values))
            flat = self.flat(self.nodes(index, self.steps))[:, mesh.elements[real].ravel()]
            in_view = ((flat >= self.view[0]) & (flat <= self.view[1])).all(axis=2)
            areas.append(in_view * mesh.measures[real].repeat(3))
        joined = np.hstack(self._values).reshape(len(self.steps), -1)
        self._key = stress_key(measure, joined, np.hstack(areas), self._peak())

    def draw(self, axes: Axes, frame: int) -> None:
        step, elements = int(self.steps[frame]), self.result.elements
        obstacles = [obstacle_surface(o, self._box, elements) for o in self.obstacles(step)]
        screen = Screen(self._axes, self.view, 1200 if len(self.steps) == 1 else 700)
        bodies, faces = self._bodies(frame), self._cracks(frame)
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
