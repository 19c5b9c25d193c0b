"""Flat maps of a contact or a crack of a 3D body, seen along its normal.

A contact shows its pressure or its state of friction. A crack shows its opening, its slip or its
rupture time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.post.cracks import StoredCrack
from tdbem_mpi.post.peaks import largest_pressures
from tdbem_mpi.post.plots.legends import (
    ColourScale,
    contact_title,
    friction_scale,
    literal_text,
    pressure_scale,
    range_scale,
    rupture_title,
    set_view,
)
from tdbem_mpi.post.plots.rendering import (
    Screen,
    edge_strength,
    free_edges,
    pixel_values,
    screen_axes,
)
from tdbem_mpi.post.plots.saving import Snapshots
from tdbem_mpi.post.plots.scene import bounding_box, format_box
from tdbem_mpi.post.plots.space_time import friction_state

_ALONG_AN_AXIS = np.cos(np.radians(20))  # a map whose normal is this near an axis looks along it
_FADE = 0.02  # under this fraction of the scale, a pressure's colour fades to the white of open
_PIXELS = 800  # along a map's longer side
_MAX_CONTOURS = 14  # of the rupture time
_LABEL_HEIGHT = 1.4  # inches of a panel, for its title of two lines and its axis


def _map_axes(direction: Floats) -> tuple[Floats, list[str]]:
    """Return the axes of a `Screen` that looks along `direction`, and labels for the first two."""
    axis = int(abs(direction).argmax())
    if abs(direction[axis]) > _ALONG_AN_AXIS:
        others = [k for k in range(3) if k != axis]
        axes = np.vstack([np.eye(3)[others], -np.sign(direction[axis]) * np.eye(3)[axis]])
        return axes, [f"${'xyz'[k]}$" for k in others]
    axes = screen_axes(-direction)
    return axes, ["along ({:.2f}, {:.2f}, {:.2f})".format(*row.round(2) + 0.0) for row in axes[:2]]


class _ContactMap:
    """A contact's undeformed slave side, seen from the master.

    The map shows the zone that is closed in any of the `steps`, or else the window `zoom`: its
    lower left and upper right corner.
    """

    def __init__(self, result: Result, contact: int, steps: Ints, zoom: Floats | None) -> None:
        run = stored_run(result)
        points = run.contact_points(contact)
        self._result = result
        self._contact = contact
        self._points = points

        # Look along the normal at the point of the largest pressure, or else of the smallest gap.
        pressure = result["contact/pressure"]
        peaks = largest_pressures(result, points)
        if not peaks[steps].any():
            steps = np.flatnonzero(peaks)
        step = max(steps, key=lambda step: peaks[step], default=0)
        if peaks.any():
            centre = pressure[step, points].argmax()
        else:
            centre = result["contact/gap"][0, points].argmin()
        normal = result["contact/normals"][step, points[centre]]
        self._axes, self._labels = _map_axes(normal)

        # A node on a sharp edge has a point for each side; the one that faces the eye is set last.
        order = np.argsort(result["contact/normals"][step, points] @ normal, kind="stable")
        point_at_node = np.full(len(result.points), -1)
        point_at_node[result["contact/nodes"][points[order], 0]] = points[order]
        element_normals = np.vstack([body.mesh.normals for body in run.bodies])
        shown = (point_at_node[result.elements] >= 0).all(axis=1)
        shown &= element_normals @ self._axes[2] > 0.02
        self._corner_points = point_at_node[result.elements[shown]]  # (triangles, 3)
        self._corners = result.points[result.elements[shown]]

        ever_closed = np.zeros(pressure.shape[1], dtype=bool)
        for step in steps:
            ever_closed |= pressure[step] > 0
        default_view = self._view_around(ever_closed[self._corner_points].any(axis=1))
        self.view = default_view if zoom is None else zoom
        if zoom is not None and (self._screen(100).rasterise(self._corners).triangle < 0).all():
            raise CaseError(
                f"--zoom: contact {contact_title(result, contact)} is not in this window. On the "
                f"picture's axes it spans {format_box(default_view, 'XY')}."
            )

    def _view_around(self, in_contact: Bools) -> Floats:
        """Return a window on the triangles that are `in_contact` or, if none is, on all."""
        positions = self._corners[in_contact] if in_contact.any() else self._corners
        if not len(positions):
            positions = self._result.points
        box = bounding_box(positions @ self._axes[:2].T)
        half_sides = 0.56 * np.maximum(box[1] - box[0], 0.5 * np.ptp(box, axis=0).max())
        return np.asarray(box.mean(axis=0) + np.outer([-1, 1], half_sides))

    def _screen(self, pixels: int) -> Screen:
        return Screen(self._axes, self.view, pixels)

    def draw(self, axes: Axes, kind: str, step: int, scale: ColourScale) -> None:
        """Draw the "pressure" or the state of "friction" in one step, under the mesh's edges."""
        screen = self._screen(_PIXELS)
        raster = screen.rasterise(self._corners)
        covered = raster.triangle >= 0
        if kind == "friction":
            closest_corner = raster.barycentric[covered].argmax(axis=1)
            points = self._corner_points[raster.triangle[covered], closest_corner]
            colours = scale.colours.to_rgba(friction_state(self._result, step)[points])[:, :3]
        else:
            pressure = self._result["contact/pressure"][step]
            values = pixel_values(raster, pressure[self._corner_points])
            opacity = (values / (_FADE * scale.colours.get_clim()[1])).clip(0, 1)[:, None]
            colours = 1 + opacity * (scale.colours.to_rgba(values)[:, :3] - 1)
        image = np.full(raster.barycentric.shape, 0.88)
        edges = 0.3 * edge_strength(screen, raster, self._corners)[:, None]
        image[covered] = colours + edges * (0.3 - colours)
        axes.imshow(np.uint8(255 * image + 0.5), origin="lower", extent=tuple(self.view.T.ravel()))
        set_view(axes, self.view, self._labels)
        axes.set_title(self._title(step), pad=12)

    def _title(self, step: int) -> str:
        """Return a title with the time, the peak pressure, and a note if some contact is hidden."""
        result = self._result
        pressure = result["contact/pressure"][step, self._points]
        state = f"peak {pressure.max():.4g}" if pressure.any() else "open"
        nodes = result["contact/nodes"][:, 0]
        if not np.isin(nodes[self._points[pressure > 0]], nodes[self._corner_points]).all():
            state += "\nsome of the contact is on a hidden side"
        name = contact_title(result, self._contact)
        return f"contact {name}\n$t$ = {result.time[step]:.4g}, {state}"


