"""`tdbem plot`: draw a result as a figure or an animation, and print its peaks.

This file reads the flags, checks that they go together, and calls the figures of `post.plots`.
"""

import argparse
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.cli.resolution import add_resolution
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.post.aliasing import warn_of_coarse_grids, warn_of_few_frames
from tdbem_mpi.post.files import (
    DEFAULT_FRAMES,
    check_suffix,
    check_target,
    evenly_spaced_steps,
    nearest_step,
    reading,
)
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.fields import grid_fields
from tdbem_mpi.post.interior.grids import Cut, Grid
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.interior.wavelengths import grid_demands
from tdbem_mpi.post.peaks import boundary_peak, contact_report, intensity_report, peak_of
from tdbem_mpi.post.plots.bodies_2d import Scene2D, shape_snapshots, stress_snapshots
from tdbem_mpi.post.plots.bodies_3d import CutScene, ShadedScene
from tdbem_mpi.post.plots.figures import (
    PANELS,
    arrange,
    intensity_panels,
    overview_2d,
    overview_3d,
    panel_contacts,
    panel_cracks,
)
from tdbem_mpi.post.plots.histories import draw_energy, draw_probe_stress, probe_stresses
from tdbem_mpi.post.plots.maps_3d import contact_maps, jump_maps, rupture_maps
from tdbem_mpi.post.plots.saving import Snapshots, figure_style, save_animation, save_figure
from tdbem_mpi.post.plots.space_time import draw_jump, draw_rupture
from tdbem_mpi.post.stress import COMPONENTS, STRESS_MEASURES, StressMeasure
from tdbem_mpi.runtime.messages import brief
from tdbem_mpi.runtime.parallel import Comm, on_root

_CONTACT_KINDS = ("pressure", "friction")
_JUMP_KINDS = ("slip", "opening")
# By dimension, the kinds whose panels each show one time.
_SNAPSHOT_KINDS = {
    2: ("shape", "stress"),
    3: ("shape", "stress", "displacement", *_CONTACT_KINDS, *_JUMP_KINDS),
}
_SHADED_KINDS = ("shape", "stress", "displacement", "overview")  # in 3D, they draw deformed bodies
_DEFAULT_PANELS = 6  # side by side in one figure
_MAX_PANELS = 36  # side by side in one figure
_MAX_FRAMES = 2000  # of an animation or of the energy
_MAX_ASPECT = 100  # a --zoom window's long side over its short one
# The azimuth and elevation, in degrees, of each side that --view can name.
_VIEWS = {
    "front": (-90, 0),
    "back": (90, 0),
    "left": (180, 0),
    "right": (0, 0),
    "top": (-90, 90),
    "bottom": (-90, -90),
}


def _parse_numbers(text: str) -> list[float]:
    """Return the numbers of a list with commas between; an empty list unless all are finite."""
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        return []
    return numbers if all(abs(number) < 1e100 for number in numbers) else []


def _parse_zoom(text: str) -> Floats:
    """Return the lowest and the highest corner of X0,X1,Y0,Y1 or of X0,X1,Y0,Y1,Z0,Z1."""
    numbers = _parse_numbers(text)
    sides = np.diff(numbers)[::2]
    if len(numbers) not in (4, 6):
        advice = (
            "Give four numbers X0,X1,Y0,Y1 with commas between, as in -0.1,0.1,0,0.2, "
            "or six for a shaded picture in 3D"
        )
    elif not sides.min() > 0:
        advice = "The order is X0,X1,Y0,Y1, with X0 below X1 and Y0 below Y1"
    elif sides.max() > _MAX_ASPECT * sides.min():
        advice = f"All axes have one scale, so keep the sides within a factor of {_MAX_ASPECT}"
    else:
        return np.reshape(numbers, (-1, 2)).T
    raise argparse.ArgumentTypeError(f"found {brief(text)}. {advice}")


