"""The contact constraints of one step: gaps and slips as linear maps of nodal displacements.

Constraint i has a local frame R_i, whose rows are the normal and the tangents, and sees the
relative displacement sum_k factor[i, k] u[node[i, k]]. With C for the map from u to the components
of that in the frame, and du for the increment of a step,

    gap at the step's start = offset + (C u)_normal,
    change of gap and slip  = C du - motion,
    nodal forces            = C^T (weight * traction).

Obstacles write the constraints, and the contact solvers read them. Nodes are numbered among the
contact nodes: those of all sides that may touch something.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.runtime.compiled import inner, kernel

# The capacity of a mortar constraint, in nodes and in contact points, by dimension. A slave
# element that covers more master nodes falls back to node-to-surface coupling.
MORTAR_CAPACITY = {2: 24, 3: 128}

# A constraint is blocked by supports if the free directions have less than this squared sine of
# its normal: if the normal is within 3 degrees of a roller's fixed direction.
_BLOCKED = 0.05**2


class Constraints(NamedTuple):
    """The contact constraints of all obstacles, one row each. Obstacles rewrite them in each step.

    The first axis of every array counts the constraints.
    """

    frame: Floats  # (.., d, d): the normal, along which the body is pushed, and then the tangents
    offset: Floats  # the gap at the step's start, minus the displacement's part; inf if unused
    motion: Floats  # (.., d): the obstacle's displacement during the step, in the frame
    weight: Floats  # the tributary length or area
    local_compliance: Floats  # displacement per unit traction, added to that of the mesh
    sliding_penetration: Floats  # a bound on the penetration that one step of sliding causes
    terms: Ints  # how many entries of `node` and `factor` are in use
    node: Ints  # (.., capacity)
    factor: Floats  # (.., capacity): positive on the slave side, negative on the master side
    point_count: Ints  # how many entries of `point` and `fraction` are in use
    point: Ints  # (.., capacity): the contact points at which its force is recorded
    fraction: Floats  # (.., capacity): the part of the force that each of those points gets


def allocate_constraints(
    weight: Floats, local_compliance: Floats, d: int, mortar: bool
) -> Constraints:
    """Return unused constraints in d dimensions, one for each `weight`.

    Without `mortar`, each has capacity for the nodes of one element only.
    """
    count = weight.size
    capacity = MORTAR_CAPACITY[d] if mortar else d
    return Constraints(
        frame=np.tile(np.eye(d), (count, 1, 1)),
        offset=np.full(count, np.inf),
        motion=np.zeros((count, d)),
        weight=weight,
        local_compliance=local_compliance,
        sliding_penetration=np.zeros(count),
        terms=np.zeros(count, np.int64),
        node=np.zeros((count, capacity), np.int64),
        factor=np.zeros((count, capacity)),
        point_count=np.zeros(count, np.int64),
        point=np.zeros((count, capacity), np.int64),
        fraction=np.zeros((count, capacity)),
    )


@inner
def clear_constraint(out: Constraints, i: int) -> None:
    """Mark constraint i as unused: it has an infinite gap, no nodes and no contact points."""
    out.offset[i] = np.inf
    out.terms[i] = 0
    out.point_count[i] = 0
    for a in range(out.motion.shape[1]):
        out.motion[i, a] = 0.0


@kernel
def clear_constraints(out: Constraints, first: int, count: int) -> None:
    """Mark `count` constraints as unused, from number `first` on."""
    for i in range(first, first + count):
        clear_constraint(out, i)


@inner
def _accumulate(counts: Ints, keys: Ints, values: Floats, i: int, key: int, value: float) -> None:
    """Add `value` to the entry `key` of sparse row i, and append that entry if it is new."""
    for k in range(counts[i]):
        if keys[i, k] == key:
            values[i, k] += value
            return
    keys[i, counts[i]] = key
    values[i, counts[i]] = value
    counts[i] += 1


@inner
def add_term(out: Constraints, i: int, node: int, factor: float) -> None:
    """Add factor * u[node] to the relative displacement of constraint i."""
    _accumulate(out.terms, out.node, out.factor, i, node, factor)


@inner
def add_contact_point(out: Constraints, i: int, point: int, fraction: float) -> None:
    """Record a `fraction` of the force of constraint i at a contact point; -1 records nothing."""
    if point >= 0 and fraction > 0:
        _accumulate(out.point_count, out.point, out.fraction, i, point, fraction)


def constraint_rows(
    constraints: Constraints, selected: Ints, width: int, nodes: int
) -> sp.csr_matrix:
    """Return the rows of the sparse constraint matrix C for the `selected` constraints.

    It maps the flattened displacements of `nodes` contact nodes to `width` components of each
    constraint: 1 for the normal alone, or d with friction.
    """
    d = constraints.motion.shape[1]
    terms = constraints.terms[selected]
    row, term = np.nonzero(np.arange(terms.max(initial=0)) < terms[:, None])
    constraint = selected[row]
    values, rows, columns = np.broadcast_arrays(
        constraints.factor[constraint, term, None, None] * constraints.frame[constraint, :width],
        width * row[:, None, None] + np.arange(width)[:, None],
        d * constraints.node[constraint, term, None, None] + np.arange(d),
    )
    shape = width * selected.size, d * nodes
    return sp.csr_matrix((values.ravel(), (rows.ravel(), columns.ravel())), shape)


@kernel
def evaluate_gaps(
    constraints: Constraints, u: Floats, increment: Floats, mean: bool, y: Floats, gap: Floats
) -> float:
    """Evaluate all constraints for a step that takes the contact nodes from u to u + increment.

    `gap` (constraints,) receives the gaps at the end of the step. `y` (constraints, d) receives
    the constrained gap and the slip during the step. The constrained gap is the final one, or with
    `mean` the sum of the initial and final ones. Return the least constrained gap.
    """
    d = u.shape[1]
    least = np.inf
    for i in range(len(y)):
        initial_gap = constraints.offset[i]
        for a in range(d):
            y[i, a] = -constraints.motion[i, a]
        if initial_gap < np.inf:
            for axis in range(d):
                relative = 0.0
                change = 0.0
                for term in range(constraints.terms[i]):
                    node = constraints.node[i, term]
                    relative += constraints.factor[i, term] * u[node, axis]
                    change += constraints.factor[i, term] * increment[node, axis]
                initial_gap += constraints.frame[i, 0, axis] * relative
                for a in range(d):
                    y[i, a] += constraints.frame[i, a, axis] * change
        gap[i] = initial_gap + y[i, 0]
        y[i, 0] = gap[i] + initial_gap if mean else gap[i]
        least = min(least, y[i, 0])
    return least


@kernel
def nodal_forces(constraints: Constraints, traction: Floats, nodes: int) -> Floats:
    """Return the forces (nodes, d) on the contact nodes, for tractions (constraints, d) that are
    given in the constraints' frames.
    """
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
    constraints: Constraints, y: Floats, level: float, free: Bools, candidates: Bools
) -> float:
    """Add to the mask `candidates` the constraints whose gap y[:, 0] is below `level`.

    Constraints that supports keep from opening are left out; `free` (nodes, d) is False for a
    Dirichlet dof. Return the least gap among the added constraints, or infinity.
    """
    least = np.inf
    for i in range(len(y)):
        if y[i, 0] < level and not candidates[i]:
            along_normal = 0.0
            total = 0.0
            for term in range(constraints.terms[i]):
                for axis in range(free.shape[1]):
                    if free[constraints.node[i, term], axis]:
                        square = constraints.factor[i, term] ** 2
                        along_normal += square * constraints.frame[i, 0, axis] ** 2
                        total += square
            if along_normal > _BLOCKED * max(total, 1e-6):
                candidates[i] = True
                least = min(least, y[i, 0])
    return least


@kernel
def correct_initial_gaps(
    constraints: Constraints, selected: Ints, u: Floats, traction: Floats
) -> None:
    """Make the `selected` constraints start a step consistently with the end of the previous one.

    Each starts deformed by its local compliance times its previous `traction` (constraints, d).
    Any further penetration is removed from the offset: the gap can jump when the search changes a
    pairing, and to push it open again would add energy. Only the part that sliding can have
    caused, at most `sliding_penetration`, is pushed back out.
    """
    d = u.shape[1]
    for i in selected:
        for a in range(1, d):
            constraints.motion[i, a] += constraints.local_compliance[i] * traction[i, a]
        gap = constraints.offset[i] + constraints.local_compliance[i] * traction[i, 0]
        for term in range(constraints.terms[i]):
            for axis in range(d):
                relative = constraints.factor[i, term] * u[constraints.node[i, term], axis]
                gap += constraints.frame[i, 0, axis] * relative
        if gap < 0:
            constraints.offset[i] -= gap
            constraints.motion[i, 0] += min(-gap, constraints.sliding_penetration[i])
