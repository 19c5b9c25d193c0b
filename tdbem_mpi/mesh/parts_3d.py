"""Dividing the faces of a 3D mesh into *parts*: the bodies that it holds, even if they touch.

The parts follow from how the cells are connected, before any geometric check. Volume cells belong
together if they share a face. Surface cells form closed shells, and a shell within another is the
wall of a cavity in it.
"""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh import surface_3d, topology
from tdbem_mpi.mesh.faces_3d import FaceMesh, boundary_rows, triangulate
from tdbem_mpi.mesh.io.raw_mesh import NONE, MeshError
from tdbem_mpi.mesh.proximity import winding_number

_SAMPLES = 12  # points of a shell that must all lie within another, for it to be a cavity
_DEPTH = 1e-3  # of those points beneath the shell, relative to the width of their triangle
_LOOSE_CELLS = 10  # with more cells that share no face, a file simply repeats its nodes


def _split(rows: Ints, labels: Ints) -> list[Ints]:
    """Return the `rows` that have the label 0, those that have the label 1, and so on."""
    return np.split(rows[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def connected_volumes(mesh: FaceMesh, rows: Ints) -> list[Ints]:
    """Split the faces `rows` into the sets of volumes that are connected through shared faces."""
    rows = np.unique(rows[mesh.owners[rows] != NONE])
    if not rows.size:
        return []
    links = [
        topology.equal_pairs(own)
        for own in (mesh.owners[rows], topology.face_labels(mesh.faces[rows]))
    ]
    labels = topology.components(len(rows), *map(np.concatenate, zip(*links, strict=True)))
    return _split(rows, labels)


def _edges(faces: Ints) -> Ints:
    """Return the edges (4 * faces, 2), lower node first. The fourth of a triangle is void."""
    corners = np.where(faces == NONE, faces[:, :1], faces)
    ends = np.stack([corners, np.roll(corners, -1, axis=1)], axis=-1)
    return np.sort(ends.reshape(-1, 2), axis=1)


def _shells(mesh: FaceMesh, merged: FaceMesh, rows: Ints) -> list[Ints]:
    """Split the surface cells `rows` into closed shells, or return none if some edge is left open.

    Where shells touch along an edge, four or more faces meet. Two of them belong together if they
    shared the edge before the nodes were merged, and otherwise if they follow each other in the
    file, which lists one body after the other.
    """
    rows = boundary_rows(mesh, rows)
    edges = _edges(merged.faces[rows])
    proper = edges[:, 0] != edges[:, 1]
    corners = proper.reshape(-1, 4).sum(axis=1)
    used = np.flatnonzero(proper & np.repeat(corners > 2, 4))
    labels = topology.row_labels(edges[used])
    if not used.size or (np.bincount(labels) % 2).any():
        return []
    unmerged = topology.row_labels(_edges(mesh.faces[rows])[used])
    first_use = np.unique(unmerged, return_index=True)[1][unmerged]
    neighbours = used[np.lexsort([first_use, labels])].reshape(-1, 2) // 4
    shells = _split(np.arange(len(rows)), topology.components(len(rows), *neighbours.T))
    # A triangle that the file has twice closes on itself, and bounds nothing.
    return [rows[own] for own in shells if len(own) > 2]


def _outward_corners(merged: FaceMesh, rows: Ints) -> Floats:
    """Return the triangles (count, 3, 3) of one closed shell, with outward normals."""
    bare = FaceMesh(merged.points, merged.faces[rows], merged.owners[rows], merged.default_region)
    surface, _ = surface_3d.oriented(triangulate(bare, np.arange(len(rows)), curved=False))
    return surface.corners if surface_3d.enclosed_volume(surface) > 0 else surface.corners[:, ::-1]


def _encloses(outer: Floats, inner: Floats) -> bool:
    """Return whether one shell lies within another, which it may touch. Both point outward."""
    sample = inner[:: -(-len(inner) // _SAMPLES)]
    normals = surface_3d.area_vectors(sample)
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    points = sample.mean(axis=1) - _DEPTH * surface_3d.heights(sample)[:, None] * normals
    return all(winding_number(outer, point) > 0.5 for point in points)


def _with_cavities(merged: FaceMesh, shells: list[Ints]) -> list[Ints]:
    """Join each outer shell with the walls of its cavities. A shell in a cavity is outer again."""
    corners = [_outward_corners(merged, rows) for rows in shells]
    low = np.array([own.min(axis=(0, 1)) for own in corners])
    high = np.array([own.max(axis=(0, 1)) for own in corners])
    around: list[list[int]] = [[] for _ in shells]
    for outer in range(len(shells)):
        for inner in np.flatnonzero(((low >= low[outer]) & (high <= high[outer])).all(axis=1)):
            # Of two equal shells, the first is the wall of a cavity, and the second fills it.
            if inner == outer or inner in around[outer]:
                continue
            if _encloses(corners[outer], corners[inner]):
                around[inner].append(outer)
    depths = [len(hosts) for hosts in around]
    parts = {k: [shells[k]] for k, depth in enumerate(depths) if depth % 2 == 0}
    for k, hosts in enumerate(around):
        if depths[k] % 2:
            host = max(hosts, key=depths.__getitem__)
            parts.setdefault(host, [shells[host]]).append(shells[k])
    return [np.concatenate(own) for own in parts.values()]


def separate_parts(mesh: FaceMesh, merged: FaceMesh, rows: Ints) -> list[Ints]:
    """Return the faces of each body among the faces `rows`, in the order of the file.

    `merged` is `mesh` with its coincident nodes merged. If the faces cannot be divided into closed
    parts, they are returned as one.
    """
    parts = connected_volumes(mesh, rows)
    if len(parts) > _LOOSE_CELLS and max(map(len, parts)) <= 6:
        mesh = merged
        parts = connected_volumes(mesh, rows)
    if parts:
        on_boundary = np.zeros(len(mesh.faces), dtype=bool)
        on_boundary[boundary_rows(mesh, rows)] = True
        return sorted(parts, key=lambda own: own[on_boundary[own].argmax()])
    # The second try is without the triangles that the file has twice.
    shells = _shells(mesh, merged, rows) or _shells(merged, merged, rows)
    try:
        return _with_cavities(merged, shells) if len(shells) > 1 else [rows]
    except MeshError:
        return [rows]