def _parse_view(text: str) -> tuple[float, ...]:
    """Return the eye's azimuth and elevation in degrees, from two angles or a side's name."""
    angles = _VIEWS.get(text.strip().lower()) or _parse_numbers(text)
    if len(angles) != 2 or abs(angles[1]) > 90:
        raise argparse.ArgumentTypeError(
            f"found {brief(text)}. Give {', '.join(_VIEWS)}, or AZIMUTH,ELEVATION in degrees, "
            "as in -60,20, with an elevation from -90 to 90"
        )
    return math.fmod(angles[0], 360), angles[1]


def _parse_cut(text: str) -> tuple[int, float]:
    """Return the axis and its value, from a plane such as "y=0"."""
    name, _, level = (word.strip() for word in text.lower().partition("="))
    if name not in ("x", "y", "z") or len(_parse_numbers(level)) != 1:
        raise argparse.ArgumentTypeError(
            f"found {brief(text)}. Give x, y or z with its value on the plane, as in y=0"
        )
    return "xyz".index(name), float(level)


def _parse_slip_rate(text: str) -> float:
    numbers = _parse_numbers(text)
    if len(numbers) != 1 or numbers[0] <= 0:
        raise argparse.ArgumentTypeError(f"found {brief(text)}. Give a slip rate above 0")
    return numbers[0]


def _parse_magnify(text: str) -> float:
    numbers = _parse_numbers(text)
    if len(numbers) != 1 or numbers[0] < 0:
        raise argparse.ArgumentTypeError(
            f"found {brief(text)}. Give the factor on displacements: a positive number, 1 for true "
            "scale, or 0 for the undeformed bodies"
        )
    return numbers[0]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Otherwise argparse takes a window that starts with a minus sign for an unknown flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.add_argument("result", type=Path, metavar="OUT.h5", help="the result of a run")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FIGURE",
        help="ends in .png, .pdf or, for an animation, .gif (default: OUT.png)",
    )
    parser.add_argument(
        "--kind",
        type=str.lower,
        choices=[
            *PANELS,
            *_SNAPSHOT_KINDS[2],
            "probe-stress",
            "energy",
            "intensity",
            *_JUMP_KINDS,
            "rupture",
        ],
        help="what to draw (default: overview; for an animation or with --time, shape; "
        "with --component, --cut or --resolution, stress; "
        " with --threshold, rupture)",
    )
    parser.add_argument(
        "--component",
        type=str.lower,
        choices=list(STRESS_MEASURES),
        help="the stress to show (default: mises; for probe-stress, all but principal)",
    )
    parser.add_argument(
        "--zoom",
        type=_parse_zoom,
        metavar="X0,X1,Y0,Y1",
        help="the window of a picture, or of the overview's shape; "
        "a shaded picture in 3D takes a box, with ,Z0,Z1 added",
    )
    parser.add_argument(
        "--view",
        type=_parse_view,
        metavar="SIDE|AZIMUTH,ELEVATION",
        help=f"in 3D, where to look from: {', '.join(_VIEWS)}, or two angles in degrees",
    )
    parser.add_argument(
        "--cut",
        type=_parse_cut,
        metavar="AXIS=VALUE",
        help="in 3D, show the stress on a plane, as y=0",
    )
    parser.add_argument(
        "--threshold",
        type=_parse_slip_rate,
        metavar="RATE",
        help="the slip rate that marks the rupture time (default: 0.1%% of the largest)",
    )
    parser.add_argument(
        "--magnify",
        type=_parse_magnify,
        metavar="FACTOR",
        help="the factor on displacements, 0 for none (default: the largest that shows no fold)",
    )
    add_resolution(parser)
    times = parser.add_mutually_exclusive_group()
    times.add_argument("--time", type=float, metavar="T", help="the one time of a picture")
    times.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"the number of times (default: {_DEFAULT_PANELS} side by side, "
        f"{DEFAULT_FRAMES} for an animation or the energy)",
    )


def _either(kinds: tuple[str, ...]) -> str:
    return f"{', '.join(kinds[:-1])} or {kinds[-1]}"


def _is_animated(path: Path) -> bool:
    return path.suffix.lower() == ".gif"


def _has_grid(options: argparse.Namespace, kind: str, d: int) -> bool:
    """Return whether this `kind` of figure, in `d` dimensions, shows a field on interior grids."""
    return kind == "stress" and (d == 2 or options.cut is not None)


