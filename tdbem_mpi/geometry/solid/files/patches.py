"""The parts of a closed surface that are remeshed one by one."""

import numpy as np

from tdbem_mpi.arrays import Bools, Ints
from tdbem_mpi.geometry.solid.files import graphs
from tdbem_mpi.geometry.solid.files.surface import Surface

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
    """The patches, with each tube or cone cut lengthwise: laid flat whole, it would be distorted.

    Three pieces keep a tip from being pressed flat.
    """
    thirds = np.zeros(len(patches), dtype=np.int64)
    for patch in np.flatnonzero(~flat):
        normals = surface.normals[patches == patch]
        spreads, axes = np.linalg.eigh(np.cov(normals.T, bias=True))
        if spreads[0] < 0.01 * spreads[2] and spreads[1] > max(spreads[2] / 4, 1e-3):  # a ring
            across = np.cross(axes[:, 0], _SKEW)
            angles = np.arctan2(normals @ across, normals @ np.cross(across, axes[:, 0]))
            thirds[patches == patch] = np.round(angles * 1.5 / np.pi) % 3
    edges = graphs.edges_of(surface.triangles)
    first, second, labels = edges.first // 3, edges.second // 3, 3 * patches + thirds
    inner = labels[first] == labels[second]
    return graphs.components(len(patches), first[inner], second[inner])
