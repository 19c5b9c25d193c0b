"""`tdbem plot`"""

import argparse
import re
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.files import check_suffix, check_target
from tdbem_mpi.post.frames import FRAMES, nearest_step, spread_steps
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.grid import grid_fields
from tdbem_mpi.post.interior.probes import probe_fields
from tdbem_mpi.post.plots.figures import PANELS, arrange, overview
from tdbem_mpi.post.plots.histories import draw_energy, draw_probe_stress, probe_values
from tdbem_mpi.post.plots.measures import MEASURES
from tdbem_mpi.post.plots.peaks import boundary_peak, contact_report, peak_of
from tdbem_mpi.post.plots.saving import house_style, save_animation, save_figure
from tdbem_mpi.post.plots.scene import Scene
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.plots.stress_map import StressMap
from tdbem_mpi.post.reading import reading
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.messages import brief
from tdbem_mpi.runtime.parallel import Comm, on_root

_SNAPSHOTS = ("shape", "stress")
_PANELS, _MOST_PANELS, _MOST_FRAMES = 6, 36, 2000
_MOST_SLENDER = 100  # a window's long side over its short one


def _window(text: str) -> Floats:
    """The lower left and upper right corner of X0,X1,Y0,Y1."""
    try:
        corners = np.array([float(word) for word in text.split(",")]).reshape(2, 2).T
    except ValueError:
        corners = np.full((2, 2), np.nan)
    if not (abs(corners) < 1e100).all():
        advice = "Give four numbers X0,X1,Y0,Y1 with commas between, as in -0.1,0.1,0,0.2"
    elif not (sides := corners[1] - corners[0]).min() > 0:
        advice = "The order is X0,X1,Y0,Y1, with X0 below X1 and Y0 below Y1"
    elif sides.max() > _MOST_SLENDER * sides.min():
        advice = f"Both axes have one scale, so keep the sides within a factor of {_MOST_SLENDER}"
    else:
        return corners
    raise argparse.ArgumentTypeError(f"found {brief(text)}. {advice}")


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
        choices=[*PANELS, *_SNAPSHOTS, "probe-stress", "energy"],
        help="what to draw (default: overview; for an animation or with --time, shape; "
        "with --component, stress)",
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
        help="the window on a shape or stress, or on the overview's shape",
    )
    times = parser.add_mutually_exclusive_group()
    times.add_argument("--time", type=float, metavar="T", help="the one time of a shape or stress")
    times.add_argument(
        "--frames",
        type=int,
        metavar="N",
        help=f"the number of times (default: {_PANELS} for a shape or stress, "
        f"{FRAMES} for an animation or the energy)",
    )


def _kind(options: argparse.Namespace, path: Path, animated: bool) -> str:
    """The kind to draw, if the other options suit it."""
    timed = options.time is not None
    plain = "shape" if animated or timed else "overview"
    kind: str = options.kind or ("stress" if options.component else plain)
    if options.component and kind not in ("stress", "probe-stress"):
        raise CaseError(f"--component goes with --kind stress or probe-stress, not {kind}.")
    if options.zoom is not None and kind not in (*_SNAPSHOTS, "overview"):
        raise CaseError(f"--zoom goes with --kind shape, stress or overview, not {kind}.")
    if animated and (timed or kind not in _SNAPSHOTS):
        raise CaseError(
            f"{path}: an animation shows --kind shape or stress over all times. "
            "For anything else, end the name in .png or .pdf."
        )
    if timed and kind not in _SNAPSHOTS:
        raise CaseError(f"--time goes with --kind shape or stress, not {kind}.")
    if options.frames is not None:
        if kind not in (*_SNAPSHOTS, "energy"):
            raise CaseError(f"--frames goes with --kind shape, stress or energy, not {kind}.")
        most = _MOST_PANELS if kind in _SNAPSHOTS and not animated else _MOST_FRAMES
        if not 2 <= options.frames <= most:
            raise CaseError(f"--frames {options.frames}: choose from 2 to {most} for {path}.")
    return kind


def _steps(options: argparse.Namespace, result: Result, side_by_side: bool) -> Ints:
    if options.time is not None:
        return np.array([nearest_step(result, options.time)])
    if not side_by_side:
        return spread_steps(result, options.frames or FRAMES)
    count = options.frames or _PANELS
    return spread_steps(result, count + 1)[-count:]  # nothing has moved at the first time


def _plot_bodies(
    result: Result, options: argparse.Namespace, kind: str, path: Path, comm: Comm
) -> list[str]:
    animated = path.suffix.lower() == ".gif"
    steps = _steps(options, result, not animated)
    scene = Scene(result, steps, options.zoom)
    names = ("displacement", "stress")
    interior = grid_fields(result, steps, comm, names, scene.boxes()) if kind == "stress" else []

    def draw() -> list[str]:
        measure = MEASURES[options.component or "mises"]
        stress = StressMap(scene, interior, measure) if interior else None
        snapshots = Snapshots(scene, stress)
        if animated:
            save_animation(path, snapshots.frames())
        else:
            save_figure(path, snapshots.figure())
        if stress is None:
            return []
        return [
            f"peak {measure.label} in the picture: {stress.peak}",
            f"peak {measure.label} on the boundary, at any time: {boundary_peak(result, measure)}",
        ]

    return on_root(comm, draw)


def _plot_probe_stress(result: Result, component: str | None, path: Path, comm: Comm) -> list[str]:
    if not result.probes:
        raise CaseError(
            "the result has no probes. Add a [[probe]] to the case, or use --kind stress."
        )
    fields = probe_fields(result, np.arange(len(result.time)), comm)
    measures = [
        MEASURES[name] for name in ([component] if component else ("xx", "yy", "xy", "mises"))
    ]
    panels = [partial(draw_probe_stress, result=result, fields=fields, measure=m) for m in measures]
    on_root(comm, lambda: save_figure(path, arrange(panels)))
    values, places = probe_values(result, fields, measures[-1]), result["probes/at"]
    return [
        f"peak {measures[-1].label} of {name}: {peak_of(values[:, [i]], result.time, places[[i]])}"
        for i, name in enumerate(result.probes)
    ]


def _plot(
    result: Result, options: argparse.Namespace, kind: str, path: Path, comm: Comm
) -> list[str]:
    """Every rank calls. Returns the peaks, as lines to print."""
    if kind in _SNAPSHOTS:
        return _plot_bodies(result, options, kind, path, comm)
    if kind == "probe-stress":
        return _plot_probe_stress(result, options.component, path, comm)
    if kind == "energy":
        energy = energy_balance(result, _steps(options, result, side_by_side=False), comm)
        panel = partial(draw_energy, result=result, energy=energy)
        on_root(comm, lambda: save_figure(path, arrange([panel])))
        return []
    panels = partial(overview, zoom=options.zoom) if kind == "overview" else PANELS[kind]
    on_root(comm, lambda: save_figure(path, arrange(panels(result))))
    return contact_report(result) if kind in ("overview", "force", "pressure") else []


def run(options: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    path = options.output or options.result.parent / (options.result.stem + ".png")
    animated = check_suffix(path, (".png", ".pdf", ".gif")) == ".gif"
    kind = _kind(options, path, animated)
    on_root(comm, lambda: check_target(path, options.result))
    with reading(options.result, comm) as result, house_style():
        lines = _plot(result, options, kind, path, comm)
    for line in lines if comm.rank == 0 else ():
        print("".join(c if c.isprintable() else " " for c in line))
