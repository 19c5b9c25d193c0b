"""What the pairs need of each triangle, worked out once."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.vectors import Triple, Vector, triple_of
from tdbem_mpi.runtime.compiled import inlined


class Element(NamedTuple):
    corners: Triple
    curls: Triple  # n x grad phi, of each corner's hat function
    normal: Vector
    centre: Vector
    radius: float
    area: float


def list_elements(corners: Floats) -> Floats:
    """From (elements, 3, 3) to (elements, 3, 3, 3), which `element_at` reads."""
    opposite = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
    normals = np.cross(opposite[:, 0], opposite[:, 1])
    twice_area, centres = np.linalg.norm(normals, axis=1, keepdims=True), corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, keepdims=True)
    rest = np.hstack([normals / twice_area, centres, radii, twice_area / 2, 0 * radii])
    return np.stack([corners, opposite / twice_area[:, None], rest.reshape(-1, 3, 3)], axis=1)


def centres_of(listed: Floats) -> Floats:
    return listed[:, 2, 1]


@inlined
def element_at(listed: Floats, index: int) -> Element:
    corners, curls = triple_of(listed[index, 0]), triple_of(listed[index, 1])
    normal, centre, (radius, area, _) = triple_of(listed[index, 2])
    return Element(corners, curls, normal, centre, radius, area)
