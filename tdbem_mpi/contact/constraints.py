"""The contact conditions of one step, as linear maps of the nodes' displacements.

A constraint sees the sum of factor * u[node] over its terms, in its own frame: first along the
normal, the way in which the obstacle pushes, and then along the tangents.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.runtime.compiled import kernel

_HELD = 0.05**2  # a roller holds a point whose normal is within 3 degrees of the fixed direction


class Constraints(NamedTuple):
    """The obstacles rewrite these arrays in every step. Nodes count among those that may touch."""

    frame: Floats  # (constraints, d, d)
    offset: Floats  # the gap at the start of the step, less the displacement's part of it
    motion: Floats  # (constraints, d): the obstacle's own during the step, in the frame
    weight: Floats  # the length or area of boundary that it stands for
    terms: Ints  # (constraints, 2): the first one, and the end, in the next two arrays
    node: Ints
    factor: Floats


@kernel
def measure(
    constraints: Constraints, before: Floats, increment: Floats, mean: bool, y: Floats, gap: Floats
) -> float:
    """Put into `y` (constraints, d) the constrained gap and the slip, and into `gap` the gap at
    the end of the step. A step's `mean` gap counts twice. Return the least constrained gap.
    """
    d, least = before.shape[1], np.inf
    for i in range(len(y)):
        start = constraints.offset[i]
        for a in range(d):
            y[i, a] = -constraints.motion[i, a]
        for axis in range(d):
            old = new = 0.0
            for term in range(constraints.terms[i, 0], constraints.terms[i, 1]):
                old += constraints.factor[term] * before[constraints.node[term], axis]
                new += constraints.factor[term] * increment[constraints.node[term], axis]
            start += constraints.frame[i, 0, axis] * old
            for a in range(d):
                y[i, a] += constraints.frame[i, a, axis] * new
        gap[i] = start + y[i, 0]
        y[i, 0] = gap[i] + start if mean else gap[i]
        least = min(least, y[i, 0])
    return least


@kernel
def nodal_forces(constraints: Constraints, traction: Floats, nodes: int) -> tuple[Floats, Floats]:
    """The forces (nodes, d) of tractions (constraints, d) in the frames, and their own sum."""
    d = traction.shape[1]
    forces, total = np.zeros((nodes, d)), np.zeros(d)
    for i in range(len(traction)):
        for axis in range(d):
            force = 0.0
            for a in range(d):
                force += constraints.weight[i] * traction[i, a] * constraints.frame[i, a, axis]
            if force:
                total[axis] += force
                for term in range(constraints.terms[i, 0], constraints.terms[i, 1]):
                    forces[constraints.node[term], axis] += constraints.factor[term] * force
    return forces, total


@kernel
def below(constraints: Constraints, y: Floats, level: float, free: Bools, out: Bools) -> float:
    """Mark in `out` the constraints with a gap y[:, 0] below `level` that a pressure can move.

    `free` (nodes, d) is False where a support holds a node. Return the least of the marked gaps
    that were not marked before, or infinity.
    """
    least = np.inf
    for i in range(len(y)):
        if y[i, 0] < level and not out[i]:
            along = total = 0.0
            for term in range(constraints.terms[i, 0], constraints.terms[i, 1]):
                for axis in range(free.shape[1]):
                    share = constraints.factor[term] ** 2 * free[constraints.node[term], axis]
                    along, total = along + share * constraints.frame[i, 0, axis] ** 2, total + share
            if along > _HELD * max(total, 1e-6):
                out[i], least = True, min(least, y[i, 0])
    return least
