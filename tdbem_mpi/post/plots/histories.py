"""Curves over time. Line styles differ as well as colours, so they can be told apart in print."""

import numpy as np
from matplotlib.axes import Axes

from tdbem_mpi.post.interior.energy import Energy
from tdbem_mpi.post.plots.labels import plain, time_axis
from tdbem_mpi.results.result import Result

_MARKERS = "os^vDP<>X*"


def _finish(axes: Axes, result: Result, label: str, least: float = 0.0) -> None:
    """The vertical axis spans `least` or more, or rounding errors would look like a signal."""
    low, high = axes.get_ylim()
    if high - low < least:
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)
    time_axis(axes, result)
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def draw_probes(axes: Axes, result: Result, component: int) -> None:
    """One component of each probe's displacement: 0 for x, 1 for y."""
    probes = result.probes
    lines = [
        axes.plot(
            result.time,
            u[:, component],
            marker=_MARKERS[i % len(_MARKERS)],
            markevery=(0.03 * (i % 5), 0.15) if len(u) > 1 else None,
            markersize=4,
        )[0]
        for i, u in enumerate(probes.values())
    ]
    # The space keeps a name that starts with an underscore in the legend.
    labels = [" " + plain(name) for name in probes][: len(_MARKERS)]
    title = f"first {len(labels)} of {len(lines)}" if len(labels) < len(lines) else None
    axes.legend(lines[: len(labels)], labels, title=title, ncols=1 + (len(labels) > 5))
    least = 1e-3 * abs(result["probes/displacement"]).max()
    _finish(axes, result, f"displacement $u_{'xy'[component]}$", least)


def draw_force(axes: Axes, result: Result) -> None:
    """The total contact force, constant in each step."""
    x, y = result.contact_force.T
    axes.plot(result.time, x, "--", drawstyle="steps-pre", label="$F_x$", zorder=3)
    axes.plot(result.time, y, drawstyle="steps-pre", label="$F_y$")
    axes.legend()
    _finish(axes, result, "contact force")


def draw_work(axes: Axes, result: Result) -> None:
    """The accumulated work of the tractions, and what friction took."""
    axes.plot(result.time, result.work, "k", label="all boundary tractions")
    if "contact/dissipation" in result and np.any(result["contact/dissipation"]):
        axes.plot(result.time, result["contact/dissipation"], "C3--", label="lost to friction")
        axes.legend()
    least = 1e-6 * abs(result.contact_force).max() * abs(result.displacement).max()
    _finish(axes, result, "work", least)


def draw_energy(axes: Axes, result: Result, energy: Energy) -> None:
    """Kinetic plus strain energy, against the energy supplied."""
    total = energy.kinetic + energy.strain
    axes.plot(energy.time, energy.supplied, "k", label="supplied: initial energy and work")
    axes.plot(energy.time, total, "C3o", markersize=3.5, label="kinetic + strain")
    axes.plot(energy.time, energy.kinetic, "C0--", label="kinetic")
    axes.plot(energy.time, energy.strain, "C2:", label="strain")
    if largest := abs(energy.supplied).max():
        mismatch = abs(total - energy.supplied).max() / largest
        axes.set_title(f"largest mismatch: {100 * mismatch:.2g}% of the peak")
    axes.set_ylim(top=1.2 * axes.get_ylim()[1])  # room for the legend
    axes.legend(loc="upper center", ncols=2)
    _finish(axes, result, "energy")
