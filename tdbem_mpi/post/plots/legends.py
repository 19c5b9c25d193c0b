"""The lettering that panels share: names from the case, the time axis, and colour scales."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from tdbem_mpi.arrays import Floats
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.post.cracks import StoredCrack
from tdbem_mpi.post.peaks import Peak
from tdbem_mpi.post.stress import StressMeasure

_COVERED_AREA = 0.995  # the fraction of each frame's area whose stress a colour scale must span


def literal_text(text: str, max_length: int = 28) -> str:
    """Return a user's text as a label: on one line, shortened, and safe from mathtext."""
    text = "".join(c if c.isprintable() else " " for c in text)
    if len(text) > max_length:
        text = text[: max_length - 1] + "…"
    return text.replace("$", r"\$")


def slave_sides_label(result: Result, contact: int) -> str:
    """Return a label that lists the sides that a contact names with `on`."""
    on = result.case["contact"][contact]["on"]
    return literal_text(", ".join(map(str, on)) if isinstance(on, list) else str(on))


def contact_title(result: Result, contact: int) -> str:
    """Return a contact's name as a label or, if it has none, its index and its slave sides."""
    name = stored_run(result).contact_names[contact]
    if name == str(contact):
        return f"{name}: {slave_sides_label(result, contact)}"
    return literal_text(name)


def rupture_title(crack: StoredCrack, times: Floats, threshold: float) -> str:
    """Return the title of a panel of a crack's rupture `times`, which states the `threshold`."""
    verb = "passes" if np.isfinite(times).any() else "never passes"
    return f"crack {literal_text(crack.name)}\nthe slip rate {verb} {threshold:.3g}"


def set_time_axis(axes: Axes, result: Result) -> None:
    """Label the horizontal axis as time, and make it span the run."""
    axes.set_xlabel("time $t$")
    axes.locator_params("x", steps=[1, 2, 5, 10])  # the further digit of 2.5 makes labels collide
    if len(result.time) > 1:
        axes.set_xlim(result.time[0], result.time[-1])


def set_view(axes: Axes, view: Floats, labels: Sequence[str] = ("$x$", "$y$")) -> None:
    """Make the axes show a window, with one scale for both directions.

    `view` (2, 2) holds the window's lower left and upper right corner.
    """
    axes.set(xlim=view[:, 0], ylim=view[:, 1], xlabel=labels[0], ylabel=labels[1])
    axes.set_aspect("equal")
    axes.locator_params(min_n_ticks=1, steps=[1, 2, 5, 10])


class ColourScale(NamedTuple):
    """A mapping from values to colours, with what its colour bar says."""

    colours: ScalarMappable
    label: str = ""
    extend: str = "neither"  # the ends of the bar beyond which values lie, as Matplotlib names them
    peak: Peak | None = None  # for the figure's heading
    categories: Sequence[str] = ()  # the names of the values 0, 1, ..., if they are discrete

    def add_colour_bar(self, panels: Sequence[Axes], aspect: float = 20) -> None:
        """Draw one colour bar beside the panels. `aspect` is its length over its width."""
        bar = panels[0].figure.colorbar(
            self.colours, ax=list(panels), extend=self.extend, label=self.label, aspect=aspect
        )
        if self.categories:
            bar.set_ticks(range(len(self.categories)), labels=self.categories)


def pressure_scale(peak: float) -> ColourScale:
    """Return the colours of contact pressures from 0 to `peak`."""
    return ColourScale(ScalarMappable(Normalize(0, peak or 1.0), "YlOrRd"), "contact pressure")


def friction_scale() -> ColourScale:
    """Return the colours of the three states of a contact point: open, stick and slip."""
    colours = ScalarMappable(Normalize(-0.5, 2.5), ListedColormap(["white", "#1f3b73", "#f2a65a"]))
    return ColourScale(colours, categories=("open", "stick", "slip"))


def range_scale(label: str, low: float, high: float) -> ColourScale:
    """Return colours for values from `low` to `high`: from 0 up, or symmetric if signs differ."""
    if low < -0.01 * high:
        top = max(high, -low)
        return ColourScale(ScalarMappable(Normalize(-top, top), "RdBu_r"), label)
    return ColourScale(ScalarMappable(Normalize(0, high or 1.0), "viridis"), label)


def area_quantile(magnitudes: Floats, areas: Floats, fraction: float = _COVERED_AREA) -> float:
    """Return the value that `magnitudes` stay under on a `fraction` of their tributary `areas`."""
    if not areas.any():
        return 0.0
    order = np.argsort(magnitudes)
    covered = np.cumsum(areas[order])
    return float(magnitudes[order[np.searchsorted(covered, fraction * covered[-1])]])


def stress_scale(measure: StressMeasure, values: Floats, areas: Floats, peak: Peak) -> ColourScale:
    """Return one colour scale for stress `values` (frames, points) with tributary `areas`.

    The scale clips the highest values, or else the singularities at corners would set it.
    """
    top = max(map(area_quantile, abs(values), areas)) or abs(peak.value) or 1.0
    if measure.signed:
        colours = ScalarMappable(Normalize(-top, top), "RdBu_r")
        return ColourScale(colours, measure.label, extend="both", peak=peak)
    colours = ScalarMappable(Normalize(0, top), "viridis")
    return ColourScale(colours, measure.label, extend="max", peak=peak)
