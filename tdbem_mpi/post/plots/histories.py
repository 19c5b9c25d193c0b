"""Panels of curves over time: probes, forces, work, energy and stress intensity factors.

Curves differ in markers or line style as well as in colour, so they can be told apart in print.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from tdbem_mpi.arrays import Floats
from tdbem_mpi.fracture.intensity import MODES
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.post.cracks import stored_cracks
from tdbem_mpi.post.interior.energy import EnergyBalance
from tdbem_mpi.post.interior.fields import Fields
from tdbem_mpi.post.peaks import boundary_stresses, peak_of
from tdbem_mpi.post.plots.legends import contact_title, literal_text, set_time_axis
from tdbem_mpi.post.stress import STRESS_MEASURES, StressMeasure

_MARKERS = "os^vDP<>X*"
_MAX_GREY_CURVES = 40  # beside those with a marker; more would be a blur
_NEGLIGIBLE = 0.02  # a velocity component or a mode of K under this fraction of the largest


def _label_axes(axes: Axes, result: Result, label: str, min_range: float = 0.0) -> None:
    """Label a panel of curves over time, and make its vertical axis span at least `min_range`.

    Without that, rounding errors would look like a signal.
    """
    low, high = axes.get_ylim()
    if high - low < min_range:
        axes.set_ylim((low + high - min_range) / 2, (low + high + min_range) / 2)
    set_time_axis(axes, result)
    axes.set_ylabel(label)
    axes.grid(alpha=0.3)


def _draw_curves(axes: Axes, time: Floats, values: Floats, labels: Sequence[str]) -> None:
    """Draw each column of `values` (times, curves) with its own marker, and add a legend.

    Of more curves than there are markers, it names those with the highest peaks, and says so. The
    others are grey, or left out if they are many.
    """
    largest_first = np.argsort(-abs(values).max(axis=0), kind="stable")
    shown = np.sort(largest_first[: len(_MARKERS)])
    lines = []
    for index, curve in enumerate(values[:, shown].T):
        spacing = (0.03 * (index % 5), 0.15) if len(time) > 1 else None
        lines += axes.plot(time, curve, marker=_MARKERS[index], markevery=spacing, markersize=4)
    # The space keeps a name that starts with an underscore in the legend.
    names = [" " + labels[curve] for curve in shown]
    others = values[:, largest_first[len(shown) :]]
    title = None
    if others.shape[1] > _MAX_GREY_CURVES:
        title = f"only the largest {len(shown)} of {len(labels)}"
    elif others.size:
        title = f"largest {len(shown)} of {len(labels)}; others grey"
        curves = [np.c_[time, curve] for curve in others.T]
        axes.add_collection(LineCollection(curves, colors="0.75", lw=0.6, zorder=1))
        axes.autoscale_view()
    axes.legend(lines, names, title=title, ncols=2 if len(shown) > 5 else 1)


def draw_probes(axes: Axes, result: Result, component: int) -> None:
    """Draw one component of each probe's displacement: 0 for x, and so on."""
    values = result["probes/displacement"]
    labels = [literal_text(name) for name in result.probes]
    _draw_curves(axes, result.time, values[..., component], labels)
    _label_axes(axes, result, f"displacement $u_{'xyz'[component]}$", 1e-3 * abs(values).max())


def draw_largest_displacement(axes: Axes, result: Result) -> None:
    """Draw the largest magnitude of the displacement among all nodes."""
    axes.plot(result.time, np.linalg.norm(result.displacement, axis=2).max(axis=1))
    _label_axes(axes, result, "largest displacement $|u|$")


def draw_velocities(axes: Axes, result: Result) -> None:
    """Draw the components of the bodies' rigid-body velocities, leaving out negligible ones."""
    velocity = result["bodies/velocity"]
    peaks = abs(velocity).max(axis=0)
    bodies, components = np.nonzero(peaks > _NEGLIGIBLE * peaks.max())
    names = [literal_text(stored_run(result).bodies[body].name) for body in bodies]
    labels = [f"$v_{'xyz'[k]}$ {name}" for k, name in zip(components, names, strict=True)]
    _draw_curves(axes, result.time, velocity[:, bodies, components], labels)
    _label_axes(axes, result, "body's velocity")


def probe_stresses(result: Result, fields: Fields, measure: StressMeasure) -> Floats:
    """Return a measure (times, probes) of the stress, from the `fields` of `probe_fields`."""
    materials = [stored_run(result).bodies[body].material for body in result["probes/body"]]
    return np.column_stack([measure.of(fields.stress[:, i], m) for i, m in enumerate(materials)])


def draw_probe_stress(axes: Axes, result: Result, fields: Fields, measure: StressMeasure) -> None:
    """Draw a measure of the stress at each probe, from the `fields` that `probe_fields` gives."""
    values = probe_stresses(result, fields, measure)
    _draw_curves(axes, result.time, values, [literal_text(name) for name in result.probes])
    axes.set_title(f"peak {peak_of(values, result.time, result['probes/at'])}", pad=14)
    _label_axes(axes, result, measure.label, 1e-3 * abs(fields.stress).max())


