"""The contact compliance (Delassus) matrix: the gaps and slips that unit tractions cause in a step.

With the constraint matrix C of constraints.py, the tributary weights W, and the system matrix S(0)
of one step, it is

    C S(0)^-1 C^T W + diag(local_compliance).

The columns of S(0)^-1 are solved for when a node first comes into contact, and are then cached.
Each rank builds the columns of the compliance for its own constraints, and caches what they need.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.contact.constraints import Constraints
from tdbem_mpi.contact.ownership import Ranges, from_all
from tdbem_mpi.contact.problem import ComplianceMatrix, Csr
from tdbem_mpi.runtime.compiled import inner, kernel

# The response to a nodal force decays exponentially along the boundary. It is dropped below this
# fraction of its value at the loaded node, which is the level of rounding.
_NEGLIGIBLE = 1e-15
_NODES_AT_ONCE = 16  # of a body, whose responses are solved for together; more are hardly quicker


class _Responses(NamedTuple):
    """The cached columns of S(0)^-1: the displacement increments under unit nodal forces."""

    spans: Ints  # (nodes, 2): each loaded node's range of entries; -1 until it is solved for
    node: Ints  # (entries,): the node that responds
    block: Floats  # (entries, d * d): by component of the increment, and then of the force


class _Incidence(NamedTuple):
    """The selected constraints at each node."""

    starts: Ints  # (nodes + 1,): each node's range of `rows`
    rows: Ints  # positions among the selected constraints


class _Seen(NamedTuple):
    """For each node and each selected constraint, the last constraint that was found to move it."""

    node: Ints
    row: Ints


@kernel
def _missing_nodes(constraints: Constraints, selected: Ints, numbers: Ints, spans: Ints) -> Bools:
    """Return a mask of the nodes of the `selected` constraints that have no cached response.

    `numbers` has the row of `spans` for each node.
    """
    missing = np.zeros(numbers.size, np.bool_)
    for i in selected:
        for node in constraints.node[i, : constraints.terms[i]]:
            missing[node] = spans[numbers[node], 0] < 0
    return missing


@kernel
def _constraints_at_nodes(constraints: Constraints, selected: Ints, nodes: int) -> _Incidence:
    """Return which of the `selected` constraints each of the `nodes` takes part in."""
    starts = np.zeros(nodes + 1, np.int64)
    for i in selected:
        for term in range(constraints.terms[i]):
            starts[constraints.node[i, term] + 1] += 1
    for node in range(nodes):
        starts[node + 1] += starts[node]
    rows = np.empty(starts[-1], np.int64)
    ends = starts.copy()
    for row, i in enumerate(selected):
        for term in range(constraints.terms[i]):
            node = constraints.node[i, term]
            rows[ends[node]] = row
            ends[node] += 1
    return _Incidence(starts, rows)


@inner
def _find_coupled(
    constraints: Constraints,
    selected: Ints,
    column: int,
    responses: _Responses,
    incidence: _Incidence,
    seen: _Seen,
    found: Ints,
) -> int:
    """List in `found` the selected constraints that a traction on one of them moves.

    That one, `column`, and those in the list are positions in `selected`. It comes first in the
    list, even if its nodes are held. Return the list's length.
    """
    j = selected[column]
    seen.row[column] = j
    found[0] = column
    count = 1
    for term in range(constraints.terms[j]):
        loaded = constraints.node[j, term]
        for entry in range(responses.spans[loaded, 0], responses.spans[loaded, 1]):
            node = responses.node[entry]
            if seen.node[node] == j:
                continue
            seen.node[node] = j
            for k in range(incidence.starts[node], incidence.starts[node + 1]):
                row = incidence.rows[k]
                if seen.row[row] != j:
                    seen.row[row] = j
                    found[count] = row
                    count += 1
    return count


@inner
def _write_increments(
    constraints: Constraints,
    j: int,
    responses: _Responses,
    incidence: _Incidence,
    valid_for: Ints,
    increment: Floats,
) -> None:
    """Write the nodes' `increment` (nodes, d * d) under unit forces on constraint j.

    It is flattened as `_Responses.block` is. Only the nodes that respond and that take part in a
    selected constraint are written. They get j in `valid_for` (nodes,).
    """
    for term in range(constraints.terms[j]):
        loaded = constraints.node[j, term]
        factor = constraints.factor[j, term]
        for entry in range(responses.spans[loaded, 0], responses.spans[loaded, 1]):
            node = responses.node[entry]
            if valid_for[node] != j:
                if incidence.starts[node] == incidence.starts[node + 1]:
                    continue
                valid_for[node] = j
                increment[node] = 0.0
            for k in range(increment.shape[1]):
                increment[node, k] += factor * responses.block[entry, k]


@inner
def _relative_increment(
    constraints: Constraints, i: int, j: int, valid_for: Ints, increment: Floats, out: Floats
) -> None:
    """Write the increment (d * d,) that constraint i sees under unit forces on constraint j."""
    out[:] = 0.0
    for term in range(constraints.terms[i]):
        node = constraints.node[i, term]
        if valid_for[node] == j:
            factor = constraints.factor[i, term]
            for k in range(out.size):
                out[k] += factor * increment[node, k]


@kernel
def _sparse_compliance(
    constraints: Constraints,
    selected: Ints,
    first_column: int,
    column_count: int,
    width: int,
    responses: _Responses,
    incidence: _Incidence,
) -> Csr:
    """Return some columns of the compliance of the `selected` constraints, with explicit zeros.

    They belong to `column_count` of those constraints, from position `first_column` on.
    Each has `width` rows and columns: 1 for the normal alone, or d with friction.
    """
    nodes = len(responses.spans)
    d = constraints.frame.shape[1]
    coupled = np.empty(selected.size, np.int64)

    # Count the entries of each row.
    seen = _Seen(np.full(nodes, -1), np.full(selected.size, -1))
    lengths = np.zeros(selected.size, np.int64)
    for column in range(first_column, first_column + column_count):
        count = _find_coupled(constraints, selected, column, responses, incidence, seen, coupled)
        for k in range(count):
            lengths[coupled[k]] += width
    starts = np.zeros(width * selected.size + 1, np.int64)
    for row in range(width * selected.size):
        starts[row + 1] = starts[row] + lengths[row // width]

    # Fill in the columns of one constraint after the other.
    columns = np.empty(starts[-1], np.int64)
    values = np.zeros(starts[-1])
    filled = np.zeros(selected.size, np.int64)
    seen = _Seen(np.full(nodes, -1), np.full(selected.size, -1))
    increment = np.zeros((nodes, d * d))
    relative = np.zeros(d * d)
    valid_for = np.full(nodes, -1)
    for column in range(first_column, first_column + column_count):
        j = selected[column]
        _write_increments(constraints, j, responses, incidence, valid_for, increment)
        count = _find_coupled(constraints, selected, column, responses, incidence, seen, coupled)
        for k in range(count):
            row = coupled[k]
            i = selected[row]
            _relative_increment(constraints, i, j, valid_for, increment, relative)
            for a in range(width):
                first = starts[width * row + a] + filled[row]
                for force_axis in range(d):
                    moved = 0.0
                    for axis in range(d):
                        moved += constraints.frame[i, a, axis] * relative[d * axis + force_axis]
                    moved *= constraints.weight[j]
                    for b in range(width):
                        values[first + b] += moved * constraints.frame[j, b, force_axis]
                for b in range(width):
                    columns[first + b] = width * (column - first_column) + b
                if row == column:
                    values[first + a] += constraints.local_compliance[j]
            filled[row] += width
    return Csr(starts, columns, values)


@kernel
def _without_zeros(matrix: Csr) -> Csr:
    """Remove a matrix's explicit zeros in place, and return what is left."""
    starts, columns, values = matrix
    kept = 0
    first = 0
    for row in range(starts.size - 1):
        for entry in range(first, starts[row + 1]):
            if values[entry] != 0:
                columns[kept] = columns[entry]
                values[kept] = values[entry]
                kept += 1
        first = starts[row + 1]
        starts[row + 1] = kept
    return Csr(starts, columns[:kept], values[:kept])


