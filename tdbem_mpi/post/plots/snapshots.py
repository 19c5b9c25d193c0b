"""The bodies at several times: side by side in one figure, or as the frames of an animation."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbem_mpi.post.plots.labels import plain
from tdbem_mpi.post.plots.scene import Scene
from tdbem_mpi.post.plots.shapes import draw_setting, draw_shape
from tdbem_mpi.post.plots.stress_map import StressMap


class Snapshots:
    """The shapes at a scene's steps, plain or coloured by a stress."""

    def __init__(self, scene: Scene, stress: StressMap | None = None) -> None:
        self._scene, self._steps, self._stress = scene, scene.steps, stress
        width, height = np.ptp(scene.view, axis=0)
        self._slope = float(height / width)

    def _draw(self, axes: Axes, frame: int) -> None:
        step = int(self._steps[frame])
        if self._stress is None:
            draw_shape(axes, self._scene, step)
        else:
            self._stress.draw(axes, frame)
            draw_setting(axes, self._scene, step)

    def _layout(self, count: int) -> tuple[Figure, list[Axes]]:
        # As near a landscape page as can be, with few empty places.
        best = 1.15 * np.sqrt(count * self._slope)
        columns = min(range(1, 7), key=lambda n: abs(np.log(n / best)) + 2 * (-count % n) / count)
        rows = -(-count // columns)
        width = min((5.5 if columns == 1 else 8.5) / columns, 5.5 / self._slope)
        bar = 0.0 if self._stress is None else 1.0
        size = (
            columns * max(width + 0.7, 1.9 if self._slope > 1.2 else 2.9) + bar,
            rows * (width * self._slope + 0.9) + 0.25 * bar,
        )
        figure = Figure(figsize=(max(size[0], 4.8 * bar), max(size[1], 2.4)), layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        if self._stress is not None:
            measure = self._stress.measure
            extend = "both" if measure.signed else "max"
            style = {"extend": extend, "label": measure.label, "aspect": 20 + 5 * rows}
            figure.colorbar(self._stress.colours, ax=panels, **style)  # type: ignore[arg-type]
            figure.suptitle(plain(f"peak {self._stress.peak}", 80), size="medium")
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
