"""Which triangles meet where. Edge k of a triangle runs from its corner k to the next.

Which things are alike, or joined, among the nodes, edges and faces of an unoriented surface.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from tdbem_mpi.arrays import Ints


def opposite_half_edges(elements: Ints) -> Ints:
    """For each edge (elements, 3), the opposite edge as 3 element + k, or -1 on a rim."""
    start = elements.ravel()
    end = np.roll(elements, -1, axis=1).ravel()
    count = int(elements.max()) + 1
    keys = start * count + end
    wanted = end * count + start
    order = np.argsort(keys)
    found = order[np.minimum(np.searchsorted(keys[order], wanted), keys.size - 1)]
    return np.where(keys[found] == wanted, found, -1).reshape(-1, 3)


def components(count: int, first: Ints, second: Ints) -> Ints:
    """A label for each of `count` items, shared by those that pairs link. Item 0 has label 0."""
    links = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


def labels_of(rows: np.ndarray) -> Ints:
    """A label for each row, shared by equal rows."""
    order = np.lexsort(rows.T)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((rows[order[1:]] != rows[order[:-1]]).any(axis=1))
    return labels


def face_labels(faces: Ints) -> Ints:
    """A label for each face, shared by those with the same corners in any order or number."""
    corners = np.sort(faces, axis=1)
    corners[:, 1:][corners[:, 1:] == corners[:, :-1]] = -1
    return labels_of(np.sort(corners, axis=1))


def equal_pairs(labels: Ints) -> tuple[Ints, Ints]:
    """Pairs of items that chain together all those with one label."""
    order = np.argsort(labels, kind="stable")
    same = labels[order[1:]] == labels[order[:-1]]
    return order[:-1][same], order[1:][same]


class Edges(NamedTuple):
    """Edge 3 t + k runs from corner k of triangle t to the next."""

    ends: Ints  # (edges, 2)
    uses: Ints  # (edges,): how many triangles have that edge, either way round
    first: Ints  # with `second`, the pairs of edges that coincide
    second: Ints


def edges_of(triangles: Ints) -> Edges:
    ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2)
    labels = labels_of(np.sort(ends, axis=1))
    return Edges(ends, np.bincount(labels)[labels], *equal_pairs(labels))