def _default_kind(options: argparse.Namespace, path: Path) -> str:
    """Return the kind of figure that the other flags and the file's suffix imply."""
    if options.component or options.cut or options.resolution:
        return "stress"
    if options.threshold:
        return "rupture"
    return "shape" if _is_animated(path) or options.time is not None else "overview"


def _check_flags(options: argparse.Namespace, kind: str, path: Path, d: int) -> None:
    """Refuse flags that do not go with this `kind` of figure, for a result in `d` dimensions."""
    snapshots = _SNAPSHOT_KINDS[d]
    if options.component and kind not in ("stress", "probe-stress"):
        raise CaseError(f"--component goes with --kind stress or probe-stress, not {kind}.")
    if options.threshold and kind != "rupture":
        raise CaseError(f"--threshold goes with --kind rupture, not {kind}.")
    zoomable = (*snapshots, "overview") if d == 2 else (*snapshots, "rupture", "overview")
    if options.zoom is not None and kind not in zoomable:
        raise CaseError(f"--zoom goes with --kind {_either(zoomable)}, not {kind}.")
    deformed = (*_SNAPSHOT_KINDS[2], "overview") if d == 2 else _SHADED_KINDS
    if options.magnify is not None and kind not in deformed:
        raise CaseError(f"--magnify goes with --kind {_either(deformed)}, not {kind}.")
    if options.resolution and not _has_grid(options, kind, d):
        raise CaseError(
            "--resolution is for the stress inside the bodies: --kind stress, in 3D with --cut. "
            "This picture has no interior grid."
        )
    if d == 2:
        _check_flags_2d(options)
    else:
        _check_flags_3d(options, kind)
    _check_time_flags(options, kind, path, snapshots)


def _check_flags_2d(options: argparse.Namespace) -> None:
    """Refuse the flags that only a 3D result can take."""
    given = {
        "--view": options.view,
        "--cut": options.cut,
        f"--component {options.component}": "z" in (options.component or ""),
        "--zoom with six numbers": options.zoom is not None and options.zoom.shape[1] == 3,
    }
    for flag, is_given in given.items():
        if is_given:
            raise CaseError(f"{flag} is for results in 3D, and this one is in 2D. Leave it out.")


def _check_flags_3d(options: argparse.Namespace, kind: str) -> None:
    """Refuse a --cut, --view or --zoom that does not suit this kind of 3D picture."""
    if options.cut and kind != "stress":
        raise CaseError(f"--cut goes with --kind stress, not {kind}.")
    is_flat = options.cut or kind in (*_CONTACT_KINDS, *_JUMP_KINDS, "rupture")
    if options.view and (is_flat or kind not in (*_SNAPSHOT_KINDS[3], "overview")):
        raise CaseError(
            "--view turns the shaded pictures: --kind overview, shape, displacement, and stress "
            "without --cut. Leave it out."
        )
    if options.zoom is None:
        return
    if options.zoom.shape[1] == 3 and is_flat:
        raise CaseError("--zoom: this picture is flat. Give four numbers, along its two axes.")
    if options.zoom.shape[1] == 2 and not is_flat:
        raise CaseError(
            "--zoom: a shaded picture needs a box. Give six numbers X0,X1,Y0,Y1,Z0,Z1, or choose a "
            "flat picture with --cut or --kind pressure."
        )


def _check_time_flags(
    options: argparse.Namespace, kind: str, path: Path, snapshots: tuple[str, ...]
) -> None:
    """Refuse an animation, --time or --frames that does not suit this `kind` of figure.

    `snapshots` lists the kinds whose pictures each show one time.
    """
    has_time = options.time is not None
    if _is_animated(path) and (has_time or kind not in snapshots):
        raise CaseError(
            f"{path}: an animation shows --kind {_either(snapshots)} over all times. "
            "For anything else, end the name in .png or .pdf."
        )
    if has_time and kind not in snapshots:
        raise CaseError(f"--time goes with --kind {_either(snapshots)}, not {kind}.")
    if options.frames is None:
        return
    with_frames = (*snapshots, "energy")
    if kind not in with_frames:
        raise CaseError(f"--frames goes with --kind {_either(with_frames)}, not {kind}.")
    limit = _MAX_PANELS if kind in snapshots and not _is_animated(path) else _MAX_FRAMES
    if not 2 <= options.frames <= limit:
        raise CaseError(f"--frames {options.frames}: choose from 2 to {limit} for {path}.")


