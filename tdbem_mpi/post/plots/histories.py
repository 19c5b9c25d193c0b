"""Curves over time. Line styles differ as well as colours, so they can be told apart in print.

Maps over time and position along the boundary.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import maximum_filter1d

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.result import OPEN, Result
from tdbem_mpi.post.cracks import cracks
from tdbem_mpi.post.interior.energy import Energy
from tdbem_mpi.post.interior.fields import Fields
from tdbem_mpi.post.plots.legends import (
    MEASURES,
    Key,
    Measure,
    boundary_values,
    contact_label,
    contact_places,
    contact_title,
    friction_key,
    peak_of,
    plain,
    pressure_key,
    pressure_peak,
    time_axis,
)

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


_MOST_SIDE_LABELS = 12
_FAINT = 1e-3  # of the largest pressure


def _starts(result: Result) -> Floats:
    """The arc length at the start of each element, body after body, and then the total."""
    return np.cumsum(np.concatenate([[0], *(p.body.mesh.lengths for p in result._parts)]))


def draw_map(axes: Axes, result: Result, edges: Floats, values: Floats, **style: Any) -> Any:
    """`values` (N + 1, cells) fills the step that ends at each time, between the `edges`."""
    time = result.time
    if len(time) == 1:
        time = np.array([0.0, 1.0])
        values = values[[0, 0]]
    if edges[0] > edges[-1]:
        edges = edges[::-1]
        values = values[:, ::-1]
    image = axes.pcolorfast(time, edges, values[1:].T, **style)
    time_axis(axes, result)
    return image


def draw_displacement(axes: Axes, result: Result, component: int) -> None:
    """One component of the displacement along the whole boundary: 0 for x, 1 for y."""
    starts = _starts(result)
    values = result.displacement[:, result.elements, component].mean(axis=2)
    # Both components share a scale, or a component that is only noise would look like a signal.
    limit = result._largest.max() or 1.0
    image = draw_map(axes, result, starts, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.figure.colorbar(image, ax=axes, label=f"displacement $u_{'xy'[component]}$")
    axes.set_ylabel("arc length along the boundary")
    labels = {}
    for part in result._parts:
        prefix = f"{part.body.name}." if part.body.name else ""
        for side, elements in part.body.mesh.sides.items():
            run = np.sort(elements) + part.elements.start
            run = max(np.split(run, np.flatnonzero(np.diff(run) > 1) + 1), key=len)
            if len(run) and np.ptp(ends := starts[[run[0], run[-1] + 1]]) > starts[-1] / 25:
                labels[prefix + side + " (jump)" * (side in part.body.mesh.cracks)] = ends
    if (0 if cracks(result) else 1) < len(labels) <= _MOST_SIDE_LABELS:
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        across = axes.get_yaxis_transform()
        for name, ends in labels.items():
            axes.hlines(ends, 0, 1, "0.3", ":", lw=0.6, transform=across)
            axes.text(
                0.01,
                ends.mean(),
                plain(name),
                size="small",
                bbox=box,
                va="center",
                transform=across,
            )


def _contact_zone(result: Result, contact: int) -> Ints:
    """A contact's points in order of travel, without the far ones that never close."""
    points = np.flatnonzero(result["contact/group"] == contact)
    points = points[np.argsort(result["contact/nodes"][points, 0], kind="stable")]
    at = contact_places(result, points)
    closed = np.flatnonzero((result["contact/state"][:, points] != OPEN).any(axis=0))
    if not len(closed):
        closed = np.arange(len(points))
    # The numbering of a loop may start inside the zone, so start after its widest break instead.
    jumps = np.hypot(*(at - np.roll(at, 1, axis=0)).T)
    reach = result["contact/weight"][points] + np.roll(result["contact/weight"][points], 1)
    if (jumps > reach).any():
        first = int(jumps.argmax())
    else:
        breaks = (closed - np.roll(closed, 1) - 1) % len(points)
        first = int(closed[breaks.argmax()] - breaks.max() // 2)
    closed = (closed - first) % len(points)
    margin = 2 + len(closed) // 4
    return np.roll(points, -first)[max(closed.min() - margin, 0) : closed.max() + margin + 1]


def _contact_map(axes: Axes, result: Result, contact: int, history: Floats, key: Key) -> None:
    points = _contact_zone(result, contact)
    at = contact_places(result, points)
    along = int(np.ptp(at, axis=0).argmax())
    position = at[:, along]
    label = f"${'xy'[along]}$"
    weights = result["contact/weight"][points]
    moves = np.diff(position)
    if len(points) > 1 and ((moves > 0).all() or (moves < 0).all()):
        edges = np.r_[position[0], position[:-1] + moves / 2, position[-1]]
    else:
        edges = np.cumsum(np.r_[0, weights])
        label = "arc length"
    axes.set_ylabel(f"{label} on {contact_label(result, contact)}")
    # In a long run, a brief contact must not fall between two pixels.
    values = maximum_filter1d(history[:, points], max(len(result.time) // 400, 1), axis=0)
    draw_map(axes, result, edges, values, cmap=key.colours.cmap, norm=key.colours.norm)
    key.add_to([axes])


def draw_pressure(axes: Axes, result: Result, contact: int) -> None:
    """The pressure of the contact with this index."""
    peak = pressure_peak(result, contact)
    _contact_map(axes, result, contact, result["contact/pressure"], pressure_key(peak.value))
    found = f"peak {peak}" if peak.value else "never closed"
    axes.set_title(f"contact {contact_title(result, contact)}\n{found}", pad=14)  # clear of "1e-4"


def shown_state(result: Result, steps: int | slice = slice(None)) -> Floats:
    """Where a body only rests on its obstacle, the ripples ahead of a front press and lift in turn.
    Such faint pressures count as open.
    """
    pressed = result["contact/pressure"][steps] > _FAINT * result["contacts/peak_pressure"].max()
    return np.where(pressed, result["contact/state"][steps], OPEN)


def draw_friction(axes: Axes, result: Result, contact: int) -> None:
    """Where the contact with this index is open, sticks and slips."""
    _contact_map(axes, result, contact, shown_state(result), friction_key())
    axes.set_title(f"contact {contact_title(result, contact)}")
