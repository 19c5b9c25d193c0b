"""The bodies at several times: side by side in one figure, or as the frames of an animation."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbem_mpi.arrays import Ints
from tdbem_mpi.post.interior.grid import Interior
from tdbem_mpi.post.plots.scene import Scene
from tdbem_mpi.post.plots.shapes import draw_shape, draw_stress, stress_colours
from tdbem_mpi.results.result import Result


class Snapshots:
    """Shapes at `steps` in one common view; with `interior` fields, their von Mises stress."""

    def __init__(self, result: Result, steps: Ints, interior: Interior = ()) -> None:
        self._scene, self._steps, self._interior = Scene(result), steps, interior
        self._limits = self._scene.limits(steps)
        self._colours = stress_colours(interior) if interior else None
        width, height = np.ptp(self._limits, axis=0)
        self._slope = float(height / width)

    def _draw(self, axes: Axes, frame: int) -> None:
        scene, step = self._scene, int(self._steps[frame])
        if self._colours is None:
            draw_shape(axes, scene, step, self._limits)
        else:
            draw_stress(axes, scene, step, self._interior, frame, self._colours, self._limits)

    def _layout(self, count: int) -> tuple[Figure, list[Axes]]:
        # As near a landscape page as can be, with few empty places.
        best = 1.15 * np.sqrt(count * self._slope)
        columns = min(range(1, 7), key=lambda n: abs(np.log(n / best)) + 2 * (-count % n) / count)
        rows = -(-count // columns)
        width = min((5.5 if columns == 1 else 8.5) / columns, 5.5 / self._slope)
        bar = 0.0 if self._colours is None else 1.0
        size = (
            columns * max(width + 0.7, 1.9 if self._slope > 1.2 else 2.9) + bar,
            rows * (width * self._slope + 0.9),
        )
        figure = Figure(figsize=(size[0], max(size[1], 2.4)), layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        if self._colours is not None:
            style = {"extend": "max", "label": "von Mises stress", "aspect": 20 + 5 * rows}
            figure.colorbar(self._colours, ax=panels, **style)  # type: ignore[arg-type]
        return figure, panels

    def figure(self) -> Figure:
        figure, panels = self._layout(len(self._steps))
        for frame, axes in enumerate(panels):
            self._draw(axes, frame)
        return figure

    def frames(self) -> Iterator[Figure]:
        """The same figure again and again, showing each step in turn."""
        figure, (axes,) = self._layout(1)
        for frame in range(len(self._steps)):
            for artist in (*axes.collections, *axes.patches, *axes.lines):
                artist.remove()
            self._draw(axes, frame)
            yield figure
            figure.set_layout_engine("none")  # the axes must not move between frames
