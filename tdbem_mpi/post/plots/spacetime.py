"""Maps over time and position along the boundary."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import maximum_filter1d

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.post.cracks import cracks
from tdbem_mpi.post.plots.keys import Key, friction_key, pressure_key
from tdbem_mpi.post.plots.labels import contact_label, contact_title, plain, time_axis
from tdbem_mpi.post.plots.peaks import contact_places, pressure_peak
from tdbem_mpi.results.result import OPEN, Result

_MOST_SIDE_LABELS = 12
_FAINT = 1e-3  # of the largest pressure


def _starts(result: Result) -> Floats:
    """The arc length at the start of each element, body after body, and then the total."""
    return np.cumsum(np.concatenate([[0], *(p.body.mesh.lengths for p in result._parts)]))


def draw_map(axes: Axes, result: Result, edges: Floats, values: Floats, **style: Any) -> Any:
    """`values` (N + 1, cells) fills the step that ends at each time, between the `edges`."""
    time = result.time
    if len(time) == 1:
        time, values = np.array([0.0, 1.0]), values[[0, 0]]
    if edges[0] > edges[-1]:
        edges, values = edges[::-1], values[:, ::-1]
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
    position, label = at[:, along], f"${'xy'[along]}$"
    weights, moves = result["contact/weight"][points], np.diff(position)
    if len(points) > 1 and ((moves > 0).all() or (moves < 0).all()):
        edges = np.r_[position[0], position[:-1] + moves / 2, position[-1]]
    else:
        edges, label = np.cumsum(np.r_[0, weights]), "arc length"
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
