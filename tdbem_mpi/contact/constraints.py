"""Gaps to an obstacle or to another body, as linear maps of the nodes' displacements.

What the solvers do with the constraints of one step.

The compliance C^T S(0)^-1 C of some constraints: their motion under each other's tractions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.runtime.compiled import inner, kernel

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
    local_compliance: (
        Floats  # how far it yields under a unit traction, along the normal or a tangent
    )
    sliding_penetration: Floats  # how far sliding may have let it sink in the last step
    terms: Ints  # (constraints,): how many
    node: Ints  # (constraints, room)
    factor: Floats
    point_count: Ints  # (constraints,): how many contact points share its force in the result
    point: Ints  # (constraints, room)
    fraction: Floats


def unused_constraints(
    weight: Floats, local_compliance: Floats, d: int, mortar: bool
) -> Constraints:
    """Without `mortar`, each stays within one element."""
    count = weight.size
    room = ROOM[d] if mortar else d
    return Constraints(
        np.tile(np.eye(d), (count, 1, 1)),
        np.full(count, np.inf),
        np.zeros((count, d)),
        weight,
        local_compliance,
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
    out.offset[i] = np.inf
    out.terms[i] = 0
    out.point_count[i] = 0
    for a in range(out.motion.shape[1]):
        out.motion[i, a] = 0.0


@inner
def _add(counts: Ints, keys: Ints, values: Floats, i: int, key: int, value: float) -> None:
    for k in range(counts[i]):
        if keys[i, k] == key:
            values[i, k] += value
            return
    keys[i, counts[i]] = key
    values[i, counts[i]] = value
    counts[i] += 1


@inner
def add_term(out: Constraints, i: int, node: int, factor: float) -> None:
    _add(out.terms, out.node, out.factor, i, node, factor)


@inner
def add_contact_point(out: Constraints, i: int, point: int, share: float) -> None:
    """A `point` of -1 is not recorded."""
    if point >= 0 and share > 0:
        _add(out.point_count, out.point, out.fraction, i, point, share)


_HELD = 0.05**2  # a roller holds a point whose normal is within 3 degrees of the fixed direction


def constraint_rows(
    constraints: Constraints, chosen: Ints, width: int, nodes: int
) -> sp.csr_matrix:
    """The map from flat nodal vectors to the first `width` components at `chosen` constraints."""
    d = constraints.motion.shape[1]
    terms = constraints.terms[chosen]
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
def evaluate_gaps(
    constraints: Constraints, before: Floats, increment: Floats, mean: bool, y: Floats, gap: Floats
) -> float:
    """Put into `y` (constraints, d) the constrained gap and the slip, and into `gap` the gap at
    the end of the step. A step's `mean` gap counts twice. Return the least constrained gap.
    """
    d = before.shape[1]
    least = np.inf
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
def add_candidates(
    constraints: Constraints, y: Floats, level: float, free: Bools, out: Bools
) -> float:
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
                    along = along + share * constraints.frame[i, 0, axis] ** 2
                    total = total + share
            if along > _HELD * max(total, 1e-6):
                out[i] = True
                least = min(least, y[i, 0])
    return least


@kernel
def carry_over(constraints: Constraints, lenient: Ints, before: Floats, traction: Floats) -> None:
    """Start some constraints from their last `traction`, under which they have yielded.

    One that lies deeper than this explains starts where it is. As pairs change, a gap can jump,
    and to push it open again would add energy. Only what it may have sunk by sliding is undone.
    """
    for i in lenient:
        for a in range(1, before.shape[1]):
            constraints.motion[i, a] += constraints.local_compliance[i] * traction[i, a]
        gap = constraints.offset[i] + constraints.local_compliance[i] * traction[i, 0]
        for term in range(constraints.terms[i]):
            for axis in range(before.shape[1]):
                moved = constraints.factor[i, term] * before[constraints.node[i, term], axis]
                gap += constraints.frame[i, 0, axis] * moved
        if gap < 0:
            constraints.offset[i] -= gap
            constraints.motion[i, 0] += min(-gap, constraints.sliding_penetration[i])


_NEGLIGIBLE = 1e-15  # the response to a force decays exponentially along the boundary


class Csr(NamedTuple):
    """A square sparse matrix, by rows."""

    starts: Ints
    columns: Ints
    values: Floats


class _Responses(NamedTuple):
    """The increments under unit forces on a node, at the nodes that they reach."""

    spans: Ints  # (nodes, 2), in the next two arrays; -1 until they are known
    node: Ints
    block: Floats  # (entries, d, d): increment by force


@kernel
def _unknown_nodes(constraints: Constraints, chosen: Ints, spans: Ints) -> Bools:
    wanted = np.zeros(len(spans), np.bool_)
    for i in chosen:
        for node in constraints.node[i, : constraints.terms[i]]:
            wanted[node] = spans[node, 0] < 0
    return wanted


@kernel
def _dense(constraints: Constraints, chosen: Ints, width: int, known: _Responses) -> Floats:
    d = known.block.shape[1]
    out = np.zeros((width * chosen.size, width * chosen.size))
    moved = np.zeros((len(known.spans), d, width))
    reached = np.full(len(known.spans), -1)
    for column, j in enumerate(chosen):
        for term in range(constraints.terms[j]):
            loaded = constraints.node[j, term]
            factor = constraints.factor[j, term] * constraints.weight[j]
            for entry in range(known.spans[loaded, 0], known.spans[loaded, 1]):
                node = known.node[entry]
                for axis in range(d):
                    for b in range(width):
                        total = moved[node, axis, b] if reached[node] == column else 0.0
                        for other in range(d):
                            force = factor * constraints.frame[j, b, other]
                            total += known.block[entry, axis, other] * force
                        moved[node, axis, b] = total
                reached[node] = column
        for b in range(width * column, width * column + width):
            out[b, b] += constraints.local_compliance[j]
        for row, i in enumerate(chosen):
            for term in range(constraints.terms[i]):
                node = constraints.node[i, term]
                for a in range(width if reached[node] == column else 0):
                    for axis in range(d):
                        seen = constraints.factor[i, term] * constraints.frame[i, a, axis]
                        for b in range(width):
                            out[width * row + a, width * column + b] += seen * moved[node, axis, b]
    return out


@kernel
def as_csr(matrix: Floats) -> Csr:
    starts = np.zeros(len(matrix) + 1, np.int64)
    for i in range(len(matrix)):
        starts[i + 1] = starts[i]
        for value in matrix[i]:
            starts[i + 1] += value != 0
    columns = np.empty(starts[-1], np.int64)
    values = np.empty(starts[-1])
    at = 0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            if matrix[i, j] != 0:
                columns[at] = j
                values[at] = matrix[i, j]
                at += 1
    return Csr(starts, columns, values)


class Compliance:
    """Solves for the response to a node's forces when a constraint first needs that node."""

    def __init__(self, response: Callable[[Floats], Floats], free: Bools) -> None:
        """`response` maps forces (nodes, d) to increments; `free` is where they can act."""
        self._response = response
        self._free = free
        nodes, d = free.shape
        self._known = _Responses(
            np.full((nodes, 2), -1), np.zeros(0, np.int64), np.zeros((0, d, d))
        )

    def _learn(self, nodes: Ints) -> None:
        spans = self._known.spans
        reached = [self._known.node]
        blocks = [self._known.block]
        end = reached[0].size
        for node in nodes:
            block = np.zeros((*self._free.shape, self._free.shape[1]))
            for axis in np.flatnonzero(self._free[node]):
                forces = np.zeros(self._free.shape)
                forces[node, axis] = 1
                block[..., axis] = self._response(forces)
            sizes = np.abs(block).max(axis=(1, 2))
            reached.append(np.flatnonzero(sizes > _NEGLIGIBLE * sizes[node]))
            blocks.append(block[reached[-1]])
            spans[node] = end, end + reached[-1].size
            end += reached[-1].size
        self._known = _Responses(spans, np.concatenate(reached), np.concatenate(blocks))

    def of(self, constraints: Constraints, chosen: Ints, width: int) -> Csr:
        """Collective. The matrix has `width` rows for each of the `chosen` constraints."""
        missing = np.flatnonzero(_unknown_nodes(constraints, chosen, self._known.spans))
        if missing.size:
            self._learn(missing)
        return as_csr(_dense(constraints, chosen, width, self._known))
