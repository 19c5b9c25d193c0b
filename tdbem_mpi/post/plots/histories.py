"""Curves over time. Line styles differ as well as colours, so they can be told apart in print."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes

from tdbem_mpi.arrays import Floats
from tdbem_mpi.post.interior.energy import Energy
from tdbem_mpi.post.interior.fields import Fields
from tdbem_mpi.post.plots.labels import contact_title, plain, time_axis
from tdbem_mpi.post.plots.measures import MEASURES, Measure
from tdbem_mpi.post.plots.peaks import boundary_values, peak_of
from tdbem_mpi.results.result import Result

Panel = Callable[[Axes], None]
_MARKERS = "os^vDP<>X*"


def finish(axes: Axes, result: Result, label: str, least: float = 0.0) -> None:
    """The vertical axis spans `least` or more, or rounding errors would look like a signal."""
    low, high = axes.get_ylim()
    if high - low < least:
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)
    time_axis(axes, result)
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def draw_curves(axes: Axes, time: Floats, values: Floats, labels: Sequence[str]) -> None:
    """The columns of `values` (times, curves), with a legend."""
    lines = [
        axes.plot(
            time,
            curve,
            marker=_MARKERS[i % len(_MARKERS)],
            markevery=(0.03 * (i % 5), 0.15) if len(time) > 1 else None,
            markersize=4,
        )[0]
        for i, curve in enumerate(values.T)
    ]
    # The space keeps a name that starts with an underscore in the legend.
    labels = [" " + label for label in labels][: len(_MARKERS)]
    title = f"first {len(labels)} of {len(lines)}" if len(labels) < len(lines) else None
    axes.legend(lines[: len(labels)], labels, title=title, ncols=1 + (len(labels) > 5))


def draw_probes(axes: Axes, result: Result, component: int) -> None:
    """One component of each probe's displacement: 0 for x, and so on."""
    values = result["probes/displacement"]
    draw_curves(axes, result.time, values[..., component], [plain(n) for n in result.probes])
    finish(axes, result, f"displacement $u_{'xyz'[component]}$", 1e-3 * abs(values).max())


def draw_largest_displacement(axes: Axes, result: Result) -> None:
    axes.plot(result.time, np.linalg.norm(result.displacement, axis=2).max(axis=1))
    finish(axes, result, "largest displacement $|u|$")


def draw_velocities(axes: Axes, result: Result) -> None:
    """Those components of the bodies' rigid velocities that matter."""
    velocity = result["bodies/velocity"]
    sizes = abs(velocity).max(axis=0)
    bodies, components = np.nonzero(sizes > 0.02 * sizes.max())
    names = [plain(result._parts[body].body.name) for body in bodies]
    labels = [f"$v_{'xyz'[k]}$ {name}" for k, name in zip(components, names, strict=True)]
    draw_curves(axes, result.time, velocity[:, bodies, components], labels)
    finish(axes, result, "body's velocity")


def probe_values(result: Result, fields: Fields, measure: Measure) -> Floats:
    """(times, probes), from the fields of `probe_fields`."""
    materials = [result._parts[body].body.material for body in result["probes/body"]]
    return np.column_stack([measure.of(fields.stress[:, i], m) for i, m in enumerate(materials)])


def draw_probe_stress(axes: Axes, result: Result, fields: Fields, measure: Measure) -> None:
    values = probe_values(result, fields, measure)
    draw_curves(axes, result.time, values, [plain(name) for name in result.probes])
    axes.set_title(f"peak {peak_of(values, result.time, result['probes/at'])}", pad=14)
    finish(axes, result, measure.label, 1e-3 * abs(fields.stress).max())


def draw_boundary_stress(axes: Axes, result: Result) -> None:
    largest = np.zeros(len(result.time))
    for steps, values, _, _ in boundary_values(result, MEASURES["mises"]):
        largest[steps] = np.maximum(largest[steps], values.max(axis=1))
    axes.plot(result.time, largest, "k")
    axes.set_title("largest on the boundary")
    finish(axes, result, MEASURES["mises"].label)


def draw_force(axes: Axes, result: Result, contact: int) -> None:
    """One contact's force, constant in each step."""
    forces = result["contacts/force"][:, contact].T
    for axis, force, style in zip("xyz", forces, (":", "--", "-")[-len(forces) :], strict=False):
        order = 2 if style == "-" else 3
        axes.plot(
            result.time, force, style, drawstyle="steps-pre", label=f"$F_{axis}$", zorder=order
        )
    axes.legend()
    axes.set_title(f"contact {contact_title(result, contact)}")
    finish(axes, result, "contact force")


def draw_peak_pressure(axes: Axes, result: Result, contact: int) -> None:
    axes.plot(
        result.time, result["contacts/peak_pressure"][:, contact], "C3", drawstyle="steps-pre"
    )
    finish(axes, result, "peak contact pressure")


def draw_force_sizes(axes: Axes, result: Result, shown: Sequence[int]) -> None:
    """The magnitudes of several contacts' forces. Their sum would let them cancel."""
    sizes = np.linalg.norm(result["contacts/force"][:, list(shown)], axis=2)
    draw_curves(axes, result.time, sizes, [contact_title(result, contact) for contact in shown])
    finish(axes, result, "contact force $|F|$")


def draw_work(axes: Axes, result: Result) -> None:
    """The accumulated work of the tractions, and what friction took."""
    axes.plot(result.time, result.work, "k", label="all boundary tractions")
    if "contact/dissipation" in result and np.any(result["contact/dissipation"]):
        axes.plot(result.time, result["contact/dissipation"], "C3--", label="lost to friction")
        axes.legend()
    least = 1e-6 * abs(result["contacts/force"]).max(initial=0) * result._largest.max()
    finish(axes, result, "work", least)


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
    finish(axes, result, "energy")
