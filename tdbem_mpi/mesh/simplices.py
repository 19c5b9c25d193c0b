"""Places on segments and triangles, as shares of their corners."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


class ClosestPoints(NamedTuple):
    """The nearest place of a boundary to each of some points."""

    element: Ints
    barycentric: Floats  # (points, d): of the element's nodes; they sum to 1
    depth: Floats  # the distance from the boundary: positive inside the body, negative outside


def from_barycentric(shares: Floats, corners: Floats) -> Floats:
    """The points (count, d) with `shares` (count, d) of `corners` (count, d, d)."""
    return np.asarray(np.einsum("ek,ekd->ed", shares, corners))


def closest_barycentric(corners: Floats, points: Floats) -> Floats:
    """The place of each element with `corners` (count, d, d) that is nearest to its own point."""
    count, d = corners.shape[:2]
    arms = corners - np.reshape(points, (-1, 1, d))
    shares = np.zeros((count, d))
    least = np.full(count, np.inf)
    for a, b in combinations(range(d), 2):
        along = arms[:, b] - arms[:, a]
        fraction = np.clip(-(arms[:, a] * along).sum(axis=1) / (along**2).sum(axis=1), 0, 1)
        square = ((arms[:, a] + fraction[:, None] * along) ** 2).sum(axis=1)
        closer = square < least
        least[closer] = square[closer]
        shares[closer] = 0
        shares[closer, a] = 1 - fraction[closer]
        shares[closer, b] = fraction[closer]
    if d == 3:
        edges = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)  # opposite each corner
        normal = np.cross(edges[:, 0], edges[:, 1])
        areas = np.einsum("ekd,ed->ek", np.cross(np.roll(arms, -1, axis=1), edges), normal)
        over = (areas >= 0).all(axis=1)
        shares[over] = areas[over] / areas[over].sum(axis=1, keepdims=True)
    return shares
