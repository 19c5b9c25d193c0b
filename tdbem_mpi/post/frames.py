"""The choice of times for a picture, an animation or an export."""

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.errors import CaseError
from tdbem_mpi.results.result import Result

FRAMES = 61  # the default wherever each time costs a field or a picture


def spread_steps(result: Result, frames: int | None) -> Ints:
    """At most `frames` steps from the first to the last, as evenly as can be. None means all."""
    count = len(result.time)
    if frames is None or frames >= count:
        return np.arange(count)
    if frames < 2:
        raise CaseError(f"--frames {frames}: ask for 2 or more.")
    return np.rint(np.linspace(0, count - 1, frames)).astype(np.int64)


def nearest_step(result: Result, time: float) -> int:
    times = result.time
    slack = (times[1] - times[0]) / 2 if len(times) > 1 else 0.0
    if not times[0] - slack <= time <= times[-1] + slack:
        raise CaseError(f"--time {time:g}: choose a time from {times[0]:g} to {times[-1]:g}.")
    return int(abs(times - time).argmin())