def contact_maps(
    result: Result,
    contacts: Sequence[int],
    kind: str,
    steps: Ints | None = None,
    zoom: Floats | None = None,
) -> Snapshots:
    """Return a map of the "pressure" or the "friction" for each contact and step.

    Without `steps`, each contact is shown at the time of its largest force. `zoom` holds the lower
    left and upper right corner of the maps.
    """
    forces = np.linalg.norm(result["contacts/force"], axis=2)
    steps_of = {c: forces[:, c].argmax(keepdims=True) if steps is None else steps for c in contacts}
    maps = [_ContactMap(result, contact, steps_of[contact], zoom) for contact in contacts]
    peaks = [result["contacts/peak_pressure"][steps_of[contact], contact] for contact in contacts]
    scale = friction_scale() if kind == "friction" else pressure_scale(float(np.max(peaks)))

    def draw(axes: Axes, panel: int) -> None:
        frame, index = divmod(panel, len(maps))
        maps[index].draw(axes, kind, int(steps_of[contacts[index]][frame]), scale)

    return _as_snapshots(draw, maps, len(steps_of[contacts[0]]), scale)


class _CrackMap:
    """An undeformed crack, seen along its mean normal.

    `zoom` holds the map's lower left and upper right corner; by default the whole crack is shown.
    """

    def __init__(self, crack: StoredCrack, zoom: Floats | None) -> None:
        mesh = crack.mesh
        self._mesh = mesh
        area_vector = mesh.measures @ mesh.normals
        is_curled = np.linalg.norm(area_vector) < 0.1 * mesh.measures.sum()
        normal = mesh.normals[0] if is_curled else area_vector / np.linalg.norm(area_vector)
        axes, self._labels = _map_axes(normal)
        projected = mesh.points @ axes[:2].T
        box = bounding_box(projected)
        margin = 0.02 * np.ptp(box, axis=0).max()
        self.view = box + np.array([[-margin], [margin]]) if zoom is None else zoom
        self._raster = Screen(axes, self.view, _PIXELS).rasterise(mesh.points[mesh.elements])
        if zoom is not None and (self._raster.triangle < 0).all():
            raise CaseError(
                f"--zoom: crack {literal_text(crack.name)} is not in this window. On the picture's "
                f"axes it spans {format_box(box, 'XY')}."
            )
        self._front = projected[free_edges(mesh.elements)]

    def draw(self, axes: Axes, nodal: Floats, scale: ColourScale) -> Floats:
        """Draw `nodal` values, of which NaN stays white, and return their values at the pixels."""
        image = np.full(self._raster.triangle.shape, np.nan)
        image[self._raster.triangle >= 0] = pixel_values(self._raster, nodal[self._mesh.elements])
        cmap = scale.colours.cmap
        norm = Normalize(*scale.colours.get_clim())
        axes.imshow(image, cmap, norm, origin="lower", extent=tuple(self.view.T.ravel()))
        axes.add_collection(LineCollection(list(self._front), colors="k", lw=0.7))
        set_view(axes, self.view, self._labels)
        return image


