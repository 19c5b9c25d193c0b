"""The mean of a load over each time step."""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Floats, Ints

# Lobatto's rule, with its ends drawn in: it sees any jump inside a step, and none between steps.
POINTS = 0.5 + 0.5 * np.array([-1 + 1e-9, -(0.2**0.5), 0.2**0.5, 1 - 1e-9])
WEIGHTS = np.array([1, 5, 5, 1]) / 12
_WHOLE_AND_HALVES = np.r_[POINTS, POINTS / 2, 0.5 + POINTS / 2]
_MOST_PIECES = 32  # of one step, at one depth


def step_means(
    function: Callable[[Floats], Floats], starts: Floats, step: float, depths: int
) -> Floats:
    """Means over [start, start + step], by bisection wherever the function jumps or kinks.

    `function` maps times (count, 1) to values that broadcast to (count, points).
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
        rules = WEIGHTS @ values
        fine = (rules[:, 1] + rules[:, 2]) / 2
        if depth == 0:
            means, scale = np.zeros(fine.shape), np.abs(values).max(axis=(1, 2, 3))
        rough = np.abs(fine - rules[:, 0]).max(axis=1) * width > 1e-8 * step * scale[owner]
        rough &= (np.bincount(owner)[owner] <= _MOST_PIECES) & (depth < depths - 1)
        np.add.at(means, owner[~rough], fine[~rough] * (width / step))
        if not rough.any():
            break
        width /= 2
        starts, owner = np.r_[starts[rough], starts[rough] + width], np.tile(owner[rough], 2)
    return means
