"""The flag `--resolution`, which `tdbem plot` and `tdbem export` share."""

import argparse

from tdbem_mpi.runtime.messages import brief

_MAX_POINTS = 100_000  # far beyond a picture's pixels; the memory usually limits it first


def _parse(text: str) -> int:
    try:
        points = float(text)
    except ValueError:
        points = 0.0
    if not (2 <= points <= _MAX_POINTS and points.is_integer()):
        raise argparse.ArgumentTypeError(
            f"found {brief(text)}. Give the points along the grid's longer side: a whole number "
            f"from 2 to {_MAX_POINTS}, as in 300"
        )
    return int(points)


def add_resolution(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--resolution",
        type=_parse,
        metavar="POINTS",
        help="the interior grid's points along its longer side (default: by the wavelength)",
    )
