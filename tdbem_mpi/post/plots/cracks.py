"""Stress intensity factors over time, and the jump along a crack in the plane."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from tdbem_mpi.arrays import Floats
from tdbem_mpi.fracture.intensity import MODES, find_peaks, peak_lines
from tdbem_mpi.io.result import Result, row_blocks
from tdbem_mpi.post.cracks import Crack, crack_nodes, cracks, required_cracks
from tdbem_mpi.post.plots.histories import Panel, draw_curves, draw_map, finish
from tdbem_mpi.post.plots.legends import Key, Peak, peak_of, plain, time_axis
from tdbem_mpi.runtime.messages import format_point_among

_FAINT = 0.02  # a mode under this share of the largest is left out of a shared panel
_MOST_CELLS = 2000  # of a map, along the crack


def _symbol(mode: int) -> str:
    return rf"$K_\mathrm{{{MODES[mode]}}}$"


def _largest_factor(result: Result) -> float:
    return float(abs(result["cracks/intensity"]).max(initial=0))


def draw_intensity(axes: Axes, result: Result, mode: int | None = None) -> None:
    """At each tip, or the largest along each front. Without a `mode`, all those that matter."""
    curves = {}
    scale = _largest_factor(result)
    for crack in cracks(result):
        for end, factors in crack.intensities().items():
            name = plain(crack.name) + end.replace("_", ", ")
            for index, values in enumerate(factors.T):
                if index == mode:
                    curves[name] = values
                elif mode is None and abs(values).max() >= _FAINT * scale:
                    curves[f"{_symbol(index)} {name}"] = values
    if curves:
        draw_curves(axes, result.time, np.column_stack(list(curves.values())), list(curves))
    label = "$K$" if mode is None else _symbol(mode)
    finish(axes, result, label if result._dimension == 2 else f"largest {label}", 1e-3 * scale)


def jump_key(label: str, low: float, high: float) -> Key:
    """A scale from 0, or one that is even about it if there are values of both signs."""
    if low < -0.01 * high:
        top = max(high, -low)
        return Key(ScalarMappable(Normalize(-top, top), "RdBu_r"), label)
    return Key(ScalarMappable(Normalize(0, high or 1.0), "viridis"), label)


def _draw_front(axes: Axes, crack: Crack, mode: int) -> None:
    result = crack.result
    ends = result.points[result["cracks/nodes"][crack.tips]]
    edges = np.cumsum(np.r_[0, np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)])
    values = result["cracks/intensity"][:, crack.tips, mode]
    key = jump_key(_symbol(mode), values.min(), max(values.max(), 1e-3 * _largest_factor(result)))
    draw_map(axes, result, edges, values, cmap=key.colours.cmap, norm=key.colours.norm)
    key.add_to([axes])
    start = format_point_among(ends[0, 0], ends[:, 0])
    axes.set(ylabel="length along the front", title=f"crack {plain(crack.name)}, from {start}")


def intensity_panels(result: Result) -> list[Panel]:
    """Each mode over time. In space, beside it, its map along the front of the highest crack."""
    found = required_cracks(result, "--kind intensity")
    panels = []
    factors = abs(result["cracks/intensity"])
    main = max(found, key=lambda crack: factors[:, crack.tips].max(initial=0))
    for mode in range(result._dimension):
        panels.append(partial(draw_intensity, result=result, mode=mode))
        if result._dimension == 3:
            panels.append(partial(_draw_front, crack=main, mode=mode))
    return list(panels)


def intensity_report(result: Result) -> list[str]:
    if not (names := [crack.name for crack in cracks(result)]):
        return []
    peaks = find_peaks(result.__getitem__, names)
    return list(peak_lines(peaks, result.points[crack_nodes(result)]))


def jump_peak(crack: Crack, kind: str) -> Peak:
    step = crack.peaks[kind].argmax(keepdims=True)
    return peak_of(crack.measure(kind, step), crack.result.time[step], crack.mesh.points)


def _positions(crack: Crack) -> tuple[Floats, str]:
    """Of the nodes of a line: a coordinate that rises or falls along it, or else the length."""
    points = crack.mesh.points
    axis = int(np.ptp(points, axis=0).argmax())
    moves = np.diff(points[:, axis])
    if (moves > 0).all() or (moves < 0).all():
        return points[:, axis], f"${'xy'[axis]}$"
    return np.cumsum(np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1)]), "arc length"


def draw_jump(axes: Axes, crack: Crack, kind: str) -> None:
    """The `opening` or the `slip`, over time and position."""
    result = crack.result
    positions, label = _positions(crack)
    shown = np.unique(np.linspace(0, len(positions) - 1, _MOST_CELLS).round().astype(int))
    blocks = row_blocks(result.displacement)
    values = np.vstack([crack.measure(kind, rows)[:, shown] for rows in blocks])
    noise = 1e-3 * crack.peaks[crack.main_kind].max()
    key = jump_key(kind, values.min(), max(values.max(), noise))
    at = positions[shown]
    edges = np.r_[at[0], (at[1:] + at[:-1]) / 2, at[-1]]
    draw_map(axes, result, edges, values, cmap=key.colours.cmap, norm=key.colours.norm)
    key.add_to([axes])
    axes.set_ylabel(label)
    axes.set_title(f"crack {plain(crack.name)}\npeak {jump_peak(crack, kind)}", pad=14)


def rupture_title(crack: Crack, times: Floats, threshold: float) -> str:
    found = "passes" if np.isfinite(times).any() else "never passes"
    return f"crack {plain(crack.name)}\nthe slip rate {found} {threshold:.3g}"


def draw_rupture(axes: Axes, crack: Crack, threshold: float | None = None) -> None:
    threshold = threshold or crack.default_threshold()
    times = crack.rupture_times(threshold)
    positions, label = _positions(crack)
    style: dict[str, Any] = {"marker": ".", "markersize": 3} if len(times) < 200 else {}
    axes.plot(times, positions, "C3", **style)
    time_axis(axes, crack.result)
    axes.set(xlabel="rupture time", ylabel=label, ylim=(positions.min(), positions.max()))
    axes.set_title(rupture_title(crack, times, threshold), pad=14)
    axes.grid(alpha=0.3)
