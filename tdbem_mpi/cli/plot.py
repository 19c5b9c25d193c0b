"""`tdbem plot`

The flags of `tdbem plot`, and which of them go together.
"""

import argparse
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.io.result import Result
from tdbem_mpi.post.cracks import has_boundary, required_cracks
from tdbem_mpi.post.files import (
    FRAMES,
    check_suffix,
    check_target,
    nearest_step,
    reading,
    spread_steps,
)
from tdbem_mpi.post.interior.energy import energy_balance, grid_fields
from tdbem_mpi.post.interior.grid_3d import Cut
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.plots.bodies_2d import Scene, shape_snapshots, stress_snapshots
from tdbem_mpi.post.plots.bodies_3d import CutScene, Shaded
from tdbem_mpi.post.plots.cracks import draw_jump, draw_rupture, intensity_panels, intensity_report
from tdbem_mpi.post.plots.figures import PANELS, arrange, mapped_contacts, overview
from tdbem_mpi.post.plots.histories import draw_energy, draw_probe_stress, probe_values
from tdbem_mpi.post.plots.legends import MEASURES, boundary_peak, contact_report, peak_of
from tdbem_mpi.post.plots.maps_3d import contact_maps, jump_maps, rupture_maps, solid_overview
from tdbem_mpi.post.plots.saving import Snapshots, house_style, save_animation, save_figure
from tdbem_mpi.post.stress import COMPONENTS
from tdbem_mpi.runtime.messages import brief
from tdbem_mpi.runtime.parallel import Comm, on_root

MAPS = ("pressure", "friction")
JUMPS = ("slip", "opening")
# By dimension, the kinds that show one time in a panel.
SNAPSHOTS = {2: ("shape", "stress"), 3: ("shape", "stress", "displacement", *MAPS, *JUMPS)}
SIDE_BY_SIDE = 6
_MOST_PANELS = 36
_MOST_FRAMES = 2000
_MOST_SLENDER = 100  # a window's long side over its short one
_VIEWS = {"front": (-90, 0), "back": (90, 0), "left": (180, 0), "right": (0, 0)}
_VIEWS |= {"top": (-90, 90), "bottom": (-90, -90)}


def _numbers(text: str) -> list[float]:
    """None of them, unless all are finite."""
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        return []
    return numbers if all(abs(number) < 1e100 for number in numbers) else []


def _window(text: str) -> Floats:
    """The lowest and the highest corner of X0,X1,Y0,Y1 or of X0,X1,Y0,Y1,Z0,Z1."""
    numbers = _numbers(text)
    sides = np.diff(numbers)[::2]
    if len(numbers) not in (4, 6):
        advice = (
            "Give four numbers X0,X1,Y0,Y1 with commas between, as in -0.1,0.1,0,0.2, "
            "or six for a shaded picture in 3D"
        )
    elif not sides.min() > 0:
        advice = "The order is X0,X1,Y0,Y1, with X0 below X1 and Y0 below Y1"
    elif sides.max() > _MOST_SLENDER * sides.min():
        advice = f"All axes have one scale, so keep the sides within a factor of {_MOST_SLENDER}"
    else:
        return np.reshape(numbers, (-1, 2)).T
    raise argparse.ArgumentTypeError(f"found {brief(text)}. {advice}")


def _view(text: str) -> tuple[float, ...]:
    angles = _VIEWS.get(text.strip().lower()) or _numbers(text)
    if len(angles) != 2 or abs(angles[1]) > 90:
        raise argparse.ArgumentTypeError(
            f"found {brief(text)}. Give {', '.join(_VIEWS)}, or AZIMUTH,ELEVATION in degrees, "
            "as in -60,20, with an elevation from -90 to 90"
        )
    return math.fmod(angles[0], 360), angles[1]


def _cut(text: str) -> tuple[int, float]:
    name, _, level = (word.strip() for word in text.lower().partition("="))
    if name not in ("x", "y", "z") or len(_numbers(level)) != 1:
        raise argparse.ArgumentTypeError(
            f"found {brief(text)}. Give x, y or z with its value on the plane, as in y=0"
        )
    return "xyz".index(name), float(level)


def _rate(text: str) -> float:
    if len(numbers := _numbers(text)) != 1 or numbers[0] <= 0:
        raise argparse.ArgumentTypeError(f"found {brief(text)}. Give a slip rate above 0")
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
        choices=[*PANELS, *SNAPSHOTS[2], "probe-stress", "energy", "intensity", *JUMPS, "rupture"],
        help="what to draw (default: overview; for an animation or with --time, shape; "
        "with --component or --cut, stress; with --threshold, rupture)",
    )
    parser.add_argument(
        "--component",
        type=str.lower,
        choices=list(MEASURES),
        help="the stress to show (default: mises; for probe-stress, all but principal)",
    )
    parser.add_argument(
        "--zoom",
        type=_window,
        metavar="X0,X1,Y0,Y1",
        help="the window of a picture, or of the overview's shape; "
        "a shaded picture in 3D takes a box, with ,Z0,Z1 added",
    )
    parser.add_argument(
        "--view",
        type=_view,
        metavar="SIDE|AZIMUTH,ELEVATION",
        help=f"in 3D, where to look from: {', '.join(_VIEWS)}, or two angles in degrees",
    )
    parser.add_argument(
        "--cut", type=_cut, metavar="AXIS=VALUE", help="in 3D, show the stress on a plane, as y=0"
    )
    parser.add_argument(
        "--threshold",
        type=_rate,
        metavar="RATE",
        help="the slip rate that marks the rupture time (default: 0.1%% of the largest)",
    )
    times = parser.add_mutually_exclusive_group()
    times.add_argument("--time", type=float, metavar="T", help="the one time of a picture")
    times.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"the number of times (default: {SIDE_BY_SIDE} side by side, "
        f"{FRAMES} for an animation or the energy)",
    )


