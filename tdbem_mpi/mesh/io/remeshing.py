"""New triangles of one size on a closed surface, which keep its edges, flats, sides and volume.

The parts of a closed surface that are remeshed one by one.
"""

import io
import zipfile
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh import checks, topology
from tdbem_mpi.mesh.boundary_3d import choose_body
from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS
from tdbem_mpi.mesh.io.gmsh_file import gmsh_model
from tdbem_mpi.mesh.io.gmsh_process import LOWER_H, MeshingError, mesh_with_gmsh, too_fine
from tdbem_mpi.mesh.io.raw_mesh import FileError
from tdbem_mpi.mesh.surface_3d import Surface

_SHARP = np.radians(40.3)  # triangles that turn by more meet in an edge of the body
_FLAT = 1e-4  # those that turn by less lie in one plane, but for the file's rounding
_SKEW = np.array([0.83, 0.47, 0.3])  # places the cuts, so that those of coaxial tubes meet


def patches_of(surface: Surface, h: float) -> tuple[Ints, Bools]:
    """The patch of each triangle, and whether each patch is flat.

    A patch ends at a sharp edge, at the end of a side, and around a flat that is large beside h:
    a small or narrow one is only a facet of a curved face.
    """
    edges = topology.edges_of(surface.triangles)
    count = len(surface.triangles)
    first = edges.first // 3
    second = edges.second // 3
    normals = surface.normals
    ends = edges.ends[edges.first]
    turns = 2 * np.arcsin(
        np.minimum(np.linalg.norm(normals[first] - normals[second], axis=1) / 2, 1)
    )
    plane = topology.components(count, first[turns < _FLAT], second[turns < _FLAT])
    rims = np.linalg.norm(np.diff(surface.points[ends], axis=1), axis=2).ravel()
    rims *= plane[first] != plane[second]
    perimeters = np.bincount(np.r_[plane[first], plane[second]], np.r_[rims, rims])
    areas = np.bincount(plane, surface.areas)
    wide = np.where(((areas > 3 * h * h) & (4 * areas > h * perimeters))[plane], plane, -1)
    smooth = (turns < _SHARP) & (wide[first] == wide[second])
    smooth &= (surface.members[first] == surface.members[second]).all(axis=1)
    patches = topology.components(count, first[smooth], second[smooth])
    planes = np.bincount(patches[np.unique(topology.labels_of(np.c_[patches, plane]), True)[1]])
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
    edges = topology.edges_of(surface.triangles)
    first = edges.first // 3
    second = edges.second // 3
    labels = 3 * patches + thirds
    inner = labels[first] == labels[second]
    return topology.components(len(patches), first[inner], second[inner])


EQUILATERAL = 3**0.5 / 4  # the area of such a triangle with sides of 1
SLIVER = 10  # a triangle's length over its height
_ALGORITHMS = 6, 1  # Gmsh's Frontal-Delaunay, and MeshAdapt, which copes better with tight bends
_SHRINKING = np.array([1, 0.7, 0.5, 0.35])


def _packed(**arrays: np.ndarray) -> bytes:
    """An .npz file without the time of day, so that equal arrays give equal bytes."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.save(file, array)
    return content.getvalue()


def mean_sags(surface: Surface, bulges: Floats) -> Floats:
    """How far the curved surface lies beyond each triangle, on average, from its edges' bulges."""
    return np.asarray((bulges.mean(axis=1) * surface.normals).sum(axis=1))


def _shifts(surface: Surface, sags: Floats, flat: Bools) -> Floats:
    """For each node, the least shift that lifts the triangles around it by their sags.

    The weights keep the nodes of a flat patch in its plane.
    """
    normals = surface.normals
    weights = np.where(flat, 1e9, 1.0)
    matrices = np.tile(0.2 * np.eye(3), (len(surface.points), 1, 1))
    loads = np.zeros((len(surface.points), 3, 1))
    for nodes in surface.triangles.T:
        np.add.at(matrices, nodes, np.einsum("t,ti,tj->tij", weights, normals, normals))
        np.add.at(loads[..., 0], nodes, (sags * ~flat)[:, None] * normals)
    return np.asarray(np.linalg.solve(matrices, loads)[..., 0])


def _with_volume(surface: Surface, sags: Floats, flat: Bools, old: Surface) -> Surface:
    """Chords cut into a curved face. Move its nodes to make up for that.

    They stay within the old bounding box, so that a body that touched a floor does not enter it.
    """
    lifted = surface.points + _shifts(surface, sags, flat)
    outward = _shifts(surface, np.abs(sags), flat)
    box = (old.points.min(axis=0), old.points.max(axis=0))
    volume = checks.volume_of(old)

    def moved(share: float) -> Surface:
        return replace(surface, points=np.clip(lifted + share * outward, *box))

    low = -2.0
    high = 2.0
    for _ in range(40):
        share = (low + high) / 2
        low, high = (share, high) if checks.volume_of(moved(share)) < volume else (low, share)
    return moved(low)


def _attempt(old: Surface, h: float, algorithm: int, exterior: bool) -> Surface:
    patches, flat = patches_of(old, h)
    # Gmsh has absolute tolerances, so it gets a body of about unit size at the origin.
    centre = old.points.mean(axis=0)
    unit = 2.0 ** np.round(np.log2(old.size))
    content = _packed(
        points=(old.points - centre) / unit,
        triangles=old.triangles,
        patches=patches,
        pieces=pieces_of(old, patches, flat),
        algorithm=np.array(algorithm),
    )
    file = mesh_with_gmsh(content, ".npz", float(h / unit))
    model = gmsh_model(replace(file, points=file.points * unit + centre))
    try:
        new, model, _ = choose_body(replace(model, regions=()), None, exterior, curved=False)
        patch = np.array(new.names, dtype=np.int64)[new.members.argmax(axis=1)] - 1
        new = _with_volume(new, mean_sags(new, model.bulges_of(new.triangles)), flat[patch], old)
        checks.check_uncrossed(new)
    except FileError as error:
        fault = str(error).partition(". ")[0]
        raise MeshingError(f"cannot be remeshed: the result {fault}. {LOWER_H}") from None
    members = old.members[np.unique(patches, return_index=True)[1]][patch]
    return replace(new, names=old.names, members=members)


def remeshed(surface: Surface, h: float, exterior: bool) -> tuple[Surface, float]:
    """The new surface, and the size of its triangles: below h if the body's details need that."""
    old = surface.compact()
    failures = []
    for size in h * _SHRINKING:
        count = surface.areas.sum() / (EQUILATERAL * size) / size
        if count > MAX_ELEMENTS:
            raise too_fine(count)
        found = []
        for algorithm in _ALGORITHMS:
            try:
                found.append(_attempt(old, size, algorithm, exterior))
            except MeshingError as error:
                failures.append(error)
            if found and found[-1].aspects.max() <= SLIVER / 2:
                break
        if found:
            return min(found, key=lambda new: new.aspects.max()), size
    raise failures[-1]
