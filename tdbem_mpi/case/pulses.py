"""Whether a wave's pulse reaches the boundary, and whether the mesh and the step can follow it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdbem_mpi.case.fields import program_of
from tdbem_mpi.case.intervals import Interval, enclose
from tdbem_mpi.case.problem import Body, Field, Wave, history_of

_LOSS = 0.05  # of the peak, in a running mean. A sine loses that in one over a sixth of its period
_STEPS = 1.7  # the scheme blurs a pulse about as a running mean over this many steps does
_SAMPLES = 16  # in the width of a running mean
_NARROWER = 0.7 ** np.arange(40)


class Peak(NamedTuple):
    size: float
    time: float


def find_peak(pulse: Field, end: float) -> Peak:
    """From 0 to the `end`. The samples close in where a formula or a series may hide more."""
    time, best, program = np.linspace(0, end, 4097), Peak(0.0, 0.0), program_of(pulse)
    for _ in range(4):
        middles = (time[:-1] + time[1:]) / 2
        sizes = np.abs(history_of(pulse, middles))
        best = max(best, Peak(float(sizes.max()), float(middles[sizes.argmax()])))
        if program is None:
            break
        low, high = enclose(program, {"t": Interval(time[:-1], time[1:])})
        bounds = np.maximum(-low, high)
        bounds = np.where(np.isfinite(bounds), bounds, sizes)
        if bounds.max() <= 1.01 * best.size:
            break
        time = np.linspace(time[bounds.argmax()], time[bounds.argmax() + 1], 257)
    return best


def _survives(pulse: Field, peak: Peak, width: float, end: float) -> bool:
    """Whether a running mean of this `width` keeps the peak. Behind a jump it does."""
    time = peak.time + (np.arange(-2 * _SAMPLES, 2 * _SAMPLES) + 0.5) * width / _SAMPLES
    values = history_of(pulse, np.minimum(time[time > 0], end))
    means = np.convolve(values, np.ones(_SAMPLES) / _SAMPLES)
    return bool(np.abs(means).max() >= (1 - _LOSS) * peak.size)


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.2g}"


def pulse_notices(wave: Wave, body: Body, step: float, end: float) -> Iterator[str]:
    seen = end - float(wave.delay(body.mesh.points).min())  # of the pulse, by the boundary
    if seen <= 0 or not (peak := find_peak(wave.stress, seen)).size:
        yield (
            f"{wave.key}: nothing of it reaches the boundary before time.end = {end:g}. Check its"
            " origin and its stress, or lengthen the run."
        )
        return
    cs, h = body.material.cs, float(body.mesh.sizes.max())  # scattered S waves are the shortest
    widths = np.sort(np.outer(_NARROWER, [_STEPS * step, h / cs]), axis=None)[::-1]
    width = next((w for w in widths if _survives(wave.stress, peak, w, seen)), widths[-1])
    remedies = {}
    if h / cs > width:
        remedies["the mesh"] = f"the elements' size to {_rounded_down(width * cs)}"
    if _STEPS * step > width:
        remedies["the step"] = f"time.step to {_rounded_down(width / _STEPS)}"
    if remedies:
        yield (
            f"{wave.key}.stress: its peak at t = {peak.time:.3g} is too brief for"
            f" {' and '.join(remedies)}, so stresses may be far off. Lower"
            f" {' and '.join(remedies.values())}, or smooth the pulse."
        )
