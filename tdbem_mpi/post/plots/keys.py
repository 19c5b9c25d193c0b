"""Colour scales, and the bars that explain them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.plots.measures import Measure
from tdbem_mpi.post.plots.peaks import Peak

_KEPT = 0.995  # the share of a frame's area that a scale of stress must cover


class Key(NamedTuple):
    colours: ScalarMappable
    label: str = ""
    extend: str = "neither"
    peak: Peak | None = None  # for the heading
    names: Sequence[str] = ()  # of the values 0, 1, ...

    def add_to(self, panels: Sequence[Axes], aspect: float = 20) -> None:
        style = {"extend": self.extend, "label": self.label, "aspect": aspect}
        bar = panels[0].figure.colorbar(self.colours, ax=list(panels), **style)  # type: ignore[arg-type]
        if self.names:
            bar.set_ticks(range(len(self.names)), labels=self.names)


def pressure_key(peak: float) -> Key:
    return Key(ScalarMappable(Normalize(0, peak or 1.0), "YlOrRd"), "contact pressure")


def friction_key() -> Key:
    colours = ListedColormap(["white", "#1f3b73", "#f2a65a"])
    return Key(ScalarMappable(Normalize(-0.5, 2.5), colours), names=("open", "stick", "slip"))


def _covering(sizes: Floats, areas: Floats) -> float:
    """The least value that the `sizes` at some points stay under on most of their `areas`."""
    if not areas.any():
        return 0.0
    order = np.argsort(sizes)
    covered = np.cumsum(areas[order])
    return float(sizes[order[np.searchsorted(covered, _KEPT * covered[-1])]])


def stress_key(measure: Measure, values: Floats, areas: Floats, peak: Peak) -> Key:
    """One scale for `values` (frames, points), which stand for `areas` of the same shape.

    It leaves out the highest values, which singular corners would set.
    """
    top = max(map(_covering, abs(values), areas)) or abs(peak.value) or 1.0
    if measure.signed:
        return Key(ScalarMappable(Normalize(-top, top), "RdBu_r"), measure.label, "both", peak)
    return Key(ScalarMappable(Normalize(0, top), "viridis"), measure.label, "max", peak)
