"""The cases that are timed against finite elements, and each solver's settings for them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import probe_error
from tdbem_mpi.arrays import Floats


class Comparison(NamedTuple):
    example: str
    settings: Sequence[Mapping[str, Any]]  # our ladder, as overrides of the example
    baseline: str  # the same case in fem_baseline.py
    cells: Sequence[int]  # its ladder, in cells per unit length
    error: Callable[[Floats, Mapping[str, Floats]], float]  # of times and probe histories
    targets: Mapping[float, float | None]  # error: the least ratio that we expect there, if any


def _square_error(times: Floats, probes: Mapping[str, Floats]) -> float:
    """Of the top side's displacement until t = 4, against the exact solution."""
    t = np.linspace(0, 4, 1601)
    exact = -0.1 * (2 - np.abs(t - 2))
    found = np.interp(t, times, probes["top"][:, 1])
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


SLIT = Comparison(
    example="slit-1",
    settings=[
        {"geometry.h": 0.4 / count, "geometry.grading": 2, "time.end": 1.5, "time.step": 1.5 / n}
        for count, n in ((4, 24), (8, 40), (12, 48), (12, 60), (16, 80), (24, 120))
    ],
    baseline="ex2_test1",
    cells=(160, 240, 320, 380),
    error=partial(probe_error, "slit-1"),
    targets={4e-3: 5},
)
DISK_RUNGS = ((24, 90), (32, 120), (48, 160), (64, 240), (80, 320), (104, 420), (128, 560))
DISK = Comparison(
    example="disk",
    settings=[{"geometry.elements": count, "time.step": 2 / n} for count, n in DISK_RUNGS],
    baseline="ex4",
    cells=(80, 120, 160, 240, 280, 320),
    error=partial(probe_error, "disk"),
    targets={2e-3: None, 6e-4: 1},
)
SQUARE = Comparison(
    example="square-1",
    settings=[{"geometry.h": 1 / count} for count in (10, 14, 20, 28, 40)],
    baseline="ex3_test1",
    cells=(20, 40, 60, 80, 100),
    error=_square_error,
    targets={5e-4: None},
)
# Each mesh runs with cp dt / h near 0.7, 0.55 and 0.45; the envelope picks the best.
BOULDER = Comparison(
    example="boulder",
    settings=[
        {"geometry.h": h, "time.step": 4 / round(steps_times_h / h)}
        for h in (0.115, 0.1, 0.085, 0.07, 0.06, 0.05)
        for steps_times_h in (6.6, 8.4, 10.3)
    ],
    baseline="boulder",
    cells=(14, 17, 20, 24, 28, 34, 40, 48),
    error=partial(probe_error, "boulder"),
    targets={1e-2: None, 3e-3: None},
)
COMPARISONS = {"slit": SLIT, "disk": DISK, "square": SQUARE, "boulder": BOULDER}
