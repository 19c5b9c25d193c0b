"""Grading toward the front of a crack in space, where the jump goes as the root of the distance.

The front's nodes move about half an element inward, and rings of thin cells fill the room. Each
ring is half as wide as the one before, and the last is as wide as its neighbour.
"""

from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.facets import unit
from tdbem_mpi.geometry.solid.topology import twins

_LEFT = 0.213  # of its area, and of its edge on the front, that a triangle keeps at least


def _shifts(mesh: Mesh, owners: Ints, edges: Ints) -> Floats:
    """(nodes, 3): from the front to a line beside it. `edges` are those of its `owners` on it."""
    along = np.diff(mesh.points[edges], axis=1)[:, 0]
    inward = unit(np.cross(mesh.normals[owners], along))
    heights = 2 * mesh.measures[owners] / np.linalg.norm(along, axis=1)
    arriving = np.empty(len(mesh.points), np.int64)
    arriving[edges[:, 1]] = np.arange(len(edges))
    before = arriving[edges[:, 0]]
    mitres = (inward + inward[before]) / (1 + (inward * inward[before]).sum(axis=1))[:, None]
    shifts = np.zeros(mesh.points.shape)
    shifts[edges[:, 0]] = mitres * np.minimum(heights, heights[before])[:, None] / 2
    while True:
        moved = mesh.points + shifts
        a, b, c = moved[mesh.elements.T]
        crushed = (np.cross(b - a, c - a) * mesh.normals).sum(axis=1) < 2 * _LEFT * mesh.measures
        left = np.diff(moved[edges], axis=1)[:, 0] - _LEFT * along
        crushed[owners[(left * along).sum(axis=1) < 0]] = True
        if not crushed.any():
            return shifts
        shifts[np.unique(mesh.elements[crushed])] *= 0.8


def with_rings(mesh: Mesh, count: int) -> tuple[Mesh, Ints]:
    """The graded mesh, and the triangle that each of its elements is a part of."""
    parent = np.arange(len(mesh.elements))
    if not count:
        return mesh, parent
    owners, corners = np.nonzero(twins(mesh.elements) < 0)
    edges = mesh.elements[owners[:, None], (corners[:, None] + np.arange(2)) % 3]
    shifts, front = _shifts(mesh, owners, edges), edges[:, 0]
    place = np.empty(len(mesh.points), np.int64)
    place[front] = np.arange(front.size)
    points, elements, inner = [mesh.points + shifts], [mesh.elements], edges
    for share in (*0.5 ** np.arange(1, count), 0.0):
        outer = sum(map(len, points)) + place[edges]
        points.append(mesh.points[front] + share * shifts[front])
        cells = np.hstack([outer, inner])
        elements += [cells[:, [0, 1, 3]], cells[:, [3, 2, 0]]]
        inner = outer
    graded = replace(mesh, points=np.vstack(points), elements=np.vstack(elements))
    return graded, np.r_[parent, np.tile(owners, 2 * count)]
