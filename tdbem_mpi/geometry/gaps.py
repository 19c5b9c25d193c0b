"""Gaps to an obstacle or to another body, as linear maps of the nodes' displacements."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import inner

ROOM = {2: 24, 3: 128}  # by dimension: for the terms of one constraint, and for its credits


class Constraints(NamedTuple):
    """Each sees the sum of factor * u[node] over its terms, in its own frame: first along the
    normal, the way in which it is pushed, and then along the tangents.

    The obstacles rewrite these arrays in every step. Nodes count among those that may touch.
    """

    frame: Floats  # (constraints, d, d)
    offset: Floats  # the gap at the step's start, less the displacement's part; inf if unused
    motion: Floats  # (constraints, d): the obstacle's own during the step, in the frame
    weight: Floats  # the length or area of boundary that it stands for
    softness: Floats  # how far it yields under a unit traction, along the normal or a tangent
    climb: Floats  # how far sliding may have let it sink in the last step
    terms: Ints  # (constraints,): how many
    node: Ints  # (constraints, room)
    factor: Floats
    credits: Ints  # (constraints,): how many contact points share its force in the result
    point: Ints  # (constraints, room)
    share: Floats


def unused_constraints(weight: Floats, softness: Floats, d: int, mortar: bool) -> Constraints:
    """Without `mortar`, each stays within one element."""
    count, room = weight.size, ROOM[d] if mortar else d
    return Constraints(
        np.tile(np.eye(d), (count, 1, 1)),
        np.full(count, np.inf),
        np.zeros((count, d)),
        weight,
        softness,
        np.zeros(count),
        np.zeros(count, np.int64),
        np.zeros((count, room), np.int64),
        np.zeros((count, room)),
        np.zeros(count, np.int64),
        np.zeros((count, room), np.int64),
        np.zeros((count, room)),
    )


@inner
def clear(out: Constraints, i: int) -> None:
    out.offset[i], out.terms[i], out.credits[i] = np.inf, 0, 0
    for a in range(out.motion.shape[1]):
        out.motion[i, a] = 0.0


@inner
def _add(counts: Ints, keys: Ints, values: Floats, i: int, key: int, value: float) -> None:
    for k in range(counts[i]):
        if keys[i, k] == key:
            values[i, k] += value
            return
    keys[i, counts[i]], values[i, counts[i]] = key, value
    counts[i] += 1


@inner
def add_term(out: Constraints, i: int, node: int, factor: float) -> None:
    _add(out.terms, out.node, out.factor, i, node, factor)


@inner
def add_credit(out: Constraints, i: int, point: int, share: float) -> None:
    """A `point` of -1 is not recorded."""
    if point >= 0 and share > 0:
        _add(out.credits, out.point, out.share, i, point, share)
