"""Pictures at several times: side by side in one figure, or as the frames of an animation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.plots.keys import Key
from tdbem_mpi.post.plots.labels import plain


@dataclass(frozen=True, eq=False)
class Snapshots:
    draw: Callable[[Axes, int], None]  # one of the panels, by its number
    count: int
    view: Floats  # two corners, for a panel's proportions
    key: Key | None = None
    together: int = 1  # the number of panels that show one time
    lettering: float = 0.9  # inches of a panel's height, for its title and its axis

    def _layout(self, count: int) -> tuple[Figure, list[Axes]]:
        slope = float(np.divide(*np.ptp(self.view, axis=0)[::-1]))
        # As near a landscape page as can be, with few empty places.
        best = 1.15 * np.sqrt(count * slope)
        columns = min(range(1, 7), key=lambda n: abs(np.log(n / best)) + 2 * (-count % n) / count)
        rows = -(-count // columns)
        width = min((5.5 if columns == 1 else 8.5) / columns, 5.5 / slope)
        bar = 0.0 if self.key is None else 1.0
        size = (
            columns * max(width + 0.7, 1.9 if slope > 1.2 else 2.9) + bar,
            rows * (width * slope + self.lettering) + 0.25 * bar,
        )
        figure = Figure(figsize=(max(size[0], 4.8 * bar), max(size[1], 2.4)), layout="constrained")
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        if self.key is not None:
            self.key.add_to(panels, aspect=20 + 5 * rows)
            if self.key.peak:
                figure.suptitle(plain(f"peak {self.key.peak}", 90), size="medium")
        return figure, panels

    def figure(self) -> Figure:
        figure, panels = self._layout(self.count)
        for number, axes in enumerate(panels):
            self.draw(axes, number)
        return figure

    def frames(self) -> Iterator[Figure]:
        """The same figure again and again, showing each time in turn."""
        figure, panels = self._layout(self.together)
        for first in range(0, self.count, self.together):
            for number, axes in enumerate(panels, first):
                drawn = *axes.collections, *axes.patches, *axes.lines, *axes.images, *axes.texts
                for artist in drawn:
                    artist.remove()
                self.draw(axes, number)
            yield figure
            figure.set_layout_engine("none")  # the axes must not move between frames
