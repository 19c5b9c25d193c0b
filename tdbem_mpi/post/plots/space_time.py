"""Space-time diagrams: panels with time across, and position along a line upward.

The line is the boundary, a contact or a crack of a 2D body, or the front of a crack in 3D.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import maximum_filter1d

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.io.result import OPEN, Result, row_blocks, stored_run
from tdbem_mpi.post.cracks import StoredCrack, stored_cracks
from tdbem_mpi.post.peaks import contact_positions, jump_peak, pressure_peak
from tdbem_mpi.post.plots.histories import intensity_symbol, largest_intensity
from tdbem_mpi.post.plots.legends import (
    ColourScale,
    contact_title,
    friction_scale,
    literal_text,
    pressure_scale,
    range_scale,
    rupture_title,
    set_time_axis,
    slave_sides_label,
)
from tdbem_mpi.runtime.messages import format_point_among

_MAX_SIDE_LABELS = 12  # with more sides than this, none is named in a diagram
_MAX_CRACK_CELLS = 2000  # of a diagram along a crack; a panel has fewer pixels than that
_NEGLIGIBLE_PRESSURE = 1e-3  # as a fraction of the largest pressure
_TITLE_PAD = 14  # points, to keep a title clear of an axis' factor such as "1e-4"


def _draw_cells(axes: Axes, result: Result, edges: Floats, values: Floats, **style: Any) -> Any:
    """Draw `values` (N + 1, cells) between the positions `edges`, and return the image.

    Time runs across. `edges` (cells + 1,) are the cells' limits on the vertical axis.

    Row n fills the step that ends at time n.
    """
    time = result.time
    if len(time) == 1:
        time = np.array([0.0, 1.0])
        values = values[[0, 0]]
    if edges[0] > edges[-1]:
        edges = edges[::-1]
        values = values[:, ::-1]
    image = axes.pcolorfast(time, edges, values[1:].T, **style)
    set_time_axis(axes, result)
    return image


def _draw_diagram(
    axes: Axes, result: Result, edges: Floats, values: Floats, scale: ColourScale
) -> None:
    """Draw `values` (N + 1, cells) over time and position, with a colour bar.

    `edges` (cells + 1,) are the cells' limits on the vertical axis.
    """
    _draw_cells(axes, result, edges, values, cmap=scale.colours.cmap, norm=scale.colours.norm)
    scale.add_colour_bar([axes])


def _is_monotonic(values: Floats) -> bool:
    differences = np.diff(values)
    return bool((differences > 0).all() or (differences < 0).all())


def draw_displacement(axes: Axes, result: Result, component: int) -> None:
    """Draw one component of the displacement along all boundaries: 0 for x, 1 for y."""
    run = stored_run(result)
    arc_lengths = np.cumsum(np.concatenate([[0], *(body.mesh.lengths for body in run.bodies)]))
    values = result.displacement[:, result.elements, component].mean(axis=2)
    # Both components have one scale, or a component that is only noise would look like a signal.
    limit = run.largest_displacement.max() or 1.0
    image = _draw_cells(axes, result, arc_lengths, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
    axes.figure.colorbar(image, ax=axes, label=f"displacement $u_{'xy'[component]}$")
    axes.set_ylabel("arc length along the boundary")
    _label_sides(axes, result, arc_lengths)


def _side_ranges(result: Result, arc_lengths: Floats) -> dict[str, Floats]:
    """Return, by label, the first and last arc length of each side's longest connected part.

    `arc_lengths` has each element's start, and then the total length. Short sides are left out.
    """
    ranges = {}
    for body in stored_run(result).bodies:
        for side, elements in body.mesh.sides.items():
            numbers = np.sort(elements) + body.elements.start
            longest = max(np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1), key=len)
            if not len(longest):
                continue
            ends = arc_lengths[[longest[0], longest[-1] + 1]]
            if np.ptp(ends) > arc_lengths[-1] / 25:
                label = f"{body.name}.{side}" if body.name else side
                ranges[f"{label} (jump)" if side in body.mesh.cracks else label] = ends
    return ranges


def _label_sides(axes: Axes, result: Result, arc_lengths: Floats) -> None:
    """Mark and name the sides in a diagram along the boundary, unless there are too many."""
    ranges = _side_ranges(result, arc_lengths)
    fewest = 1 if stored_cracks(result) else 2  # a lone side needs no name, but a jump does
    if not fewest <= len(ranges) <= _MAX_SIDE_LABELS:
        return
    box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    across = axes.get_yaxis_transform()
    for label, ends in ranges.items():
        axes.hlines(ends, 0, 1, "0.3", ":", lw=0.6, transform=across)
        text = literal_text(label)
        axes.text(0.01, ends.mean(), text, size="small", bbox=box, va="center", transform=across)


def _contact_zone(result: Result, contact: int) -> Ints:
    """Return the points in and next to the zone where a contact closes, in boundary order."""
    points = stored_run(result).contact_points(contact)
    points = points[np.argsort(result["contact/nodes"][points, 0], kind="stable")]
    positions = contact_positions(result, points)
    weights = result["contact/weight"][points]
    closed = np.flatnonzero((result["contact/state"][:, points] != OPEN).any(axis=0))
    if not len(closed):
        closed = np.arange(len(points))
    # The numbering of a loop may start inside the zone, so start after its widest break instead.
    distances = np.hypot(*(positions - np.roll(positions, 1, axis=0)).T)
    if (distances > weights + np.roll(weights, 1)).any():
        first = int(distances.argmax())
    else:
        breaks = (closed - np.roll(closed, 1) - 1) % len(points)
        first = int(closed[breaks.argmax()] - breaks.max() // 2)
    closed = (closed - first) % len(points)
    margin = 2 + len(closed) // 4
    return np.roll(points, -first)[max(closed.min() - margin, 0) : closed.max() + margin + 1]


def _draw_contact(
    axes: Axes, result: Result, contact: int, history: Floats, scale: ColourScale
) -> None:
    """Draw a `history` (N + 1, all contact points) along the zone in which one contact closes."""
    points = _contact_zone(result, contact)
    positions = contact_positions(result, points)
    axis = int(np.ptp(positions, axis=0).argmax())
    coordinate = positions[:, axis]
    if len(points) > 1 and _is_monotonic(coordinate):
        edges = np.r_[coordinate[0], coordinate[:-1] + np.diff(coordinate) / 2, coordinate[-1]]
        label = f"${'xy'[axis]}$"
    else:
        edges = np.cumsum(np.r_[0, result["contact/weight"][points]])
        label = "arc length"
    axes.set_ylabel(f"{label} on {slave_sides_label(result, contact)}")
    # In a long run, a brief contact must not fall between two pixels.
    values = maximum_filter1d(history[:, points], max(len(result.time) // 400, 1), axis=0)
    _draw_diagram(axes, result, edges, values, scale)


def draw_pressure(axes: Axes, result: Result, contact: int) -> None:
    """Draw the pressure along the contact with this index."""
    peak = pressure_peak(result, contact)
    _draw_contact(axes, result, contact, result["contact/pressure"], pressure_scale(peak.value))
    subtitle = f"peak {peak}" if peak.value else "never closed"
    axes.set_title(f"contact {contact_title(result, contact)}\n{subtitle}", pad=_TITLE_PAD)


def friction_state(result: Result, steps: int | slice = slice(None)) -> Floats:
    """Return /contact/state at some steps, with points of negligible pressure counted as open.

    Where a body only rests on its obstacle, the ripples ahead of a wave front close and open the
    contact in turn, which would speckle a picture.
    """
    threshold = _NEGLIGIBLE_PRESSURE * result["contacts/peak_pressure"].max()
    in_contact = result["contact/pressure"][steps] > threshold
    return np.where(in_contact, result["contact/state"][steps], OPEN)


def draw_friction(axes: Axes, result: Result, contact: int) -> None:
    """Draw where and when the contact with this index is open, sticks and slips."""
    _draw_contact(axes, result, contact, friction_state(result), friction_scale())
    axes.set_title(f"contact {contact_title(result, contact)}")


def _crack_coordinate(crack: StoredCrack) -> tuple[Floats, str]:
    """Return a coordinate of a 2D crack's nodes, with its label: x or y, or else the arc length."""
    points = crack.mesh.points
    axis = int(np.ptp(points, axis=0).argmax())
    if _is_monotonic(points[:, axis]):
        return points[:, axis], f"${'xy'[axis]}$"
    return np.cumsum(np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1)]), "arc length"