def gather_constraints(
    constraints: Constraints, selected: Ints, numbers: Ints, ranges: Ranges
) -> Constraints:
    """Collective. Return the `selected` constraints of all ranks, without their contact points.

    Each rank has its range of `ranges`. Its nodes are given the `numbers` that all ranks share.
    """
    terms = constraints.terms[selected]
    width = max(from_all(int(terms.max(initial=0)), ranges.comm))
    used = min(width, constraints.node.shape[1])
    node = np.zeros((selected.size, width), np.int64)
    factor = np.zeros(node.shape)
    node[:, :used] = numbers[constraints.node[selected, :used]]
    factor[:, :used] = constraints.factor[selected, :used]
    own = {"terms": terms, "node": node, "factor": factor}
    for name in ("frame", "offset", "motion", "weight", "local_compliance"):
        own[name] = getattr(constraints, name)[selected]
    return Constraints(
        **dict(zip(own, ranges.gather_together(*own.values()), strict=True)),
        sliding_penetration=np.zeros(ranges.total),
        point_count=np.zeros(ranges.total, np.int64),
        point=np.zeros((ranges.total, 0), np.int64),
        fraction=np.zeros((ranges.total, 0)),
    )


class ResponseCache:
    """The nodal responses that a rank has so far. Runs with equal S(0) and nodes may share it."""

    def __init__(self, nodes: int, d: int) -> None:
        self.responses = _Responses(
            spans=np.full((nodes, 2), -1), node=np.zeros(0, np.int64), block=np.zeros((0, d * d))
        )

    def extend(self, loaded: list[int], responding: list[Ints], blocks: list[Floats]) -> None:
        """Add for each `loaded` node the nodes that respond, and their increments (.., d * d)."""
        spans, node, block = self.responses
        bounds = np.cumsum([node.size, *map(len, responding)])
        spans[loaded, 0] = bounds[:-1]
        spans[loaded, 1] = bounds[1:]
        node = np.concatenate([node, *responding])
        self.responses = _Responses(spans, node, np.concatenate([block, *blocks]))


