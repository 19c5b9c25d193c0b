"""Which rank owns which contact constraints and contact points. Nothing here starts MPI.

A small [[contact]] table goes whole to one rank, and only that rank builds its obstacle. A large
one is split among all ranks, by the nodes to which its constraints and points are tied.
"""

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.model.case import Case, Contact, CrackFaces, OtherBody, sides_of

SPLIT = -1  # in place of a table's rank

# These were chosen by trial.
_FEW_ELEMENTS = 200  # a table with fewer is not worth splitting
_SEARCH_COST = 4  # of an element between two bodies, relative to one against a rigid obstacle
_PATCHES_PER_RANK = 8  # of a split side; with several, each rank has some in the zone of contact
_SMALLEST_PATCH = 10  # in nodes; work along a patch's rim is repeated by its neighbours


def side_nodes(case: Case, side: Contact | OtherBody) -> Ints:
    """Return the nodes (elements, d) of a side's elements, numbered over all bodies."""
    nodes = case.bodies[side.body].mesh.elements[side.elements]
    return np.asarray(nodes + case.node_starts[side.body])


def table_ranks(case: Case, ranks: int) -> Ints:
    """Return the rank (contacts,) that owns each [[contact]] table, or `SPLIT`.

    The whole tables are dealt in the order of their bodies, as the dofs are, in runs of equal cost.
    """
    owners = np.zeros(len(case.contacts), np.int64)
    if ranks == 1 or not case.contacts:
        return owners
    sides = [sides_of(contact) for contact in case.contacts]
    elements = np.array([sum(side.elements.size for side in table) for table in sides])
    searched = np.array([len(table) > 1 for table in sides])
    cost = elements * np.where(searched, _SEARCH_COST, 1)
    split = (elements >= _FEW_ELEMENTS) & (2 * ranks * cost > cost.sum())
    if case.method.multiplier == "element":  # its search compares neighbouring points
        split &= ~searched
    order = np.argsort([min(side.body for side in table) for table in sides], kind="stable")
    whole = order[~split[order]]
    middles = np.cumsum(cost[whole]) - cost[whole] // 2
    owners[whole] = ranks * (middles - 1) // max(cost[whole].sum(), 1)
    owners[split] = SPLIT
    return owners


def node_ranks(case: Case, contact: Contact, ranks: int) -> Ints:
    """Return the rank (all nodes,) that owns each node of a split table; -1 for other nodes.

    Compact patches of nodes are dealt cyclically. All of a crack may touch at once, so it is cut
    into ranges instead, as its dofs are.
    """
    owners = np.full(case.node_starts[-1], -1)
    for side in sides_of(contact):
        nodes = np.unique(side_nodes(case, side))
        if isinstance(contact.obstacle, CrackFaces):
            owners[nodes] = np.arange(nodes.size) * ranks // nodes.size
            continue
        points = case.bodies[side.body].mesh.points[nodes - case.node_starts[side.body]]
        size = max(nodes.size // (_PATCHES_PER_RANK * ranks), _SMALLEST_PATCH)
        for number, patch in enumerate(cluster(points, np.ones(nodes.size, np.int64), size)):
            owners[nodes[patch]] = number % ranks
    return owners
