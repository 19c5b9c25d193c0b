"""The mean of a load over each time step."""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.fields import Recorded, program_of, unchecked
from tdbem_mpi.case.intervals import Interval, enclose
from tdbem_mpi.case.problem import Field, history_of
from tdbem_mpi.operators import adaptive
from tdbem_mpi.operators.adaptive import LOBATTO, LOBATTO_WEIGHTS, Accuracy, Samples

_WHOLE_AND_HALVES = np.r_[LOBATTO, LOBATTO / 2, 0.5 + LOBATTO / 2]
_HISTORY = Accuracy(1e-9, 256, 1e-6)  # the floor spares the far flanks of a pulse
_MOST_PIECES = 32  # of one step, at one depth


def history_means(field: Field, time: Floats) -> Floats:
    """The means of a field of time alone over the steps between the `time`s, (steps,)."""
    program, step = program_of(field), time[1] - time[0]
    if program is not None and len(program) == 1 and isinstance(program[0], float):
        return np.full(time.size - 1, program[0])
    match program:
        case ("t", (Recorded() as record, 1)):
            return record.means(time)
        case ("t", (Recorded() as record, 1), float() as scale, (np.multiply, 2)):
            return scale * record.means(time)

    def sample(steps: Ints, places: Floats, depth: int) -> Samples:
        t = time[steps, None] + step * places[..., 0]
        values = history_of(unchecked(field) if depth else field, t)
        if program is None:
            return Samples(values[..., None])
        bounds = enclose(program, {"t": Interval(t[:, 0], t[:, -1])})
        return Samples(values[..., None], adaptive.unseen(bounds, values, values))

    return adaptive.integrate(sample, np.arange(time.size - 1), _HISTORY)[:, 0]


def step_means(
    function: Callable[[Floats], Floats],
    starts: Floats,
    step: float,
    depths: int,
    needed: Bools | None = None,
) -> Floats:
    """Means over [start, start + step], by bisection wherever the function jumps or kinks.

    `function` maps times (count, 1) to values that broadcast to (count, points). Only the
    means that `needed` (steps, points) marks have to be accurate.
    """
    owner: Ints = np.arange(starts.size)
    width = step
    means = scale = np.zeros(0)
    for depth in range(depths):
        times = (starts[:, None] + width * _WHOLE_AND_HALVES).reshape(-1, 1)
        values = np.atleast_2d(function(times))
        if values.shape[0] == 1:  # constant in time
            return values
        values = values.reshape(starts.size, 3, 4, -1)
        rules = LOBATTO_WEIGHTS @ values
        fine = (rules[:, 1] + rules[:, 2]) / 2
        if depth == 0:
            means, scale = np.zeros(fine.shape), np.abs(values).max(axis=(1, 2, 3))
        error = np.abs(fine - rules[:, 0]) * (True if needed is None else needed[owner])
        rough = error.max(axis=1) * width > 1e-8 * step * scale[owner]
        rough &= (np.bincount(owner)[owner] <= _MOST_PIECES) & (depth < depths - 1)
        np.add.at(means, owner[~rough], fine[~rough] * (width / step))
        if not rough.any():
            break
        width /= 2
        starts, owner = np.r_[starts[rough], starts[rough] + width], np.tile(owner[rough], 2)
    return means
