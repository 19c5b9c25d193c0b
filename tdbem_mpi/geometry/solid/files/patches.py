"""The parts of a closed surface that are remeshed one by one."""

import numpy as np

from tdbem_mpi.arrays import Bools, Ints
from tdbem_mpi.geometry.solid.files import graphs
from tdbem_mpi.geometry.solid.files.surface import Surface, edge_lengths

_SHARP = np.radians(40.3)  # triangles that turn by more meet in an edge of the body
_FLAT = 1e-4  # those that turn by less lie in one plane, but for the file's rounding
_SKEW = np.array([0.83, 0.47, 0.3])  # places the cuts, so that those of coaxial tubes meet


def patches_of(surface: Surface, h: float) -> tuple[Ints, Bools]:
    """The patch of each triangle, and whether each patch is flat.

    A patch ends at a sharp edge, at the end of a side, and around a flat that is large beside h:
    a small or narrow one is only a facet of a curved face.
    """
    edges, count = graphs.edges_of(surface.triangles), len(surface.triangles)
    first, second = edges.first // 3, edges.second // 3
    normals, ends = surface.normals, edges.ends[edges.first]
    turns = 2 * np.arcsin(
        np.minimum(np.linalg.norm(normals[first] - normals[second], axis=1) / 2, 1)
    )
    plane = graphs.components(count, first[turns < _FLAT], second[turns < _FLAT])
    rims = np.linalg.norm(np.diff(surface.points[ends], axis=1), axis=2).ravel()
    rims *= plane[first] != plane[second]
    perimeters = np.bincount(np.r_[plane[first], plane[second]], np.r_[rims, rims])
    areas = np.bincount(plane, surface.areas)
    wide = np.where(((areas > 3 * h * h) & (4 * areas > h * perimeters))[plane], plane, -1)
    smooth = (turns < _SHARP) & (wide[first] == wide[second])
    smooth &= (surface.members[first] == surface.members[second]).all(axis=1)
    patches = graphs.components(count, first[smooth], second[smooth])
    planes = np.bincount(patches[np.unique(graphs.labels_of(np.c_[patches, plane]), True)[1]])
    return patches, planes == 1


def pieces_of(surface: Surface, patches: Ints, flat: Bools) -> Ints:
    """The patches, with each tube or cone cut lengthwise. Laid flat whole, it is distorted."""
    normals, halves = surface.normals, np.zeros(len(patches), dtype=np.int64)
    for patch in np.flatnonzero(~flat):
        own = normals[patches == patch]
        spreads, axes = np.linalg.eigh(np.cov(own.T, bias=True))
        if spreads[0] < 0.01 * spreads[2] and np.ptp(own @ axes[:, 1]) > 1.1:
            halves[patches == patch] = own @ np.cross(axes[:, 0], _SKEW) > 0
    edges = graphs.edges_of(surface.triangles)
    first, second, labels = edges.first // 3, edges.second // 3, 2 * patches + halves
    inner = labels[first] == labels[second]
    return graphs.components(len(patches), first[inner], second[inner])


def bisected(surface: Surface, longest: float) -> Surface:
    """The same shape without long edges. Gmsh cannot lay a tube of long slivers flat.

    Every long edge is halved from both its sides, so the triangles still fit together.
    """
    corners, sources = surface.corners, np.arange(len(surface.triangles))
    while (long := (lengths := edge_lengths(corners)).max(axis=1) > longest).any():
        turned = (lengths[long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        a, b, c = np.take_along_axis(corners[long], turned[..., None], axis=1).transpose(1, 0, 2)
        halves = np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)
        corners = np.concatenate([corners[~long], *halves])
        sources = np.concatenate([sources[~long], sources[long], sources[long]])
    points = corners.reshape(-1, 3)
    labels = graphs.labels_of(points)
    points = points[np.unique(labels, return_index=True)[1]]
    return Surface(points, labels.reshape(-1, 3), surface.names, surface.members[sources])
