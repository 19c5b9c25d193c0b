"""Pressure and friction on a contact, seen along its normal."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.contacts import pressure_peaks
from tdbem_mpi.post.plots.keys import Key, friction_key, pressure_key
from tdbem_mpi.post.plots.labels import contact_title
from tdbem_mpi.post.plots.shapes import set_view
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.solid.raster import Screen, axes_toward
from tdbem_mpi.post.plots.solid.shading import interpolated, line_strength
from tdbem_mpi.post.plots.solid.stage import bounds, spans
from tdbem_mpi.post.plots.spacetime import shown_state
from tdbem_mpi.results.result import Result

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
        self._result, self._contact = result, contact
        self._points = points = np.flatnonzero(result["contact/group"] == contact)
        peaks, history = pressure_peaks(result, points), result["contact/pressure"]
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
        result, screen = self._result, self._screen(800)
        raster, pressure = screen.look_at(self._corners), result["contact/pressure"][step]
        seen = raster.triangle >= 0
        if key.names:
            nearest = self._owners[raster.triangle[seen], raster.shares[seen].argmax(axis=1)]
            colours = key.colours.to_rgba(shown_state(result, step)[nearest])[:, :3]
        else:
            values = interpolated(raster, pressure[self._owners])
            strength = (values / (_PALE * key.colours.get_clim()[1])).clip(0, 1)[:, None]
            colours = 1 + strength * (key.colours.to_rgba(values)[:, :3] - 1)
        image = np.full(raster.shares.shape, 0.88)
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