def jump_maps(
    cracks: Sequence[StoredCrack], kind: str, steps: Ints | None = None, zoom: Floats | None = None
) -> Snapshots:
    """Return a map of the "opening" or the "slip" for each crack and step.

    Without `steps`, each crack is shown at the time when that quantity is largest. `zoom` holds the
    lower left and upper right corner of the maps.
    """
    maps = [_CrackMap(crack, zoom) for crack in cracks]
    steps_of = {c: c.peaks[kind].argmax(keepdims=True) if steps is None else steps for c in cracks}
    jumps = (crack.scalar_jump(kind, int(step)) for crack in cracks for step in steps_of[crack])
    ranges = np.array([(jump.min(), jump.max()) for jump in jumps])
    noise = 1e-6 * stored_run(cracks[0].result).largest_displacement.max()
    scale = range_scale(kind, ranges.min(), max(ranges.max(), noise))

    def draw(axes: Axes, panel: int) -> None:
        frame, index = divmod(panel, len(maps))
        crack = cracks[index]
        step = int(steps_of[crack][frame])
        values = crack.scalar_jump(kind, step)
        maps[index].draw(axes, values, scale)
        subtitle = f"$t$ = {crack.result.time[step]:.4g}, peak {max(values, key=abs):.4g}"
        axes.set_title(f"crack {literal_text(crack.name)}\n{subtitle}", pad=12)

    return _as_snapshots(draw, maps, len(steps_of[cracks[0]]), scale)


def rupture_maps(
    cracks: Sequence[StoredCrack], threshold: float | None = None, zoom: Floats | None = None
) -> Snapshots:
    """Return for each crack a contour map of when the slip rate first exceeds the `threshold`."""
    maps = [_CrackMap(crack, zoom) for crack in cracks]
    threshold = threshold or max(crack.default_threshold() for crack in cracks)
    times = [crack.rupture_times(threshold) for crack in cracks]
    last = np.nanmax(np.concatenate([[0.0], *times])) or cracks[0].result.time[-1] or 1.0
    scale = ColourScale(ScalarMappable(Normalize(0, last), "YlOrRd_r"), "rupture time")
    all_levels = MaxNLocator(_MAX_CONTOURS, steps=[1, 2, 5, 10]).tick_values(0, last)[1:]

    def draw(axes: Axes, index: int) -> None:
        image = maps[index].draw(axes, times[index], scale)
        ruptured = image[np.isfinite(image)]
        earliest = ruptured.min(initial=np.inf)
        latest = ruptured.max(initial=-np.inf)
        levels = all_levels[(all_levels > earliest) & (all_levels < latest)]
        if levels.size:
            extent = tuple(maps[index].view.T.ravel())
            style: dict[str, Any] = {"colors": "k", "linewidths": 0.6}
            contours = axes.contour(image, levels, origin="lower", extent=extent, **style)
            axes.clabel(contours, levels[1::2], fmt="%g", fontsize="x-small")
        axes.set_title(rupture_title(cracks[index], times[index], threshold), pad=12)

    return _as_snapshots(draw, maps, 1, scale)


def _as_snapshots(
    draw: Callable[[Axes, int], None],
    maps: Sequence[_ContactMap | _CrackMap],
    times: int,
    scale: ColourScale,
) -> Snapshots:
    """Return the panels that show each of the maps at each time; `times` is their number."""
    return Snapshots(
        draw=draw,
        count=len(maps) * times,
        view=maps[0].view,
        scale=scale,
        panels_per_time=len(maps),
        label_height=_LABEL_HEIGHT,
    )
