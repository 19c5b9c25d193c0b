"""Panels and curves that several figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tdbem_mpi import Result
from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.study_report import mark_levels

EXACT: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.2}
LOAD: dict[str, Any] = {"color": "gray", "linewidth": 0.8}


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(min(10, 4.6 * columns), 0.3 + 3 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(rows * columns)]


def by_step(axes: Axes, result: Result, values: Floats, **style: Any) -> None:
    """Draw a history that is constant in each step."""
    axes.plot(result.time, values, drawstyle="steps-pre", **style)


def row_at(result: Result, time: float) -> int:
    return int(np.abs(result.time - time).argmin())


def surface(axes: Axes, time: Floats, place: Floats, values: Floats, label: str) -> None:
    """Colour `values` (times, places) over time and space."""
    image = axes.pcolormesh(time, place, values.T, shading="nearest", cmap="viridis")
    axes.figure.colorbar(image, ax=axes, label=label)
    axes.set_xlabel("t")


def error_curves(
    axes: Axes, h: list[float], errors: Mapping[str, Sequence[float]], slope: float
) -> None:
    """One curve a label, and below them a line with the slope to expect."""
    for (label, values), marker in zip(errors.items(), "os^v", strict=False):
        axes.plot(h, values, marker=marker, fillstyle="none", label=label)
    power = np.array(h) ** slope
    scale = 0.6 * np.nanmin(np.array(list(errors.values())) / power)
    axes.plot(h, scale * power, "--", color="gray", label=f"slope {slope:g}")
    mark_levels(axes, h)
    axes.legend()