def draw_jump(axes: Axes, crack: StoredCrack, kind: str) -> None:
    """Draw the "opening" or the "slip" along a 2D crack."""
    result = crack.result
    coordinate, label = _crack_coordinate(crack)
    nodes = np.unique(np.linspace(0, len(coordinate) - 1, _MAX_CRACK_CELLS).round().astype(int))
    blocks = row_blocks(result.displacement)
    values = np.vstack([crack.scalar_jump(kind, rows)[:, nodes] for rows in blocks])
    noise = 1e-3 * crack.peaks[crack.dominant_kind].max()
    scale = range_scale(kind, values.min(), max(values.max(), noise))
    centres = coordinate[nodes]
    edges = np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
    _draw_diagram(axes, result, edges, values, scale)
    axes.set_ylabel(label)
    title = f"crack {literal_text(crack.name)}\npeak {jump_peak(crack, kind)}"
    axes.set_title(title, pad=_TITLE_PAD)


def draw_rupture(axes: Axes, crack: StoredCrack, threshold: float | None = None) -> None:
    """Draw when the slip rate first exceeds the `threshold`, along a 2D crack."""
    threshold = threshold or crack.default_threshold()
    times = crack.rupture_times(threshold)
    coordinate, label = _crack_coordinate(crack)
    style: dict[str, Any] = {"marker": ".", "markersize": 3} if len(times) < 200 else {}
    axes.plot(times, coordinate, "C3", **style)
    set_time_axis(axes, crack.result)
    axes.set(xlabel="rupture time", ylabel=label, ylim=(coordinate.min(), coordinate.max()))
    axes.set_title(rupture_title(crack, times, threshold), pad=_TITLE_PAD)
    axes.grid(alpha=0.3)


def draw_front_intensity(axes: Axes, crack: StoredCrack, mode: int) -> None:
    """Draw one mode's stress intensity factor along the front of a 3D crack.

    `mode` is 0, 1 or 2 for K_I, K_II or K_III.
    """
    result = crack.result
    ends = result.points[result["cracks/nodes"][crack.tips]]
    edges = np.cumsum(np.r_[0, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)])
    values = result["cracks/intensity"][:, crack.tips, mode]
    noise = 1e-3 * largest_intensity(result)
    scale = range_scale(intensity_symbol(mode), values.min(), max(values.max(), noise))
    _draw_diagram(axes, result, edges, values, scale)
    title = f"crack {literal_text(crack.name)}, from {format_point_among(ends[0, 0], ends[:, 0])}"
    axes.set(ylabel="length along the front", title=title)