def _stress_measure(options: argparse.Namespace) -> StressMeasure:
    return STRESS_MEASURES[options.component or "mises"]


def _shown_steps(options: argparse.Namespace, result: Result, side_by_side: bool) -> Ints:
    """Return the steps that --time or --frames ask for, or the default ones.

    `side_by_side` says that they are panels of one figure; the initial state is then left out.
    """
    if options.time is not None:
        return np.array([nearest_step(result, options.time)])
    if not side_by_side:
        return evenly_spaced_steps(result, options.frames or DEFAULT_FRAMES)
    count = options.frames or _DEFAULT_PANELS
    return evenly_spaced_steps(result, count + 1)[-count:]  # nothing has moved at the first time


def _interior_snapshots(
    result: Result, options: argparse.Namespace, steps: Ints, comm: Comm
) -> Callable[[], Snapshots]:
    """Compute the stress inside the bodies, and return a function that makes its pictures.

    All ranks call this and compute the fields together. Only one calls the returned function.
    """
    scene: CutScene | Scene2D
    if options.cut:
        scene = CutScene(result, steps, options.zoom, Cut(*options.cut), options.magnify)
    else:
        scene = Scene2D(result, steps, options.zoom, filled=True, magnify=options.magnify)

    def make_grids() -> list[Grid]:
        demands = grid_demands(result, len(steps), options.resolution)
        grids = scene.grids(demands)
        warn_of_coarse_grids(grids, demands, can_zoom=True)
        return grids

    grids = on_root(comm, make_grids)
    interior = grid_fields(result, steps, comm, ("displacement", "stress"), grids)
    if isinstance(scene, CutScene):
        return partial(scene.snapshots, interior, _stress_measure(options))
    return partial(stress_snapshots, scene, interior, _stress_measure(options))


def _boundary_snapshots(
    result: Result, options: argparse.Namespace, kind: str, steps: Ints, animated: bool
) -> Snapshots:
    """Return the pictures that need no interior fields: shapes, and maps of contacts and cracks."""
    run = stored_run(result)
    if run.dimension == 2:
        return shape_snapshots(Scene2D(result, steps, options.zoom, magnify=options.magnify))
    # Unless times are asked for, a map shows the time of its own peak.
    map_steps = steps if animated or options.frames or options.time is not None else None
    if kind in _CONTACT_KINDS:
        return contact_maps(result, panel_contacts(result), kind, map_steps, options.zoom)
    if kind in _JUMP_KINDS:
        return jump_maps(panel_cracks(result, f"--kind {kind}"), kind, map_steps, options.zoom)
    colour_by: StressMeasure | Literal["displacement"] | None = None
    if kind == "stress":
        if not run.has_boundary:
            raise CaseError(
                "the body is a full space, with no boundary to show the stress on. "
                "Add --cut, as in y=0."
            )
        colour_by = _stress_measure(options)
    elif kind == "displacement" and run.has_boundary:
        colour_by = "displacement"
    scene = ShadedScene(result, steps, options.zoom, options.view, colour_by, options.magnify)
    return scene.snapshots()


def _plot_snapshots(
    result: Result, options: argparse.Namespace, kind: str, path: Path, comm: Comm
) -> list[str]:
    """Save pictures at one or more times, and return lines on the peak stress. Collective."""
    animated = _is_animated(path)
    steps = _shown_steps(options, result, side_by_side=not animated)
    if animated:
        on_root(comm, lambda: warn_of_few_frames(result, steps, _MAX_FRAMES))
    make_snapshots: Callable[[], Snapshots]
    if _has_grid(options, kind, stored_run(result).dimension):
        make_snapshots = _interior_snapshots(result, options, steps, comm)
    else:
        make_snapshots = partial(_boundary_snapshots, result, options, kind, steps, animated)

    def draw() -> list[str]:
        snapshots = make_snapshots()
        if animated:
            save_animation(path, snapshots.frames())
        else:
            save_figure(path, snapshots.figure())
        if kind != "stress" or not snapshots.scale:
            return []
        measure = _stress_measure(options)
        lines = [f"peak {measure.label} in the picture: {snapshots.scale.peak}"]
        if stored_run(result).has_boundary:
            peak = boundary_peak(result, measure)
            lines.append(f"peak {measure.label} on the boundary, at any time: {peak}")
        return lines

    return on_root(comm, draw)