def _either(kinds: tuple[str, ...]) -> str:
    return f"{', '.join(kinds[:-1])} or {kinds[-1]}"


def _check_space(options: argparse.Namespace, kind: str, d: int) -> None:
    """The flags that depend on the dimension."""
    corners = 0 if options.zoom is None else options.zoom.shape[1]
    if d == 2:
        asked = {
            "--view": options.view,
            "--cut": options.cut,
            f"--component {options.component}": "z" in (options.component or ""),
            "--zoom with six numbers": corners == 3,
        }
        for flag in (flag for flag, value in asked.items() if value):
            raise CaseError(f"{flag} is for results in 3D, and this one is in 2D. Leave it out.")
        return
    if options.cut and kind != "stress":
        raise CaseError(f"--cut goes with --kind stress, not {kind}.")
    flat = options.cut or kind in (*MAPS, *JUMPS, "rupture")
    if options.view and (flat or kind not in (*SNAPSHOTS[3], "overview")):
        raise CaseError(
            "--view turns the shaded pictures: --kind overview, shape, displacement, and stress "
            "without --cut. Leave it out."
        )
    if corners == 3 and flat:
        raise CaseError("--zoom: this picture is flat. Give four numbers, along its two axes.")
    if corners == 2 and not flat:
        raise CaseError(
            "--zoom: a shaded picture needs a box. Give six numbers X0,X1,Y0,Y1,Z0,Z1, or choose a "
            "flat picture with --cut or --kind pressure."
        )


def chosen_kind(options: argparse.Namespace, path: Path, d: int) -> str:
    """The kind to draw of a result in `d` dimensions, if the other options suit it."""
    timed = options.time is not None
    animated = is_animated(path)
    snapshots = SNAPSHOTS[d]
    plain = "rupture" if options.threshold else "shape" if animated or timed else "overview"
    kind: str = options.kind or ("stress" if options.component or options.cut else plain)
    if options.component and kind not in ("stress", "probe-stress"):
        raise CaseError(f"--component goes with --kind stress or probe-stress, not {kind}.")
    if options.threshold and kind != "rupture":
        raise CaseError(f"--threshold goes with --kind rupture, not {kind}.")
    zoomed = (*snapshots, "overview") if d == 2 else (*snapshots, "rupture", "overview")
    if options.zoom is not None and kind not in zoomed:
        raise CaseError(f"--zoom goes with --kind {_either(zoomed)}, not {kind}.")
    _check_space(options, kind, d)
    if animated and (timed or kind not in snapshots):
        raise CaseError(
            f"{path}: an animation shows --kind {_either(snapshots)} over all times. "
            "For anything else, end the name in .png or .pdf."
        )
    if timed and kind not in snapshots:
        raise CaseError(f"--time goes with --kind {_either(snapshots)}, not {kind}.")
    if options.frames is not None:
        if kind not in (framed := (*snapshots, "energy")):
            raise CaseError(f"--frames goes with --kind {_either(framed)}, not {kind}.")
        most = _MOST_PANELS if kind in snapshots and not animated else _MOST_FRAMES
        if not 2 <= options.frames <= most:
            raise CaseError(f"--frames {options.frames}: choose from 2 to {most} for {path}.")
    return kind


def is_animated(path: Path) -> bool:
    return path.suffix.lower() == ".gif"


__all__ = ["add_arguments", "run"]


def _steps(options: argparse.Namespace, result: Result, side_by_side: bool) -> Ints:
    if options.time is not None:
        return np.array([nearest_step(result, options.time)])
    if not side_by_side:
        return spread_steps(result, options.frames or FRAMES)
    count = options.frames or SIDE_BY_SIDE
    return spread_steps(result, count + 1)[-count:]  # nothing has moved at the first time


def _inner_stress(
    result: Result, options: argparse.Namespace, steps: Ints, comm: Comm
) -> Callable[[], Snapshots]:
    """Every rank calls, to share the fields. The picture is left to one."""
    names = ("displacement", "stress")
    measure = MEASURES[options.component or "mises"]
    if options.cut:
        cut = CutScene(result, steps, options.zoom, Cut(*options.cut))
        interior = grid_fields(result, steps, comm, names, on_root(comm, cut.grids))
        return partial(cut.snapshots, interior, measure)
    scene = Scene(result, steps, options.zoom, filled=True)
    interior = grid_fields(result, steps, comm, names, on_root(comm, scene.grids))
    return partial(stress_snapshots, scene, interior, measure)


