"""Many integrals over [0, 1] at once, each split where it is rough or may hide a peak."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.intervals import Interval

# Lobatto's rule, with its ends drawn in: it sees any jump inside a piece, and none between pieces.
LOBATTO = 0.5 + 0.5 * np.array([-1 + 1e-9, -(0.2**0.5), 0.2**0.5, 1 - 1e-9])
LOBATTO_WEIGHTS = np.array([1, 5, 5, 1]) / 12
GAUSS = 0.5 + 0.5 * 0.6**0.5 * np.array([-1, 0, 1])
GAUSS_WEIGHTS = np.array([5, 8, 5]) / 18
PLACES = np.r_[LOBATTO[:-1], GAUSS, LOBATTO[-1]]  # the first and the last are the outermost
DISAGREEMENT = np.r_[LOBATTO_WEIGHTS[:-1], -GAUSS_WEIGHTS, LOBATTO_WEIGHTS[-1]]
_WEIGHTS = np.where(DISAGREEMENT > 0, 3 / 7, -4 / 7) * DISAGREEMENT  # their errors cancel
_PARTS = 4  # into which a piece is split
_DEPTHS = 17
_HIDDEN = 1e-5  # of a family's integral: what may stay unseen in one piece


class Samples(NamedTuple):
    values: Floats  # (pieces, places, components)
    unseen: Floats | float = 0.0  # (pieces,): by how much the function may exceed them


class Accuracy(NamedTuple):
    tolerance: float  # of one piece, relative to the integral of the size over its family
    most_pieces: int  # of one integral, at one depth


def unseen(bounds: Interval, low: Floats, high: Floats) -> Floats:
    """How far `bounds` reach beyond the samples' own bounds (..., places), where that is more
    than the samples vary. Interval arithmetic exaggerates by about that variation.
    """
    with np.errstate(invalid="ignore"):
        beyond = np.fmax(bounds.high - high.max(axis=-1), low.min(axis=-1) - bounds.low)
        varies = np.fmax(np.ptp(low, axis=-1), np.ptp(high, axis=-1))
        return np.where(beyond > varies, beyond, 0.0)


def integrate(
    sample: Callable[[Ints, Floats, int], Samples], families: Ints, accuracy: Accuracy
) -> Floats:
    """The integrals (count, components). Those of one family share the scale of their errors.

    `sample` takes the integral of each piece, its places (pieces, 7), and the depth.
    """
    count = families.size
    owners, starts, width = np.arange(count), np.zeros(count), 1.0
    totals, finished_size = np.zeros(0), np.zeros(families.max() + 1)
    for depth in range(_DEPTHS):
        values, hidden = sample(owners, starts[:, None] + width * PLACES, depth)
        if depth == 0:
            totals = np.zeros((count, values.shape[2]))
        family, parts = families[owners], width * (_WEIGHTS @ values)
        sizes = width * (np.abs(values).sum(axis=2) @ _WEIGHTS)
        scale = (finished_size + np.bincount(family, sizes, finished_size.size))[family]
        rough = width * np.abs(DISAGREEMENT @ values).max(axis=1) > accuracy.tolerance * scale
        rough |= width * hidden > _HIDDEN * scale
        rough &= np.bincount(owners, rough)[owners] * _PARTS <= accuracy.most_pieces
        if depth == _DEPTHS - 1:  # what is still rough may be singular at its ends
            parts[rough] = width * (np.maximum(-DISAGREEMENT, 0) @ values[rough])
            rough[:] = False
        np.add.at(totals, owners[~rough], parts[~rough])
        finished_size += np.bincount(family, sizes * ~rough, finished_size.size)
        if not rough.any():
            break
        width /= _PARTS
        starts = (starts[rough, None] + width * np.arange(_PARTS)).ravel()
        owners = owners[rough].repeat(_PARTS)
    return totals
