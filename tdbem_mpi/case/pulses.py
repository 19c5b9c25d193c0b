"""Whether a wave's pulse reaches the boundary, and whether the mesh and the step can follow it."""

import math
from collections.abc import Iterator

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.fields import program_of
from tdbem_mpi.case.intervals import Interval, enclose
from tdbem_mpi.case.problem import Body, Field, Wave, history_of

_LOSS = 0.05  # of the peak, in a running mean. A sine loses that in one over a sixth of its period
_SAMPLES = 16  # in the width of a running mean
_HALVINGS = 12


def _middles(time: Floats) -> Floats:
    return np.asarray((time[:-1] + time[1:]) / 2)


def peaks(pulse: Field, time: Floats) -> Floats:
    """The greatest size from each `time` to the next, or a little more. A callable is sampled."""
    sampled, program = np.abs(history_of(pulse, _middles(time))), program_of(pulse)
    if program is None:
        return np.asarray(sampled)
    low, high = enclose(program, {"t": Interval(time[:-1], time[1:])})
    bounds = np.maximum(-low, high)
    return np.where(np.isfinite(bounds), bounds, sampled)


def _peak(pulse: Field, end: float) -> tuple[float, float]:
    """The time and the size of the peak, by closing in on the intervals that may hold it."""
    time, best = np.linspace(0, end, 4097), (0.0, 0.0)
    for _ in range(4):
        bounds, sizes = peaks(pulse, time), np.abs(history_of(pulse, _middles(time)))
        best = max(best, (sizes.max(), _middles(time)[sizes.argmax()]))
        if bounds.max() <= 1.01 * best[0]:
            break
        time = np.linspace(*time[bounds.argmax() :][:2], 257)
    return float(best[1]), float(best[0])


def _survives(pulse: Field, width: float, peak: tuple[float, float]) -> bool:
    """Whether a running mean of this `width` keeps the peak. Behind a jump it does."""
    at, size = peak
    reach = np.arange(-2 * _SAMPLES, 2 * _SAMPLES) + 0.5
    time = at + reach * width / _SAMPLES
    means = np.convolve(history_of(pulse, time[time > 0]), np.ones(_SAMPLES) / _SAMPLES)
    return bool(np.abs(means).max() >= (1 - _LOSS) * size)


def _rounded_down(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.2g}"


def pulse_notices(wave: Wave, body: Body, step: float, end: float) -> Iterator[str]:
    seen = end - float(wave.delay(body.mesh.true_points).min())  # of the pulse, by the boundary
    peak = _peak(wave.stress, seen) if seen > 0 else (0.0, 0.0)
    if not peak[1]:
        yield (
            f"{wave.key}: nothing of it reaches the boundary before time.end = {end:g}. Check its"
            " origin and its stress, or lengthen the run."
        )
        return
    # The scattered S waves are the shortest.
    cs, h = body.material.cs, float(body.mesh.sizes.max())
    width = max(step, h / cs)
    if _survives(wave.stress, width, peak):
        return
    for _ in range(3 * _HALVINGS):
        width /= 2 ** (1 / 3)
        if _survives(wave.stress, width, peak):
            break
    faults = [("the mesh", f"h to {_rounded_down(width * cs)}")] * (h / cs > width)
    faults += [("the step", f"time.step to {_rounded_down(width)}")] * (step > width)
    yield (
        f"{wave.key}.stress: its peak at t = {peak[0]:.3g} is too brief for"
        f" {' and '.join(fault for fault, _ in faults)}, so stresses may be far off. Lower"
        f" {' and '.join(remedy for _, remedy in faults)}, or smooth the pulse."
    )
