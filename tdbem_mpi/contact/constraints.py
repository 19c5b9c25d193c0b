"""What the solvers do with the constraints of one step."""

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.gaps import Constraints
from tdbem_mpi.runtime.compiled import kernel

_HELD = 0.05**2  # a roller holds a point whose normal is within 3 degrees of the fixed direction


def constraint_rows(
    constraints: Constraints, chosen: Ints, width: int, nodes: int
) -> sp.csr_matrix:
    """The map from flat nodal vectors to the first `width` components at `chosen` constraints."""
    d, terms = constraints.motion.shape[1], constraints.terms[chosen]
    row, term = np.nonzero(np.arange(terms.max(initial=0)) < terms[:, None])
    owner = chosen[row]
    values, rows, columns = np.broadcast_arrays(
        constraints.factor[owner, term, None, None] * constraints.frame[owner, :width],
        width * row[:, None, None] + np.arange(width)[:, None],
        d * constraints.node[owner, term, None, None] + np.arange(d),
    )
    shape = width * chosen.size, d * nodes
    return sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), shape)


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
        for axis in range(d if start < np.inf else 0):
            old = new = 0.0
            for term in range(constraints.terms[i]):
                old += constraints.factor[i, term] * before[constraints.node[i, term], axis]
                new += constraints.factor[i, term] * increment[constraints.node[i, term], axis]
            start += constraints.frame[i, 0, axis] * old
            for a in range(d):
                y[i, a] += constraints.frame[i, a, axis] * new
        gap[i] = start + y[i, 0]
        y[i, 0] = gap[i] + start if mean else gap[i]
        least = min(least, y[i, 0])
    return least


@kernel
def nodal_forces(constraints: Constraints, traction: Floats, nodes: int) -> Floats:
    """The forces (nodes, d) of tractions (constraints, d) in the frames."""
    d = traction.shape[1]
    forces = np.zeros((nodes, d))
    for i in range(len(traction)):
        for axis in range(d):
            force = 0.0
            for a in range(d):
                force += constraints.weight[i] * traction[i, a] * constraints.frame[i, a, axis]
            if force:
                for term in range(constraints.terms[i]):
                    forces[constraints.node[i, term], axis] += constraints.factor[i, term] * force
    return forces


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
            for term in range(constraints.terms[i]):
                for axis in range(free.shape[1]):
                    share = constraints.factor[i, term] ** 2 * free[constraints.node[i, term], axis]
                    along, total = along + share * constraints.frame[i, 0, axis] ** 2, total + share
            if along > _HELD * max(total, 1e-6):
                out[i], least = True, min(least, y[i, 0])
    return least


@kernel
def carry_over(constraints: Constraints, lenient: Ints, before: Floats, traction: Floats) -> None:
    """Start some constraints from their last `traction`, under which they have yielded.

    One that lies deeper than this explains starts where it is. As pairs change, a gap can jump,
    and to push it open again would add energy. Only what it may have sunk by sliding is undone.
    """
    for i in lenient:
        for a in range(1, before.shape[1]):
            constraints.motion[i, a] += constraints.softness[i] * traction[i, a]
        gap = constraints.offset[i] + constraints.softness[i] * traction[i, 0]
        for term in range(constraints.terms[i]):
            for axis in range(before.shape[1]):
                moved = constraints.factor[i, term] * before[constraints.node[i, term], axis]
                gap += constraints.frame[i, 0, axis] * moved
        if gap < 0:
            constraints.offset[i] -= gap
            constraints.motion[i, 0] += min(-gap, constraints.climb[i])
