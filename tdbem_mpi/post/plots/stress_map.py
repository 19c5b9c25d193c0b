"""One measure of the stress on the bodies' grids: its colours and its peak."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.post.plots.peaks import highest, peak_of
from tdbem_mpi.post.plots.scene import Scene

_KEPT = 0.995  # the share of a frame's area that the scale must cover


def _covering(sizes: Floats, areas: Floats) -> float:
    """The least value that the `sizes` at some points stay under on most of their `areas`."""
    if not areas.any():
        return 0.0
    order = np.argsort(sizes)
    covered = np.cumsum(areas[order])
    return float(sizes[order[np.searchsorted(covered, _KEPT * covered[-1])]])


class StressMap:
    """`interior` is that of `grid_fields` at the scene's steps.

    One scale serves all frames. It leaves out the highest values, which singular corners would set.
    """

    def __init__(self, scene: Scene, interior: Interior, measure: Measure) -> None:
        self.measure, self._grids = measure, [grid for grid, _ in interior]
        self._places: list[Floats] = []  # for each body (frames, points, 2), as drawn
        self._values: list[Floats] = []  # for each body (frames, points)
        time, peaks = scene.result.time[scene.steps], []
        areas = []  # for each body (frames, points): what a point stands for in the view
        for index, (grid, fields) in enumerate(interior):
            body = scene.result._parts[index].body
            places = scene.place(index, grid.points, fields["displacement"])
            values = measure.of(fields["stress"], body.material)
            in_view = ((places >= scene.view[0]) & (places <= scene.view[1])).all(axis=2)
            peaks.append(peak_of(values * in_view, time, grid.points, body.name))
            shares = np.bincount(grid.triangles.ravel(), grid.areas.repeat(3), len(grid.points))
            areas.append(in_view * shares)
            self._places.append(places)
            self._values.append(values)
        self.peak = highest(peaks)
        top = max(map(_covering, abs(np.hstack(self._values)), np.hstack(areas)))
        top = top or abs(self.peak.value) or 1.0
        if measure.signed:
            self.colours = ScalarMappable(Normalize(-top, top), "RdBu_r")
        else:
            self.colours = ScalarMappable(Normalize(0, top), "viridis")

    def draw(self, axes: Axes, frame: int) -> None:
        for grid, places, values in zip(self._grids, self._places, self._values, strict=True):
            x, y = places[frame].T
            axes.tripcolor(
                Triangulation(x, y, grid.triangles),
                values[frame],
                shading="gouraud",
                cmap=self.colours.cmap,
                norm=Normalize(*self.colours.get_clim()),
                rasterized=True,
            )