class Compliance:
    """Builds the compliance matrix of any set of constraints, from cached nodal responses."""

    def __init__(
        self,
        responses: Callable[[Sequence[Floats]], list[Floats]],
        free: Bools,
        body_of_node: Ints,
        numbers: Ints,
        cache: ResponseCache | None = None,
    ) -> None:
        """`responses` maps several forces (contact nodes, d) to their increments in one step.
        `free` (contact nodes, d) is False for a Dirichlet dof. `body_of_node` (contact nodes,) is
        ascending. All three cover the contact nodes of all ranks, among which those of this rank
        have the `numbers`.
        """
        self._responses = responses
        self._free = free
        self._body_of_node = body_of_node
        self._numbers = numbers
        self._cache = cache or ResponseCache(*free.shape)

    def _responses_to(self, groups: list[Ints]) -> Floats:
        """Collective. Return the increments (groups, nodes, d * d) under unit forces on all nodes
        of each group. They are flattened as `_Responses.block` is.
        """
        nodes, d = self._free.shape
        loads = {}
        for group, loaded in enumerate(groups):
            for axis in np.flatnonzero(self._free[loaded].any(axis=0)):
                forces = np.zeros((nodes, d))
                forces[loaded, axis] = self._free[loaded, axis]
                loads[group, axis] = forces
        blocks = np.zeros((len(groups), nodes, d, d))
        increments = self._responses(list(loads.values())) if loads else []
        for (group, axis), increment in zip(loads, increments, strict=True):
            blocks[group, :, :, axis] = increment
        return blocks.reshape(len(groups), nodes, d * d)

    def _responding_to(self, node: int, block: Floats) -> Ints:
        """Return the nodes that a force on `node` moves, by the increments in `block`."""
        body = self._body_of_node[node]
        first, stop = np.searchsorted(self._body_of_node, [body, body + 1])
        sizes = np.abs(block[first:stop]).max(axis=1)
        return np.asarray(first + np.flatnonzero(sizes > _NEGLIGIBLE * sizes[node - first]))

    def _solve_for(self, nodes: Ints, wanted: Ints) -> None:
        """Collective. Solve for the responses to unit forces on sorted `nodes`; cache the `wanted`.

        A force moves only its own body, so one solve serves one node of each body.
        """
        cached = []
        responding = []
        blocks = []
        bodies = self._body_of_node[nodes]
        turns = np.arange(nodes.size) - np.searchsorted(bodies, bodies)
        groups = [nodes[turns == turn] for turn in range(turns.max() + 1)]
        is_wanted = np.zeros(len(self._free), dtype=bool)
        is_wanted[wanted] = True
        for start in range(0, len(groups), _NODES_AT_ONCE):
            batch = groups[start : start + _NODES_AT_ONCE]
            for loaded, block in zip(batch, self._responses_to(batch), strict=True):
                for node in loaded[is_wanted[loaded]]:
                    significant = self._responding_to(node, block)
                    responding.append(significant)
                    blocks.append(block[significant])
                    cached.append(node)
        if cached:
            self._cache.extend(cached, responding, blocks)

    def matrix(
        self, constraints: Constraints, selected: Ints, width: int, ranges: Ranges
    ) -> ComplianceMatrix:
        """Collective. Return the compliance matrix of the constraints that the ranks `selected`.

        Each has `width` rows and columns: 1 for the normal alone, or d with friction. `ranges`
        numbers them over the ranks.
        """
        numbers = self._numbers
        spans = self._cache.responses.spans
        missing = numbers[_missing_nodes(constraints, selected, numbers, spans)]
        on_all_ranks = Ranges(missing.size, ranges.comm)
        if on_all_ranks.total:
            # Keep the responses that other constraints of this rank may soon need, too.
            in_use = np.flatnonzero(constraints.terms)
            wanted = numbers[_missing_nodes(constraints, in_use, numbers, spans)]
            self._solve_for(np.unique(on_all_ranks.gather(missing)), wanted)
        count = selected.size
        if ranges.comm.size > 1:
            constraints = gather_constraints(constraints, selected, numbers, ranges)
            selected = np.arange(ranges.total)
        incidence = _constraints_at_nodes(constraints, selected, len(self._free))
        responses = self._cache.responses
        columns = _sparse_compliance(
            constraints, selected, ranges.owned.start, count, width, responses, incidence
        )
        return ComplianceMatrix(_without_zeros(columns), ranges, width)
