"""Connectivity from node numbers alone: equal rows, connected components, and half-edges.

Half-edge 3 t + k runs from corner k of triangle t to the next corner.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tdbem_mpi.arrays import Ints


def opposite_half_edges(elements: Ints) -> Ints:
    """Return (triangles, 3): the half-edge that runs against each one, or -1 on a free edge.

    Half-edge 3 t + k runs from corner k of triangle t to the next corner. The triangles must be
    oriented consistently.
    """
    start = elements.ravel()
    end = np.roll(elements, -1, axis=1).ravel()
    count = int(elements.max()) + 1
    keys = start * count + end
    wanted = end * count + start
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    return np.where(keys[found] == wanted, found, -1).reshape(-1, 3)


def components(count: int, first: Ints, second: Ints) -> Ints:
    """Return the connected component of each of `count` items, where first[i] links to second[i].

    Item 0 is in component 0.
    """
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


def row_labels(rows: np.ndarray) -> Ints:
    """Return a label, from 0, for each row of an array. Equal rows get equal labels."""
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return labels


def face_labels(faces: Ints) -> Ints:
    """Return a label for each face (faces, corners). Faces with the same set of nodes share one.

    The order of the nodes, repeats, and padding with -1 make no difference.
    """
    corners = np.sort(faces, axis=1)
    corners[:, 1:][corners[:, 1:] == corners[:, :-1]] = -1
    return row_labels(np.sort(corners, axis=1))


def equal_pairs(labels: Ints) -> tuple[Ints, Ints]:
    """Return index pairs (first, second) that link all items with one label into a chain."""
    order = np.argsort(labels, kind="stable")
    same = labels[order[1:]] == labels[order[:-1]]
    return order[:-1][same], order[1:][same]


class HalfEdges(NamedTuple):
    """The half-edges of triangles that need not be oriented consistently, or form a manifold."""

    ends: Ints  # (half-edges, 2): the start and end nodes
    uses: Ints  # (half-edges,): how many triangles have that edge, in either direction
    first: Ints  # half-edges first[i] and second[i] join the same two nodes
    second: Ints


def half_edges(triangles: Ints) -> HalfEdges:
    ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2)
    labels = row_labels(np.sort(ends, axis=1))
    return HalfEdges(ends, np.bincount(labels)[labels], *equal_pairs(labels))
