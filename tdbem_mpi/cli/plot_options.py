"""The flags of `tdbem plot`, and which of them go together."""

import argparse
import math
import re
from pathlib import Path

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError
from tdbem_mpi.post.frames import FRAMES
from tdbem_mpi.post.plots.figures import PANELS
from tdbem_mpi.post.plots.measures import MEASURES
from tdbem_mpi.runtime.messages import brief

MAPS, JUMPS = ("pressure", "friction"), ("slip", "opening")
# By dimension, the kinds that show one time in a panel.
SNAPSHOTS = {2: ("shape", "stress"), 3: ("shape", "stress", "displacement", *MAPS, *JUMPS)}
SIDE_BY_SIDE, _MOST_PANELS, _MOST_FRAMES = 6, 36, 2000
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
    timed, animated, snapshots = options.time is not None, is_animated(path), SNAPSHOTS[d]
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