def _of_boundary(
    result: Result, options: argparse.Namespace, kind: str, steps: Ints, animated: bool
) -> Snapshots:
    if result._dimension == 2:
        return shape_snapshots(Scene(result, steps, options.zoom))
    asked = steps if animated or options.frames or options.time is not None else None
    if kind in MAPS:
        return contact_maps(result, mapped_contacts(result), kind, asked, options.zoom)
    if kind in JUMPS:
        return jump_maps(required_cracks(result, f"--kind {kind}"), kind, asked, options.zoom)
    if kind == "stress" and not has_boundary(result):
        raise CaseError("all of space has no boundary to show the stress on. Add --cut, as in y=0.")
    shaded = Shaded(result, steps, options.zoom, options.view)
    if kind == "stress":
        shaded.colour_by_stress(MEASURES[options.component or "mises"])
    elif kind == "displacement" and has_boundary(result):
        shaded.colour_by_displacement()
    return shaded.snapshots()


def _plot_snapshots(
    result: Result, options: argparse.Namespace, kind: str, path: Path, comm: Comm
) -> list[str]:
    steps = _steps(options, result, not is_animated(path))
    make: Callable[[], Snapshots]
    if kind == "stress" and (result._dimension == 2 or options.cut):
        make = _inner_stress(result, options, steps, comm)
    else:
        make = partial(_of_boundary, result, options, kind, steps, is_animated(path))

    def draw() -> list[str]:
        snapshots = make()
        if is_animated(path):
            save_animation(path, snapshots.frames())
        else:
            save_figure(path, snapshots.figure())
        if kind != "stress" or not snapshots.key:
            return []
        measure = MEASURES[options.component or "mises"]
        lines = [f"peak {measure.label} in the picture: {snapshots.key.peak}"]
        if has_boundary(result):
            peak = boundary_peak(result, measure)
            lines.append(f"peak {measure.label} on the boundary, at any time: {peak}")
        return lines

    return on_root(comm, draw)


def _plot_probe_stress(result: Result, component: str | None, path: Path, comm: Comm) -> list[str]:
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind stress."
        )
    fields = probe_fields(result, np.arange(len(result.time)), comm)
    names = [component] if component else [*COMPONENTS[result._dimension], "mises"]
    measures = [MEASURES[name] for name in names]
    panels = [partial(draw_probe_stress, result=result, fields=fields, measure=m) for m in measures]
    on_root(comm, lambda: save_figure(path, arrange(panels)))
    values = probe_values(result, fields, measures[-1])
    places = result["probes/at"]
    return [
        f"peak {measures[-1].label} of {name}: {peak_of(values[:, [i]], result.time, places[[i]])}"
        for i, name in enumerate(result.probes)
    ]


def _figure(result: Result, options: argparse.Namespace, kind: str) -> Figure:
    if kind == "intensity":
        return arrange(intensity_panels(result))
    if kind in (*JUMPS, "rupture"):
        shown = required_cracks(result, f"--kind {kind}")
        if result._dimension == 3:
            return rupture_maps(shown, options.threshold, options.zoom).figure()
        draw: Callable[..., None] = partial(draw_jump, kind=kind)
        if kind == "rupture":
            draw = partial(draw_rupture, threshold=options.threshold)
        return arrange([partial(draw, crack=crack) for crack in shown])
    if kind != "overview":
        return arrange(PANELS[kind](result))
    if result._dimension == 2:
        return arrange(overview(result, options.zoom))
    return solid_overview(result, options.zoom, options.view)


def _plot(result: Result, options: argparse.Namespace, path: Path, comm: Comm) -> list[str]:
    """Every rank calls. Returns the peaks, as lines to print."""
    kind = chosen_kind(options, path, result._dimension)
    lines = []
    if kind in SNAPSHOTS[result._dimension]:
        lines = _plot_snapshots(result, options, kind, path, comm)
    elif kind == "probe-stress":
        lines = _plot_probe_stress(result, options.component, path, comm)
    elif kind == "energy":
        energy = energy_balance(result, _steps(options, result, side_by_side=False), comm)
        panel = partial(draw_energy, result=result, energy=energy)
        on_root(comm, lambda: save_figure(path, arrange([panel])))
    else:
        on_root(comm, lambda: save_figure(path, _figure(result, options, kind)))
    if kind in ("overview", "force", "pressure"):
        lines += contact_report(result)
    if kind in ("overview", "intensity"):
        lines += intensity_report(result)
    return lines


def run(options: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    path = options.output or options.result.parent / (options.result.stem + ".png")
    check_suffix(path, (".png", ".pdf", ".gif"))
    on_root(comm, lambda: check_target(path, options.result))
    with reading(options.result, comm) as result, house_style():
        lines = _plot(result, options, path, comm)
    for line in lines if comm.rank == 0 else ():
        print("".join(c if c.isprintable() else " " for c in line))
