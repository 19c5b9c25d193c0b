"""Opening, slip and rupture time on a crack, seen along its normal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.geometry.solid.topology import twins
from tdbem_mpi.post.cracks import Crack
from tdbem_mpi.post.plots.cracks import jump_key, rupture_title
from tdbem_mpi.post.plots.keys import Key
from tdbem_mpi.post.plots.labels import plain
from tdbem_mpi.post.plots.shapes import set_view
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.solid.contact_maps import facing_frame
from tdbem_mpi.post.plots.solid.raster import Screen
from tdbem_mpi.post.plots.solid.shading import interpolated
from tdbem_mpi.post.plots.solid.stage import bounds, spans

_PIXELS, _CONTOURS = 800, 14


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
        self._front = flat[edges[twins(mesh.elements) < 0]]

    def draw(self, axes: Axes, nodal: Floats, key: Key) -> Floats:
        """Returns the values at the pixels. NaN stays white."""
        image = np.full(self._raster.triangle.shape, np.nan)
        image[self._raster.triangle >= 0] = interpolated(self._raster, nodal[self._mesh.elements])
        cmap, norm = key.colours.cmap, Normalize(*key.colours.get_clim())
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
        crack, step = shown[which], int(times[which][frame])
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
        image, view = maps[number].draw(axes, times[number], key), maps[number].view
        found = image[np.isfinite(image)]
        if found.size and (met := levels[(levels > found.min()) & (levels < found.max())]).size:
            extent = tuple(view.T.ravel())
            style: dict[str, Any] = {"colors": "k", "linewidths": 0.6}
            lines = axes.contour(image, met, origin="lower", extent=extent, **style)
            axes.clabel(lines, met[1::2], fmt="%g", fontsize="x-small")
        axes.set_title(rupture_title(shown[number], times[number], threshold), pad=12)

    return Snapshots(draw, len(maps), maps[0].view, key, len(maps), lettering=1.4)
