"""The normals of the smooth surface that a mesh of triangles stands for."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.solid.topology import twins

COPLANAR = 2.3e-4  # radians. Files round their coordinates
_CREASE = np.cos(np.radians(40.3))  # triangles that turn by more meet in a true edge


def _fans(elements: Ints, normals: Floats) -> Ints:
    """A label for each corner, flat. Those at one node share it unless a crease parts them."""
    twin = twins(elements).ravel()
    edges = np.flatnonzero(twin >= 0)
    edges = edges[(normals[edges // 3] * normals[twin[edges] // 3]).sum(axis=1) > _CREASE]
    across = twin[edges] // 3 * 3 + (twin[edges] + 1) % 3  # the twin's corner at the edge's start
    labels = np.arange(twin.size)
    while (labels[edges] != labels[across]).any():
        lower = np.minimum(labels[edges], labels[across])
        np.minimum.at(labels, edges, lower)
        np.minimum.at(labels, across, lower)
    return labels


def corner_normals(points: Floats, elements: Ints, normals: Floats) -> Floats:
    """(elements, 3, 3). The weights, after N. Max, are exact for nodes on a sphere."""
    corners = points[elements]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    squares = (ahead**2).sum(axis=2) * (behind**2).sum(axis=2)
    shares = (np.cross(ahead, behind) / squares[..., None]).reshape(-1, 3)
    labels, sums = _fans(elements, normals), np.zeros(shares.shape)
    np.add.at(sums, labels, shares)
    found = sums[labels] / np.linalg.norm(sums[labels], axis=1, keepdims=True)
    return np.asarray(found.reshape(-1, 3, 3))
