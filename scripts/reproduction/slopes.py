"""Tables and panels of the squared energy error under refinement."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from reproduction.drawing import error_curves
from reproduction.workspace import Workspace
from tdbem_mpi.post.convergence import Convergence, orders, richardson


def listed(values: Sequence[float], style: str) -> str:
    return ", ".join(format(value, style) for value in values if np.isfinite(value))


def slope(h: Sequence[float], errors: Sequence[float]) -> str:
    """The least-squares slope over all levels that have an error."""
    known = np.array(errors) > 0
    return f"{np.polyfit(np.log(h)[known], np.log(np.array(errors)[known]), 1)[0]:.2f}"


def energy_errors(
    space: Workspace,
    axes: Axes,
    title: str,
    studies: Mapping[str, Convergence],
    exact: float | None = None,
) -> None:
    """Compare the work with its exact value if that is known, else with Richardson's limit."""
    errors = {}
    rows = []
    for label, study in studies.items():
        if exact is None:
            errors[label] = study.energy_error
            observed = study.energy_order
            limit = richardson(study.work)
            reference = "finest level" if limit is None else f"{limit:.5g}"
        else:
            errors[label] = [abs(work - exact) for work in study.work]
            observed = orders(errors[label])
            reference = f"{exact:g}, exact"
        fitted = slope(study.h, errors[label])
        rows.append([label, listed(study.work, ".5g"), reference, listed(observed, ".2f"), fitted])
    h = next(iter(studies.values())).h
    error_curves(axes, h, errors, 1)
    axes.set(title=title, ylabel="squared energy error")
    header = ["", "Work", "Limit", "Orders", "Slope"]
    space.table(f"{title}: squared energy, h = {listed(h, '.3g')}", header, rows)
