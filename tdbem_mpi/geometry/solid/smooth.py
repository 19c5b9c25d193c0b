"""The smooth surface through the nodes of a mesh file. Its flat faces stay flat."""

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.solid.normals import COPLANAR, corner_normals
from tdbem_mpi.geometry.solid.topology import twins


def _flat(mesh: Mesh) -> Bools:
    """The triangles of plane faces that have a node within them, and of chamfers between those."""
    neighbours = twins(mesh.elements) // 3
    level = np.linalg.norm(mesh.normals[neighbours] - mesh.normals[:, None], axis=2) < COPLANAR
    flat = ~np.isin(mesh.elements, mesh.elements[~level]).all(axis=1)
    while (grown := (level & flat[neighbours]).any(axis=1) & ~flat).any():
        flat |= grown
    return np.asarray(np.isin(mesh.elements, mesh.elements[flat]).all(axis=1))


def true_normals(mesh: Mesh) -> Floats:
    """At the corners of a closed surface, (elements, 3, 3)."""
    normals, curved = mesh.normals[:, None].repeat(3, axis=1), ~_flat(mesh)
    if curved.any():
        normals[curved] = corner_normals(mesh.points, mesh.elements[curved], mesh.normals[curved])
    return normals


def estimate_sag(mesh: Mesh, normals: Floats) -> Floats:
    """How far the surface with these `normals` may lie from each triangle."""
    corners = mesh.points[mesh.elements]
    along, turn = np.roll(corners, -1, axis=1) - corners, np.roll(normals, -1, axis=1) - normals
    return np.asarray(1.25 * np.abs((along * turn).sum(axis=2)).max(axis=1) / 6)
