"""The coordinate axes of a shaded picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.plots.solid.stage import bounds


def draw_arrows(axes: Axes, directions: Floats, view: Floats) -> None:
    """In the upper left corner, with a round length that gives the scale."""
    most = 0.11 * np.ptp(view, axis=0).max()
    length = max(k for k in np.array([1, 2, 5]) * 10 ** np.floor(np.log10(most)) if k <= most)
    tips = length * directions[:2].T
    reach = bounds(np.vstack([1.3 * tips, [0, 0]]))
    origin = (
        np.array([view[0, 0] - reach[0, 0], view[1, 1] - reach[1, 1]]) + 0.2 * most * np.r_[1, -1]
    )
    style: dict[str, Any] = {"size": "small", "color": "0.25", "ha": "center", "va": "center"}
    arrow = {"arrowstyle": "-|>", "color": "0.25", "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
    for name, tip in zip("xyz", tips, strict=True):
        if (size := np.linalg.norm(tip)) > 0.2 * length:
            axes.annotate("", origin + tip, origin, arrowprops=arrow | {"mutation_scale": 6})
            x, y = origin + tip * (1 + 0.25 * most / size)
            axes.text(x, y, f"${name}$", **style)
    style |= {"va": "top", "transform": axes.transAxes}
    axes.text(0.5, -0.01, f"arrows: {length:g} long", **style)
