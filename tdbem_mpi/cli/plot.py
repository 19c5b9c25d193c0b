"""`tdbem plot`"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.files import check_suffix, check_target
from tdbem_mpi.post.frames import FRAMES, nearest_step, spread_steps
from tdbem_mpi.post.interior.energy import energy_balance
from tdbem_mpi.post.interior.grid import grid_fields
from tdbem_mpi.post.plots.figures import PANELS, arrange
from tdbem_mpi.post.plots.histories import draw_energy
from tdbem_mpi.post.plots.saving import house_style, save_animation, save_figure
from tdbem_mpi.post.plots.snapshots import Snapshots
from tdbem_mpi.post.reading import reading
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import on_root

_SNAPSHOTS = ("shape", "stress")
_PANELS, _MOST_PANELS, _MOST_FRAMES = 6, 36, 2000


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
        choices=[*PANELS, *_SNAPSHOTS, "energy"],
        help="what to draw (default: overview; for an animation or with --time, shape)",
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
    kind: str = options.kind or ("shape" if animated or timed else "overview")
    if animated and (timed or kind not in _SNAPSHOTS):
        raise CaseError(
            f"{path}: an animation shows --kind shape or stress over all times. "
            "For anything else, end the name in .png or .pdf."
        )
    if timed and kind not in _SNAPSHOTS:
        raise CaseError(f"--time goes with --kind shape or stress, not {kind}.")
    if options.frames is not None:
        if kind in PANELS:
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


def run(options: argparse.Namespace) -> None:
    comm = MPI.COMM_WORLD
    path = options.output or options.result.parent / (options.result.stem + ".png")
    animated = check_suffix(path, (".png", ".pdf", ".gif")) == ".gif"
    kind = _kind(options, path, animated)
    on_root(comm, lambda: check_target(path, options.result))
    with reading(options.result, comm) as result, house_style():
        steps = _steps(options, result, kind in _SNAPSHOTS and not animated)
        if kind in PANELS:
            on_root(comm, lambda: save_figure(path, arrange(PANELS[kind](result))))
        elif kind == "energy":
            panel = partial(draw_energy, result=result, energy=energy_balance(result, steps, comm))
            on_root(comm, lambda: save_figure(path, arrange([panel])))
        else:
            names = ("displacement", "stress")
            interior = grid_fields(result, steps, comm, names) if kind == "stress" else []
            snapshots = Snapshots(result, steps, interior)
            if animated:
                on_root(comm, lambda: save_animation(path, snapshots.frames()))
            else:
                on_root(comm, lambda: save_figure(path, snapshots.figure()))
