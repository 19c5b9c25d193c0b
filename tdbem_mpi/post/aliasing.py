"""Warnings that a picture or an export samples a wave too sparsely, in space or in time."""

import logging
import math
from collections.abc import Sequence

from tdbem_mpi.arrays import Ints
from tdbem_mpi.io.result import Result, stored_run
from tdbem_mpi.post.interior.grids import Grid
from tdbem_mpi.post.interior.wavelengths import (
    FEWEST_PER_WAVELENGTH,
    POINTS_PER_WAVELENGTH,
    GridDemand,
    find_waves,
)

_LOG = logging.getLogger("tdbem_mpi")
_FEWEST_FRAMES_PER_PERIOD = 2  # with fewer, a wave seems to stand or to run backward
_FRAMES_PER_PERIOD = 4  # the advice


def warn_of_coarse_grids(
    grids: Sequence[Grid], demands: Sequence[GridDemand], can_zoom: bool
) -> None:
    """Warn if a body's grid has too few points for the wavelength in that body.

    `can_zoom` says that the command has the flag --zoom.
    """
    coarse = [
        (grid, demand.wavelength)
        for grid, demand in zip(grids, demands, strict=True)
        if len(grid.cells) and demand.wavelength < FEWEST_PER_WAVELENGTH * grid.spacing
    ]
    if not coarse:
        return
    grid, wavelength = max(coarse, key=lambda each: each[0].length / each[1])
    refinement = POINTS_PER_WAVELENGTH * grid.spacing / wavelength
    _LOG.warning(
        "the interior grid has %.2g points to a wavelength of %.3g, so it may show waves that are "
        "not there. Give --resolution %d, which takes about %.0f times as long, or draw less "
        "with %s.",
        wavelength / grid.spacing,
        wavelength,
        math.ceil(refinement * grid.length / grid.spacing) + 1,
        refinement ** (grid.cells.shape[1] - 1),
        "--zoom" if can_zoom else "'tdbem plot --zoom'",
    )


def warn_of_few_frames(result: Result, steps: Ints, max_frames: int) -> None:
    """Warn if an animation of these `steps` has too few frames for the period of the waves."""
    if len(steps) == len(result.time):
        return
    period = min(find_waves(result, body).period for body in stored_run(result).bodies)
    periods = result.time[-1] / period
    if len(steps) - 1 >= _FEWEST_FRAMES_PER_PERIOD * periods:
        return
    frames = min(math.ceil(_FRAMES_PER_PERIOD * periods) + 1, len(result.time))
    _LOG.warning(
        "the animation has %d frames for %.0f periods, so the waves may seem to stand or to run "
        "backward. %s.",
        len(steps),
        periods,
        f"Give --frames {frames}" if frames <= max_frames else "Draw single times with --time",
    )