def _plot_probe_stress(result: Result, component: str | None, path: Path, comm: Comm) -> list[str]:
    """Save the stress at the probes over time, and return a line on each one's peak. Collective."""
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind stress."
        )
    fields = probe_fields(result, np.arange(len(result.time)), comm)
    names = [component] if component else [*COMPONENTS[stored_run(result).dimension], "mises"]
    measures = [STRESS_MEASURES[name] for name in names]
    panels = [partial(draw_probe_stress, result=result, fields=fields, measure=m) for m in measures]
    on_root(comm, lambda: save_figure(path, arrange(panels)))
    values = probe_stresses(result, fields, measures[-1])
    points = result["probes/at"]
    return [
        f"peak {measures[-1].label} of {name}: {peak_of(values[:, [i]], result.time, points[[i]])}"
        for i, name in enumerate(result.probes)
    ]


def _history_figure(result: Result, options: argparse.Namespace, kind: str) -> Figure:
    """Return a figure that covers the whole run, and needs no interior fields."""
    is_3d = stored_run(result).dimension == 3
    if kind == "overview" and is_3d:
        return overview_3d(result, options.zoom, options.view, options.magnify)
    if kind == "overview":
        return arrange(overview_2d(result, options.zoom, options.magnify))
    if kind == "intensity":
        return arrange(intensity_panels(result))
    if kind in _JUMP_KINDS:
        cracks = panel_cracks(result, f"--kind {kind}")
        return arrange([partial(draw_jump, crack=crack, kind=kind) for crack in cracks])
    if kind == "rupture":
        cracks = panel_cracks(result, "--kind rupture")
        if is_3d:
            return rupture_maps(cracks, options.threshold, options.zoom).figure()
        return arrange(
            [partial(draw_rupture, crack=c, threshold=options.threshold) for c in cracks]
        )
    return arrange(PANELS[kind](result))


def _plot(result: Result, options: argparse.Namespace, path: Path, comm: Comm) -> list[str]:
    """Save the figure that the options ask for, and return lines on its peaks. Collective."""
    d = stored_run(result).dimension
    kind = options.kind or _default_kind(options, path)
    _check_flags(options, kind, path, d)
    lines = []
    if kind in _SNAPSHOT_KINDS[d]:
        lines = _plot_snapshots(result, options, kind, path, comm)
    elif kind == "probe-stress":
        lines = _plot_probe_stress(result, options.component, path, comm)
    elif kind == "energy":
        energy = energy_balance(result, _shown_steps(options, result, side_by_side=False), comm)
        panel = partial(draw_energy, result=result, energy=energy)
        on_root(comm, lambda: save_figure(path, arrange([panel])))
    else:
        on_root(comm, lambda: save_figure(path, _history_figure(result, options, kind)))
    if kind in ("overview", "force", "pressure"):
        lines += contact_report(result)
    if kind in ("overview", "intensity"):
        lines += intensity_report(result)
    return lines


def run(options: argparse.Namespace) -> None:
    """Save the figure, and print its peaks. Collective."""
    comm = MPI.COMM_WORLD
    path = options.output or options.result.parent / (options.result.stem + ".png")
    check_suffix(path, (".png", ".pdf", ".gif"))
    on_root(comm, lambda: check_target(path, options.result))
    with reading(options.result, comm) as result, figure_style():
        lines = _plot(result, options, path, comm)
    if comm.rank == 0:
        for line in lines:
            print("".join(c if c.isprintable() else " " for c in line))
