"""One measure of the stress on flat grids in the bodies: its colours and its peak."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.plots.keys import stress_key
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.post.plots.peaks import highest, peak_of
from tdbem_mpi.post.plots.staging import Staging


class StressMap:
    """`interior` is that of `grid_fields` at the scene's steps."""

    def __init__(self, scene: Staging, interior: Interior, measure: Measure) -> None:
        self._cells: list[Ints] = []
        self._places: list[Floats] = []  # for each body (frames, points, 2), as drawn
        self._values: list[Floats] = []  # for each body (frames, points)
        time, peaks = scene.result.time[scene.steps], []
        areas = []  # for each body (frames, points): what a point stands for in the view
        for index, (grid, fields) in enumerate(interior):
            if not len(grid.cells):
                continue
            body = scene.result._parts[index].body
            places = scene.flat(scene.place(index, grid.points, fields["displacement"]))
            values = measure.of(fields["stress"], body.material)
            in_view = ((places >= scene.view[0]) & (places <= scene.view[1])).all(axis=2)
            peaks.append(peak_of(values * in_view, time, grid.points, body.name))
            areas.append(in_view * grid.shares)
            self._cells.append(grid.cells)
            self._places.append(places)
            self._values.append(values)
        self.key = stress_key(measure, np.hstack(self._values), np.hstack(areas), highest(peaks))

    def triangulations(self, frame: int) -> list[Triangulation]:
        grids = zip(self._places, self._cells, strict=True)
        return [Triangulation(at[frame, :, 0], at[frame, :, 1], cells) for at, cells in grids]

    def draw(self, axes: Axes, frame: int) -> None:
        for triangulation, values in zip(self.triangulations(frame), self._values, strict=True):
            axes.tripcolor(
                triangulation,
                values[frame],
                shading="gouraud",
                cmap=self.key.colours.cmap,
                norm=Normalize(*self.key.colours.get_clim()),
                rasterized=True,
            )
