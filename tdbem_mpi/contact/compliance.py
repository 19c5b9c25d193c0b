"""The compliance C^T S(0)^-1 C of some constraints: their motion under each other's tractions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.gaps import Constraints
from tdbem_mpi.runtime.compiled import kernel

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
    moved, reached = np.zeros((len(known.spans), d, width)), np.full(len(known.spans), -1)
    for column, j in enumerate(chosen):
        for term in range(constraints.terms[j]):
            loaded, factor = (
                constraints.node[j, term],
                constraints.factor[j, term] * constraints.weight[j],
            )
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
            out[b, b] += constraints.softness[j]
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
    columns, values, at = np.empty(starts[-1], np.int64), np.empty(starts[-1]), 0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            if matrix[i, j] != 0:
                columns[at], values[at] = j, matrix[i, j]
                at += 1
    return Csr(starts, columns, values)


class Compliance:
    """Solves for the response to a node's forces when a constraint first needs that node."""

    def __init__(self, response: Callable[[Floats], Floats], free: Bools) -> None:
        """`response` maps forces (nodes, d) to increments; `free` is where they can act."""
        self._response, self._free = response, free
        nodes, d = free.shape
        self._known = _Responses(
            np.full((nodes, 2), -1), np.zeros(0, np.int64), np.zeros((0, d, d))
        )

    def _learn(self, nodes: Ints) -> None:
        spans, reached, blocks = self._known.spans, [self._known.node], [self._known.block]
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
