"""A tree of axis-aligned bounding boxes around moving elements, in any dimension.

The tree is built once, and refitted whenever the elements move. It is a complete binary tree in
arrays: node 1 is the root, node i has the children 2i and 2i + 1, and the second half of the
nodes are the leaves, with one element each. A query needs no stack:

    leaf = first_leaf(tree, point, radius)
    while leaf >= 0:
        ...  # tree.elements[leaf] is a candidate
        leaf = next_leaf(tree, point, radius, leaf)
"""

from typing import Any, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.clusters import cluster
from tdbem_mpi.runtime.compiled import inner, runtime_int

_GROUP_SIZE = 8  # the spatial sort stops at groups of this many elements; chosen by trial


class BoxTree(NamedTuple):
    """The bounding boxes of a set of elements. Leaves without an element have empty boxes."""

    elements: Ints  # (elements,): the element of each leaf
    low: Floats  # (tree nodes, d): the lowest corner of each box
    high: Floats  # (tree nodes, d): the highest corner
    padding: Floats  # (elements,): the clearance between an element and its box


def make_box_tree(
    centres: Floats, padding: Floats | float = 0.0, order: Ints | None = None
) -> BoxTree:
    """Sort elements with these `centres` (elements, d) into a tree. Call `refit` before a query.

    Each element's box will be enlarged by its `padding` in every direction. `order` may give the
    elements of the leaves, if neighbours in it lie close together.
    """
    count, d = centres.shape
    shape = 2 << (count - 1).bit_length(), d
    if order is None:
        order = np.concatenate(cluster(centres, np.ones(count, np.int64), _GROUP_SIZE))
    return BoxTree(
        elements=order,
        low=np.full(shape, np.inf),
        high=np.full(shape, -np.inf),
        padding=np.zeros(count) + padding,
    )


@inner
def refit(tree: BoxTree, corners: Floats, nodes: Ints, u: Floats) -> None:
    """Fit the boxes to the displaced elements.

    `corners` (elements, d, d) are the reference positions of the elements' `nodes` (elements, d),
    which number the rows of the displacement `u`.
    """
    leaves = len(tree.low) // 2
    d = u.shape[1]
    for leaf, element in enumerate(tree.elements):
        for axis in range(d):
            low = np.inf
            high = -np.inf
            for corner in range(d):
                x = corners[element, corner, axis] + u[nodes[element, corner], axis]
                low = min(low, x)
                high = max(high, x)
            tree.low[leaves + leaf, axis] = low - tree.padding[element]
            tree.high[leaves + leaf, axis] = high + tree.padding[element]
    for node in range(leaves - 1, 0, -1):
        for axis in range(d):
            tree.low[node, axis] = min(tree.low[2 * node, axis], tree.low[2 * node + 1, axis])
            tree.high[node, axis] = max(tree.high[2 * node, axis], tree.high[2 * node + 1, axis])


@inner
def _skip_subtree(node: int) -> int:
    """Return the tree node that follows this node's subtree in depth-first order, or 0 if none."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inner
def next_leaf(tree: BoxTree, point: Any, radius: float, leaf: int) -> int:
    """Return the first leaf after `leaf` whose box is within `radius` of `point`, or -1.

    The point is a tuple or an array of d coordinates. The radius may shrink from call to call.
    """
    leaves = len(tree.low) // 2
    node = 1 if leaf < 0 else _skip_subtree(leaves + leaf)
    while node:
        square = 0.0
        for axis in range(len(point)):
            x = point[axis]
            square += max(tree.low[node, axis] - x, x - tree.high[node, axis], 0.0) ** 2
        if not square <= radius * radius or square == np.inf:
            node = _skip_subtree(node)
        elif node >= leaves:
            return node - leaves
        else:
            node *= 2
    return -1


@inner
def first_leaf(tree: BoxTree, point: Any, radius: float) -> int:
    """Return the first leaf whose box is within `radius` of `point`, or -1."""
    return next_leaf(tree, point, radius, runtime_int(-1))
