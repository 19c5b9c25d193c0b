"""The contact compliance (Delassus) matrix: the gaps and slips that unit tractions cause in a step.

With the constraint matrix C of constraints.py, the tributary weights W, and the system matrix S(0)
of one step, it is

    C S(0)^-1 C^T W + diag(local_compliance).

The columns of S(0)^-1 are solved for when a node first comes into contact, and are then cached.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.runtime.compiled import kernel

# The response to a nodal force decays exponentially along the boundary. It is dropped below this
# fraction of its value at the loaded node, which is the level of rounding.
_NEGLIGIBLE = 1e-15


class Csr(NamedTuple):
    """A square matrix in compressed sparse row form, which kernels can take as an argument."""

    starts: Ints  # (rows + 1,)
    columns: Ints
    values: Floats


class _Responses(NamedTuple):
    """The cached columns of S(0)^-1: the displacement increments under unit nodal forces."""

    spans: Ints  # (nodes, 2): each loaded node's range of entries; -1 until it is solved for
    node: Ints  # (entries,): the node that responds
    block: Floats  # (entries, d, d): by component of the increment, and of the force


@kernel
def _missing_nodes(constraints: Constraints, selected: Ints, spans: Ints) -> Bools:
    """Return a mask of the nodes of the `selected` constraints that have no cached response."""
    missing = np.zeros(len(spans), np.bool_)
    for i in selected:
        for node in constraints.node[i, : constraints.terms[i]]:
            missing[node] = spans[node, 0] < 0
    return missing


@kernel
def _dense_compliance(
    constraints: Constraints, selected: Ints, width: int, responses: _Responses
) -> Floats:
    """Return the dense compliance matrix of the `selected` constraints.

    Each has `width` rows and columns: 1 for the normal alone, or d with friction.
    """
    d = responses.block.shape[1]
    out = np.zeros((width * selected.size, width * selected.size))
    increment = np.zeros((len(responses.spans), d, width))
    valid_for = np.full(len(responses.spans), -1)  # the column that a node's increment belongs to
    for column, j in enumerate(selected):
        # The nodes' increments under unit tractions on constraint j.
        for term in range(constraints.terms[j]):
            loaded = constraints.node[j, term]
            factor = constraints.factor[j, term] * constraints.weight[j]
            for entry in range(responses.spans[loaded, 0], responses.spans[loaded, 1]):
                node = responses.node[entry]
                for axis in range(d):
                    for b in range(width):
                        total = increment[node, axis, b] if valid_for[node] == column else 0.0
                        for force_axis in range(d):
                            force = factor * constraints.frame[j, b, force_axis]
                            total += responses.block[entry, axis, force_axis] * force
                        increment[node, axis, b] = total
                valid_for[node] = column
        for b in range(width * column, width * column + width):
            out[b, b] += constraints.local_compliance[j]

        # The gaps and slips of all constraints under those increments.
        for row, i in enumerate(selected):
            for term in range(constraints.terms[i]):
                node = constraints.node[i, term]
                if valid_for[node] != column:
                    continue
                for a in range(width):
                    for axis in range(d):
                        c = constraints.factor[i, term] * constraints.frame[i, a, axis]
                        for b in range(width):
                            out[width * row + a, width * column + b] += c * increment[node, axis, b]
    return out


@kernel
def as_csr(matrix: Floats) -> Csr:
    """Return the nonzero entries of a dense square matrix in compressed sparse row form."""
    starts = np.zeros(len(matrix) + 1, np.int64)
    for i in range(len(matrix)):
        starts[i + 1] = starts[i]
        for value in matrix[i]:
            if value != 0:
                starts[i + 1] += 1
    columns = np.empty(starts[-1], np.int64)
    values = np.empty(starts[-1])
    entry = 0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            if matrix[i, j] != 0:
                columns[entry] = j
                values[entry] = matrix[i, j]
                entry += 1
    return Csr(starts, columns, values)


class Compliance:
    """Builds the compliance matrix of any set of constraints, from cached nodal responses."""

    def __init__(self, response: Callable[[Floats], Floats], free: Bools) -> None:
        """`response` maps forces (contact nodes, d) to the displacement increments of one step.
        `free` (contact nodes, d) is False for a Dirichlet dof.
        """
        self._response = response
        self._free = free
        nodes, d = free.shape
        self._cache = _Responses(
            spans=np.full((nodes, 2), -1), node=np.zeros(0, np.int64), block=np.zeros((0, d, d))
        )

    def _solve_for(self, nodes: Ints) -> None:
        """Collective. Solve for the responses to unit forces on `nodes`, and cache them."""
        spans = self._cache.spans
        responding = [self._cache.node]
        blocks = [self._cache.block]
        end = self._cache.node.size
        for node in nodes:
            block = np.zeros((*self._free.shape, self._free.shape[1]))
            for axis in np.flatnonzero(self._free[node]):
                forces = np.zeros(self._free.shape)
                forces[node, axis] = 1
                block[..., axis] = self._response(forces)
            sizes = np.abs(block).max(axis=(1, 2))
            significant = np.flatnonzero(sizes > _NEGLIGIBLE * sizes[node])
            responding.append(significant)
            blocks.append(block[significant])
            spans[node] = end, end + significant.size
            end += significant.size
        self._cache = _Responses(spans, np.concatenate(responding), np.concatenate(blocks))

    def matrix(self, constraints: Constraints, selected: Ints, width: int) -> Csr:
        """Collective. Return the compliance matrix of the `selected` constraints.

        Each has `width` rows and columns: 1 for the normal alone, or d with friction.
        """
        missing = np.flatnonzero(_missing_nodes(constraints, selected, self._cache.spans))
        if missing.size:
            self._solve_for(missing)
        return as_csr(_dense_compliance(constraints, selected, width, self._cache))
