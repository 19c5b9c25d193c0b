"""Local refinement of any mesh of triangles, by halving their longest edges."""

import numpy as np

from tdbem_mpi.arrays import Bools
from tdbem_mpi.geometry.meshing import check_count, check_smallest
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.geometry.solid.sizing import Sizing
from tdbem_mpi.geometry.solid.splitting import Surface, edge_numbers, from_places

# A mesher's triangles scatter about their size, and a halving shrinks one by the root of 2.
_SLACK = 1.31
# The parts, as in splitting.py, of a triangle whose longest edge is the first. Each exists if the
# three edges are cut (1), whole (0) or either (-1).
_PARTS = np.array([[0, 1, 2], [3, 1, 2], [3, 1, 4], [3, 4, 2], [0, 3, 2], [0, 3, 5], [5, 3, 2]])
_NEEDS = np.array(
    [[0, 0, 0], [1, 0, -1], [1, 1, -1], [1, 1, -1], [1, -1, 0], [1, -1, 1], [1, -1, 1]]
)


def _too_large(surface: Surface, sizing: Sizing) -> Bools:
    mesh = surface.mesh
    corners = mesh.points[mesh.elements]
    wanted = sizing.at(corners.mean(axis=1))
    for zone in sizing.zones:  # one that is far smaller than a triangle may lie anywhere on it
        feet = at_shares(nearest_shares(corners, np.array(zone.at)), corners)
        wanted = np.minimum(wanted, 1.5 * sizing.at(feet))
    check_count(
        np.maximum(mesh.sizes / (_SLACK * sizing.h), 1) ** 2 @ np.ones(len(wanted)), sizing.key
    )
    return np.asarray(np.maximum(mesh.sizes, mesh.diameters / 2) > _SLACK * wanted)


def _split(surface: Surface, marked: Bools) -> Surface:
    """Any triangle that is cut at all is cut on its longest edge, so that no angle collapses."""
    mesh = surface.mesh
    corners, (numbers, first) = mesh.points[mesh.elements], edge_numbers(mesh.elements)
    lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    longest = (lengths * (1 + 1e-7 * numbers / first.size)).argmax(axis=1)  # ties go by number
    edges = np.take_along_axis(numbers, (longest[:, None] + np.arange(3)) % 3, axis=1)
    cut = np.zeros(first.size, dtype=bool)
    while not cut[edges[marked, 0]].all():
        cut[edges[marked, 0]] = True
        marked = np.asarray(cut[edges].any(axis=1))
    parent, kind = np.nonzero(((cut[edges][:, None] == _NEEDS) | (_NEEDS < 0)).all(axis=2))
    places = _PARTS[kind] // 3 * 3 + (_PARTS[kind] + longest[parent, None]) % 3
    return from_places(surface, np.flatnonzero(cut), parent, places)


def bisected(surface: Surface, sizing: Sizing) -> Surface:
    while (marked := _too_large(surface, sizing)).any():
        surface = _split(surface, marked)
        check_smallest(surface.mesh, sizing.key)
    return surface
