"""A tree of boxes around moving elements, in any dimension.

Node 1 is the root, and node i has the children 2i and 2i + 1. The second half are the leaves.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.runtime.compiled import inner


class Tree(NamedTuple):
    order: Ints  # the element of each leaf
    low: Floats  # (nodes, d)
    high: Floats
    probe: Floats  # (d,): the point of the present search
    pads: Floats  # (elements,): the room around each in its box


def make_tree(centres: Floats, pads: Floats | float = 0.0) -> Tree:
    order = np.concatenate(cluster(centres, np.ones(len(centres), np.int64), 8))
    shape = 2 << (order.size - 1).bit_length(), centres.shape[1]
    empty = np.full(shape, np.inf), np.full(shape, -np.inf)
    return Tree(order, *empty, np.zeros(shape[1]), np.zeros(order.size) + pads)


@inner
def refit(tree: Tree, corners: Floats, nodes: Ints, u: Floats) -> None:
    """Fit the boxes to elements with `corners` (elements, d, d), whose `nodes` have moved by u."""
    leaves = len(tree.low) // 2
    d = u.shape[1]
    for leaf, element in enumerate(tree.order):
        for axis in range(d):
            low = np.inf
            high = -np.inf
            for corner in range(d):
                x = corners[element, corner, axis] + u[nodes[element, corner], axis]
                low = min(low, x)
                high = max(high, x)
            tree.low[leaves + leaf, axis] = low - tree.pads[element]
            tree.high[leaves + leaf, axis] = high + tree.pads[element]
    for node in range(leaves - 1, 0, -1):
        for axis in range(d):
            tree.low[node, axis] = min(tree.low[2 * node, axis], tree.low[2 * node + 1, axis])
            tree.high[node, axis] = max(tree.high[2 * node, axis], tree.high[2 * node + 1, axis])


@inner
def _after(node: int) -> int:
    """The next node that is not below this one, or 0."""
    while node & 1:
        node >>= 1
    return node + (node > 0)


@inner
def next_leaf(tree: Tree, radius: float, leaf: int) -> int:
    """The next leaf whose box is within `radius` of the probe. -1 starts a search, and ends it."""
    leaves = len(tree.low) // 2
    node = 1 if leaf < 0 else _after(leaves + leaf)
    while node:
        square = 0.0
        for axis, x in enumerate(tree.probe):
            square += max(tree.low[node, axis] - x, x - tree.high[node, axis], 0.0) ** 2
        if not square <= radius * radius or square == np.inf:
            node = _after(node)
        elif node >= leaves:
            return node - leaves
        else:
            node *= 2
    return -1


@inner
def separation(first: Tree, second: Tree) -> float:
    """A lower bound on the distance between the elements of two trees."""
    found = 0.0
    for axis in range(first.probe.size):
        found = max(found, first.low[1, axis] - second.high[1, axis])
        found = max(found, second.low[1, axis] - first.high[1, axis])
    return found