def draw_boundary_stress(axes: Axes, result: Result) -> None:
    """Draw the largest von Mises stress on the boundaries of all bodies."""
    measure = STRESS_MEASURES["mises"]
    largest = np.zeros(len(result.time))
    for batch in boundary_stresses(result, measure):
        largest[batch.steps] = np.maximum(largest[batch.steps], batch.values.max(axis=1))
    axes.plot(result.time, largest, "k")
    axes.set_title("largest on the boundary")
    _label_axes(axes, result, measure.label)


def draw_force(axes: Axes, result: Result, contact: int) -> None:
    """Draw the components of one contact's force, which are constant in each step."""
    forces = result["contacts/force"][:, contact].T
    styles = (":", "--", "-")[-len(forces) :]
    for axis, force, style in zip("xyz", forces, styles, strict=False):
        zorder = 2 if style == "-" else 3  # a solid line would hide a broken one
        label = f"$F_{axis}$"
        axes.plot(result.time, force, style, drawstyle="steps-pre", label=label, zorder=zorder)
    axes.legend()
    axes.set_title(f"contact {contact_title(result, contact)}")
    _label_axes(axes, result, "contact force")


def draw_peak_pressure(axes: Axes, result: Result, contact: int) -> None:
    """Draw the largest pressure of one contact in each step."""
    pressure = result["contacts/peak_pressure"][:, contact]
    axes.plot(result.time, pressure, "C3", drawstyle="steps-pre")
    _label_axes(axes, result, "peak contact pressure")


def draw_force_magnitudes(axes: Axes, result: Result, contacts: Sequence[int]) -> None:
    """Draw the magnitude of each of several contacts' forces. In a sum, they could cancel."""
    magnitudes = np.linalg.norm(result["contacts/force"][:, list(contacts)], axis=2)
    labels = [contact_title(result, contact) for contact in contacts]
    _draw_curves(axes, result.time, magnitudes, labels)
    _label_axes(axes, result, "contact force $|F|$")


def draw_work(axes: Axes, result: Result) -> None:
    """Draw the accumulated work of the tractions, and the energy that friction has dissipated."""
    axes.plot(result.time, result.work, "k", label="all boundary tractions")
    if "contact/dissipation" in result and np.any(result["contact/dissipation"]):
        axes.plot(result.time, result["contact/dissipation"], "C3--", label="lost to friction")
        axes.legend()
    force = abs(result["contacts/force"]).max(initial=0)
    _label_axes(axes, result, "work", 1e-6 * force * stored_run(result).largest_displacement.max())


def draw_energy(axes: Axes, result: Result, energy: EnergyBalance) -> None:
    """Draw the kinetic and the strain energy, and their sum against the energy supplied."""
    total = energy.kinetic + energy.strain
    axes.plot(energy.time, energy.supplied, "k", label="supplied: initial energy and work")
    axes.plot(energy.time, total, "C3o", markersize=3.5, label="kinetic + strain")
    axes.plot(energy.time, energy.kinetic, "C0--", label="kinetic")
    axes.plot(energy.time, energy.strain, "C2:", label="strain")
    if largest := abs(energy.supplied).max():
        mismatch = abs(total - energy.supplied).max() / largest
        axes.set_title(f"largest mismatch: {100 * mismatch:.2g}% of the peak")
    axes.set_ylim(top=1.2 * axes.get_ylim()[1])  # to clear the legend
    axes.legend(loc="upper center", ncols=2)
    _label_axes(axes, result, "energy")


def intensity_symbol(mode: int) -> str:
    """Return K_I, K_II or K_III in mathtext, for `mode` 0, 1 or 2."""
    return rf"$K_\mathrm{{{MODES[mode]}}}$"


def largest_intensity(result: Result) -> float:
    """Return the largest magnitude of any stress intensity factor at any time."""
    return float(abs(result["cracks/intensity"]).max(initial=0))


def draw_intensity(axes: Axes, result: Result, mode: int | None = None) -> None:
    """Draw the stress intensity factor at each crack tip or, in 3D, the largest along each front.

    `mode` counts from 0. If it is None, every mode that is not negligible is drawn.
    """
    curves = {}
    largest = largest_intensity(result)
    for crack in stored_cracks(result):
        for suffix, factors in crack.intensity_factors().items():
            name = literal_text(crack.name) + suffix.replace("_", ", ")
            for index, values in enumerate(factors.T):
                if index == mode:
                    curves[name] = values
                elif mode is None and abs(values).max() >= _NEGLIGIBLE * largest:
                    curves[f"{intensity_symbol(index)} {name}"] = values
    if curves:
        _draw_curves(axes, result.time, np.column_stack(list(curves.values())), list(curves))
    label = "$K$" if mode is None else intensity_symbol(mode)
    if stored_run(result).dimension == 3:
        label = f"largest {label}"
    _label_axes(axes, result, label, 1e-3 * largest)
