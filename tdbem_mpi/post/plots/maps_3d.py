"""Pressure and friction on a contact, seen along its normal.

Opening, slip and rupture time on a crack, seen along its normal.

The default figure of a result in three dimensions.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.post.contacts import outer_contacts, pressure_peaks
from tdbem_mpi.post.cracks import Crack, cracks, has_boundary
from tdbem_mpi.post.plots import histories
from tdbem_mpi.post.plots.bodies_2d import set_view
from tdbem_mpi.post.plots.bodies_3d import Shaded, bounds, spans
from tdbem_mpi.post.plots.cracks import draw_intensity, jump_key, rupture_title
from tdbem_mpi.post.plots.figures import busiest, main_crack, main_forces, main_step
from tdbem_mpi.post.plots.histories import Panel, shown_state
from tdbem_mpi.post.plots.legends import Key, contact_title, friction_key, plain, pressure_key
from tdbem_mpi.post.plots.rendering import Screen, axes_toward, interpolated, line_strength
from tdbem_mpi.post.plots.saving import Snapshots

_ALONG_AN_AXIS = np.cos(np.radians(20))
_PALE = 0.02  # under this share of the scale, colours fade to the white of an open contact


def peak_step(result: Result, contact: int) -> int:
    return int(np.linalg.norm(result["contacts/force"][:, contact], axis=1).argmax())


def facing_frame(push: Floats) -> tuple[Floats, list[str]]:
    """The axes of a screen whose eye is in the obstacle, and the names of the first two."""
    axis = int(abs(push).argmax())
    if abs(push[axis]) > _ALONG_AN_AXIS:
        others = [k for k in range(3) if k != axis]
        axes = np.vstack([np.eye(3)[others], -np.sign(push[axis]) * np.eye(3)[axis]])
        return axes, [f"${'xyz'[k]}$" for k in others]
    axes = axes_toward(-push)
    return axes, ["along ({:.2f}, {:.2f}, {:.2f})".format(*row.round(2) + 0.0) for row in axes[:2]]


class ContactMap:
    """The side that a contact names with `on`, at rest, around the points pressed in `steps`."""

    def __init__(self, result: Result, contact: int, steps: Ints, zoom: Floats | None) -> None:
        self._result = result
        self._contact = contact
        self._points = points = np.flatnonzero(result["contact/group"] == contact)
        peaks = pressure_peaks(result, points)
        history = result["contact/pressure"]
        steps = steps if peaks[steps].any() else np.flatnonzero(peaks)
        step = max(steps, key=lambda step: peaks[step], default=0)
        strongest = history[step, points].argmax()
        if not peaks.any():
            strongest = result["contact/gap"][0, points].argmin()
        push = result["contact/normals"][step, points[strongest]]
        self._axes, self._labels = facing_frame(push)

        # A node on an edge has a point for each side; the one that faces the obstacle comes last.
        order = np.argsort(result["contact/normals"][step, points] @ push, kind="stable")
        point = np.full(len(result.points), -1)
        point[result["contact/nodes"][points[order], 0]] = points[order]
        normals = np.vstack([part.body.mesh.normals for part in result._parts])
        shown = (point[result.elements] >= 0).all(axis=1) & (normals @ self._axes[2] > 0.02)
        self._owners = point[result.elements[shown]]  # (triangles, 3)
        self._corners = result.points[result.elements[shown]]
        ever = np.zeros(history.shape[1], dtype=bool)
        for step in steps:
            ever |= history[step] > 0
        pressed = ever[self._owners].any(axis=1)
        self.view = self._around(pressed) if zoom is None else zoom
        if zoom is not None and (self._screen(100).look_at(self._corners).triangle < 0).all():
            raise CaseError(
                f"--zoom: contact {contact_title(result, contact)} is not in this window. On the "
                f"picture's axes it spans {spans(self._around(pressed), 'XY')}."
            )

    def _around(self, pressed: Bools) -> Floats:
        """A window on the `pressed` triangles, or else on all."""
        places = self._corners[pressed] if pressed.any() else self._corners
        if not len(places):
            places = self._result.points
        box = bounds(places @ self._axes[:2].T)
        halves = 0.56 * np.maximum(box[1] - box[0], 0.5 * np.ptp(box, axis=0).max())
        return np.asarray(box.mean(axis=0) + np.outer([-1, 1], halves))

    def _screen(self, pixels: int) -> Screen:
        return Screen(self._axes, self.view, pixels)

    def draw(self, axes: Axes, step: int, key: Key) -> None:
        """With a `key` that has names, the state of friction; otherwise the pressure."""
        result = self._result
        screen = self._screen(800)
        raster = screen.look_at(self._corners)
        pressure = result["contact/pressure"][step]
        seen = raster.triangle >= 0
        if key.names:
            nearest = self._owners[raster.triangle[seen], raster.barycentric[seen].argmax(axis=1)]
            colours = key.colours.to_rgba(shown_state(result, step)[nearest])[:, :3]
        else:
            values = interpolated(raster, pressure[self._owners])
            strength = (values / (_PALE * key.colours.get_clim()[1])).clip(0, 1)[:, None]
            colours = 1 + strength * (key.colours.to_rgba(values)[:, :3] - 1)
        image = np.full(raster.barycentric.shape, 0.88)
        lines = 0.3 * line_strength(screen, raster, self._corners)[:, None]
        image[seen] = colours + lines * (0.3 - colours)
        axes.imshow(np.uint8(255 * image + 0.5), origin="lower", extent=tuple(self.view.T.ravel()))
        set_view(axes, self.view, self._labels)

        own = pressure[self._points]
        found = f"peak {own.max():.4g}" if own.any() else "open"
        nodes = result["contact/nodes"][:, 0]
        if not np.isin(nodes[self._points[own > 0]], nodes[self._owners]).all():
            found += "\nit also presses on a side that faces away"
        name = contact_title(result, self._contact)
        axes.set_title(f"contact {name}\n$t$ = {result.time[step]:.4g}, {found}", pad=12)


def contact_maps(
    result: Result,
    shown: Sequence[int],
    kind: str,
    steps: Ints | None = None,
    zoom: Floats | None = None,
) -> Snapshots:
    """Of the `pressure` or the `friction`. Without `steps`, each contact at its largest force."""
    times = [np.array([peak_step(result, c)]) if steps is None else steps for c in shown]
    maps = [ContactMap(result, c, own, zoom) for c, own in zip(shown, times, strict=True)]
    peaks = [result["contacts/peak_pressure"][own, c] for c, own in zip(shown, times, strict=True)]
    key = friction_key() if kind == "friction" else pressure_key(float(np.max(peaks)))

    def draw(axes: Axes, number: int) -> None:
        frame, which = divmod(number, len(maps))
        maps[which].draw(axes, int(times[which][frame]), key)

    return Snapshots(draw, len(maps) * len(times[0]), maps[0].view, key, len(maps), lettering=1.4)


_PIXELS = 800
_CONTOURS = 14


class _Map:
    def __init__(self, crack: Crack, zoom: Floats | None) -> None:
        mesh = self._mesh = crack.mesh
        mean = mesh.measures @ mesh.normals
        curled = np.linalg.norm(mean) < 0.1 * mesh.measures.sum()
        away = mesh.normals[0] if curled else mean / np.linalg.norm(mean)
        axes, self._labels = facing_frame(away)
        flat = mesh.points @ axes[:2].T
        box = bounds(flat)
        margin = 0.02 * np.ptp(box, axis=0).max()
        self.view = box + np.array([[-margin], [margin]]) if zoom is None else zoom
        self._raster = Screen(axes, self.view, _PIXELS).look_at(mesh.points[mesh.elements])
        if zoom is not None and (self._raster.triangle < 0).all():
            raise CaseError(
                f"--zoom: crack {plain(crack.name)} is not in this window. On the picture's axes "
                f"it spans {spans(box, 'XY')}."
            )
        edges = np.dstack([mesh.elements, np.roll(mesh.elements, -1, axis=1)])
        self._front = flat[edges[opposite_half_edges(mesh.elements) < 0]]

    def draw(self, axes: Axes, nodal: Floats, key: Key) -> Floats:
        """Returns the values at the pixels. NaN stays white."""
        image = np.full(self._raster.triangle.shape, np.nan)
        image[self._raster.triangle >= 0] = interpolated(self._raster, nodal[self._mesh.elements])
        cmap = key.colours.cmap
        norm = Normalize(*key.colours.get_clim())
        axes.imshow(image, cmap, norm, origin="lower", extent=tuple(self.view.T.ravel()))
        axes.add_collection(LineCollection(list(self._front), colors="k", lw=0.7))
        set_view(axes, self.view, self._labels)
        return image


def jump_maps(
    shown: Sequence[Crack], kind: str, steps: Ints | None = None, zoom: Floats | None = None
) -> Snapshots:
    """Of the `opening` or the `slip`. Without `steps`, each crack when that is largest."""
    maps = [_Map(crack, zoom) for crack in shown]
    times = [c.peaks[kind].argmax(keepdims=True) if steps is None else steps for c in shown]
    ranges = np.array(
        [
            bounds(crack.measure(kind, int(step))[:, None])
            for crack, own in zip(shown, times, strict=True)
            for step in own
        ]
    )
    noise = 1e-6 * shown[0].result._largest.max()
    key = jump_key(kind, ranges.min(), max(ranges.max(), noise))

    def draw(axes: Axes, number: int) -> None:
        frame, which = divmod(number, len(maps))
        crack = shown[which]
        step = int(times[which][frame])
        values = crack.measure(kind, step)
        maps[which].draw(axes, values, key)
        found = f"$t$ = {crack.result.time[step]:.4g}, peak {max(values, key=abs):.4g}"
        axes.set_title(f"crack {plain(crack.name)}\n{found}", pad=12)

    return Snapshots(draw, len(maps) * len(times[0]), maps[0].view, key, len(maps), lettering=1.4)


def rupture_maps(
    shown: Sequence[Crack], threshold: float | None = None, zoom: Floats | None = None
) -> Snapshots:
    """Contours of the time at which the slip rate first passes the `threshold`."""
    maps = [_Map(crack, zoom) for crack in shown]
    threshold = threshold or max(crack.default_threshold() for crack in shown)
    times = [crack.rupture_times(threshold) for crack in shown]
    last = np.nanmax(np.concatenate([[0.0], *times])) or shown[0].result.time[-1] or 1.0
    key = Key(ScalarMappable(Normalize(0, last), "YlOrRd_r"), "rupture time")
    levels = MaxNLocator(_CONTOURS, steps=[1, 2, 5, 10]).tick_values(0, last)[1:]

    def draw(axes: Axes, number: int) -> None:
        image = maps[number].draw(axes, times[number], key)
        view = maps[number].view
        found = image[np.isfinite(image)]
        if found.size and (met := levels[(levels > found.min()) & (levels < found.max())]).size:
            extent = tuple(view.T.ravel())
            style: dict[str, Any] = {"colors": "k", "linewidths": 0.6}
            lines = axes.contour(image, met, origin="lower", extent=extent, **style)
            axes.clabel(lines, met[1::2], fmt="%g", fontsize="x-small")
        axes.set_title(rupture_title(shown[number], times[number], threshold), pad=12)

    return Snapshots(draw, len(maps), maps[0].view, key, len(maps), lettering=1.4)


_STILL = 0.02  # a component of the probes under this share of the largest gets no panel


def _histories(result: Result) -> list[Panel]:
    """K, the contact force, the motion of the probes and bodies, and the pressure or the work."""
    forces = main_forces(result)
    panels = forces[:-1]
    last = forces[-1:]
    touching = outer_contacts(result)
    if cracks(result):
        panels.insert(0, partial(draw_intensity, result=result))
    if result["contacts/force"][:, touching].any() and not result["contact/dissipation"].any():
        last = [partial(histories.draw_peak_pressure, result=result, contact=busiest(result))]
    sizes = abs(result["probes/displacement"]).max(axis=(0, 1), initial=0)
    for component in np.flatnonzero(sizes > _STILL * sizes.max()):
        panels.append(partial(histories.draw_probes, result=result, component=int(component)))
    if result["bodies/velocity"].any() and touching:
        panels.append(partial(histories.draw_velocities, result=result))
    elif not sizes.any() and not cracks(result):
        panels.append(partial(histories.draw_largest_displacement, result=result))
    return panels + last


def _pictures(result: Result, shaded: Callable[[], Shaded], asked: bool) -> list[Snapshots]:
    """A lone fault in all of space shows its rupture for its shape, unless that is `asked` for."""
    if cracks(result):
        crack = main_crack(result)
        jump = jump_maps([crack], crack.main_kind)
        lone = len(cracks(result)) == 1 and not has_boundary(result)
        if lone and not asked and result["contact/dissipation"].any():
            return [jump, rupture_maps([crack])]
        return [shaded().snapshots(), jump]
    shape = shaded()
    if outer_contacts(result):
        return [shape.snapshots(), contact_maps(result, [busiest(result)], "pressure")]
    shape.colour_by_displacement()
    return [shape.snapshots()]


def solid_overview(result: Result, zoom: Floats | None, angles: Sequence[float] | None) -> Figure:
    """The shape at its main step, a map of the main crack or contact, and the histories."""

    def shaded() -> Shaded:
        return Shaded(result, np.array([main_step(result)]), zoom, angles)

    pictures = _pictures(result, shaded, zoom is not None or angles is not None)
    panels = _histories(result)
    if len(pictures) > 1:  # above the histories
        columns = 3 if len(panels) in (3, 5, 6) else min(len(panels), 2)
        rows = -(-len(panels) // columns)
        slope = max(np.divide(*np.ptp(picture.view, axis=0)[::-1]) for picture in pictures)
        height = float(np.clip(1.1 + 4 * slope, 2.6, 4.8))
        figure = Figure(figsize=(11.0, height + 2.5 * rows), layout="constrained")
        halves = figure.add_gridspec(2, 1, height_ratios=[height, 2.5 * rows])
    else:  # one picture beside them
        rows = len(panels)
        columns = 1
        figure = Figure(figsize=(11.0, max(5.2, 2.0 * rows)), layout="constrained")
        halves = figure.add_gridspec(1, 2, width_ratios=[6, 5])
    first = figure.add_subfigure(halves[0])
    second = figure.add_subfigure(halves[1])
    for index, picture in enumerate(pictures):
        axes = first.add_subplot(1, len(pictures), index + 1)
        picture.draw(axes, 0)
        if picture.key:
            picture.key.add_to([axes])
    for index, panel in enumerate(panels):
        panel(second.add_subplot(rows, columns, index + 1))
    return figure
