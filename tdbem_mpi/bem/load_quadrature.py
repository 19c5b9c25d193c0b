"""Many means over a simplex at once, each split where it is rough or may hide a peak.

The mean of a load over each time step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.model.case import Field, history_of
from tdbem_mpi.model.fields import Recorded, program_of, unchecked
from tdbem_mpi.model.intervals import Interval, enclose

# Lobatto's rule, with its ends drawn in: it sees any jump inside a piece, and none between pieces.
LOBATTO = 0.5 + 0.5 * np.array([-1 + 1e-9, -(0.2**0.5), 0.2**0.5, 1 - 1e-9])
LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12
GAUSS = 0.5 + 0.5 * 0.6**0.5 * np.array([-1, 0, 1])
GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
_HIDDEN = 1e-5  # of a family's integral: what may stay unseen in one piece


class Rule(NamedTuple):
    """Two quadratures on the unit simplex of k dimensions, and its split into smaller ones."""

    places: Floats  # (places, k): of a rule that reaches the corners, and of an inner one
    disagreement: Floats  # the first one's weights, and the negative ones of the inner
    weights: Floats  # the best that both give together
    corners: list[int]  # the outermost places
    origins: Floats  # (parts, k)
    widths: Floats  # (parts,): negative for a part that is turned about
    depths: int  # how often a piece may be split

    @property
    def inner(self) -> Ints:
        return np.flatnonzero(self.disagreement < 0)


_DISAGREEMENT = np.r_[LOBATTO_WEIGHTS[:-1], -GAUSS_WEIGHTS, LOBATTO_WEIGHTS[-1]]
SEGMENT = Rule(
    np.r_[LOBATTO[:-1], GAUSS, LOBATTO[-1]][:, None],
    _DISAGREEMENT,
    np.where(_DISAGREEMENT > 0, 3 / 7, -4 / 7) * _DISAGREEMENT,  # their errors cancel
    [0, -1],
    np.arange(4)[:, None] / 4,
    np.full(4, 1 / 4),
    17,
)


class Samples(NamedTuple):
    values: Floats  # (pieces, places, components)
    unseen: Floats | float = 0.0  # (pieces,): by how much the function may exceed them


class Accuracy(NamedTuple):
    tolerance: float  # of one piece, relative to the integral of the size over its family
    most_pieces: int  # of one integral, at one depth
    floor: float = 0.0  # a family counts as at least this part of the largest


def unseen(bounds: Interval, low: Floats, high: Floats) -> Floats:
    """How far `bounds` reach beyond the samples' own bounds (..., places), where that is more
    than the samples vary. Interval arithmetic exaggerates by about that variation.
    """
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(bounds.high - high.max(axis=-1), low.min(axis=-1) - bounds.low)
        varies = np.fmax(np.ptp(low, axis=-1), np.ptp(high, axis=-1))
        return np.where(beyond > varies, beyond, 0.0)


def integrate(
    sample: Callable[[Ints, Floats, int], Samples],
    families: Ints,
    accuracy: Accuracy,
    rule: Rule = SEGMENT,
) -> Floats:
    """The integrals (count, components). Those of one family share the scale of their errors.

    `sample` takes the integral of each piece, its places (pieces, places, k), and the depth.
    """
    count = families.size
    k = rule.places.shape[1]
    owners = np.arange(count)
    starts = np.zeros((count, 1, k))
    widths = np.ones((count, 1, 1))
    totals = np.zeros(0)
    finished_size = np.zeros(families.max() + 1)
    for depth in range(rule.depths):
        values, hidden = sample(owners, starts + widths * rule.places, depth)
        measure = abs(widths.flat[0]) ** k
        if depth == 0:
            totals = np.zeros((count, values.shape[2]))
        family = families[owners]
        parts = measure * (rule.weights @ values)
        sizes = measure * (np.abs(values).sum(axis=2) @ rule.weights)
        scale = finished_size + np.bincount(family, sizes, finished_size.size)
        scale = np.maximum(scale[family], accuracy.floor * scale.max())
        errors = measure * np.abs(rule.disagreement @ values).max(axis=1)
        rough = errors > accuracy.tolerance * scale
        rough |= measure * hidden > _HIDDEN * scale
        rough &= np.bincount(owners, rough)[owners] * rule.widths.size <= accuracy.most_pieces
        if depth == rule.depths - 1:  # what is still rough may be singular at its ends
            parts[rough] = measure * (np.maximum(-rule.disagreement, 0) @ values[rough])
            rough[:] = False
        np.add.at(totals, owners[~rough], parts[~rough])
        finished_size += np.bincount(family, sizes * ~rough, finished_size.size)
        if not rough.any():
            break
        starts = (starts[rough] + widths[rough] * rule.origins).reshape(-1, 1, k)
        widths = (widths[rough] * rule.widths).reshape(-1, 1, 1)
        owners = owners[rough].repeat(rule.widths.size)
    return totals


_WHOLE_AND_HALVES = np.r_[LOBATTO, LOBATTO / 2, 0.5 + LOBATTO / 2]
_HISTORY = Accuracy(1e-9, 256, 1e-6)  # the floor spares the far flanks of a pulse
_MOST_PIECES = 32  # of one step, at one depth


def history_means(field: Field, time: Floats) -> Floats:
    """The means of a field of time alone over the steps between the `time`s, (steps,)."""
    program = program_of(field)
    step = time[1] - time[0]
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
        return Samples(values[..., None], unseen(bounds, values, values))

    return integrate(sample, np.arange(time.size - 1), _HISTORY)[:, 0]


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
            means = np.zeros(fine.shape)
            scale = np.abs(values).max(axis=(1, 2, 3))
        error = np.abs(fine - rules[:, 0]) * (True if needed is None else needed[owner])
        rough = error.max(axis=1) * width > 1e-8 * step * scale[owner]
        rough &= (np.bincount(owner)[owner] <= _MOST_PIECES) & (depth < depths - 1)
        np.add.at(means, owner[~rough], fine[~rough] * (width / step))
        if not rough.any():
            break
        width /= 2
        starts = np.r_[starts[rough], starts[rough] + width]
        owner = np.tile(owner[rough], 2)
    return means
