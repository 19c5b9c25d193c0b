"""New triangles of one size on a closed surface, which keep its edges, flats, sides and volume."""

import io
import zipfile
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.geometry.meshing import MAX_ELEMENTS
from tdbem_mpi.geometry.solid.files import graphs, shells
from tdbem_mpi.geometry.solid.files.bodies import choose_body
from tdbem_mpi.geometry.solid.files.mesher import mesh_with_gmsh, too_fine
from tdbem_mpi.geometry.solid.files.model import FileError
from tdbem_mpi.geometry.solid.files.msh import gmsh_model
from tdbem_mpi.geometry.solid.files.surface import Surface, area_vectors, edge_lengths

_SHARP = np.radians(40.3)  # triangles that turn by more meet in an edge of the body
_FLAT = 1e-4  # those that turn by less lie in one plane, but for the file's rounding


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _patches(surface: Surface, h: float) -> tuple[Ints, Bools, Ints]:
    """The patch of each triangle, whether each patch is flat, and the edges (edges, 2) between.

    A patch ends at a sharp edge, at the end of a side, and around a flat that is wide beside h:
    a narrow one is only a facet of a curved face.
    """
    edges, count = graphs.edges_of(surface.triangles), len(surface.triangles)
    first, second, areas = edges.first // 3, edges.second // 3, area_vectors(surface.corners)
    normals, ends = _unit(areas), edges.ends[edges.first]
    turns = 2 * np.arcsin(
        np.minimum(np.linalg.norm(normals[first] - normals[second], axis=1) / 2, 1)
    )
    plane = graphs.components(count, first[turns < _FLAT], second[turns < _FLAT])
    rims = np.linalg.norm(np.diff(surface.points[ends], axis=1), axis=2).ravel()
    rims *= plane[first] != plane[second]
    perimeters = np.bincount(np.r_[plane[first], plane[second]], np.r_[rims, rims])
    widths = 2 * np.bincount(plane, np.linalg.norm(areas, axis=1)) / perimeters
    wide = np.where(widths[plane] > h / 2, plane, -1)
    smooth = (turns < _SHARP) & (wide[first] == wide[second])
    smooth &= (surface.members[first] == surface.members[second]).all(axis=1)
    patches = graphs.components(count, first[smooth], second[smooth])
    planes = np.bincount(patches[np.unique(graphs.labels_of(np.c_[patches, plane]), True)[1]])
    return patches, planes == 1, ends[patches[first] != patches[second]]


def _bisected(surface: Surface, longest: float) -> Surface:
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
    return np.asarray((bulges.mean(axis=1) * _unit(area_vectors(surface.corners))).sum(axis=1))


def _shifts(surface: Surface, sags: Floats, flat: Bools) -> Floats:
    """For each node, the least shift that lifts the triangles around it by their sags.

    The weights keep the nodes of a flat patch in its plane.
    """
    normals, weights = _unit(area_vectors(surface.corners)), np.where(flat, 1e9, 1.0)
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
    box, volume = (old.points.min(axis=0), old.points.max(axis=0)), shells.volume_of(old)

    def moved(share: float) -> Surface:
        return replace(surface, points=np.clip(lifted + share * outward, *box))

    low, high = -2.0, 2.0
    for _ in range(40):
        share = (low + high) / 2
        low, high = (share, high) if shells.volume_of(moved(share)) < volume else (low, share)
    return moved(low)


def remeshed(surface: Surface, h: float, exterior: bool) -> Surface:
    count = np.linalg.norm(area_vectors(surface.corners), axis=1).sum() / (0.433 * h) / h
    if count > MAX_ELEMENTS:
        raise too_fine(count)
    old = _bisected(surface, surface.size / 16)
    patches, flat, borders = _patches(old, h)
    # Gmsh has absolute tolerances, so it gets a body of about unit size at the origin.
    centre, unit = old.points.mean(axis=0), 2.0 ** np.round(np.log2(old.size))
    points = (old.points - centre) / unit
    content = _packed(points=points, triangles=old.triangles, patches=patches, borders=borders)
    file = mesh_with_gmsh(content, ".npz", float(h / unit))
    model = gmsh_model(replace(file, points=file.points * unit + centre))
    try:
        new, model, _ = choose_body(replace(model, regions=()), None, exterior, curved=False)
        patch = np.array(new.names, dtype=np.int64)[new.members.argmax(axis=1)] - 1
        new = _with_volume(new, mean_sags(new, model.bulges_of(new.triangles)), flat[patch], old)
        shells.check_uncrossed(new)
    except FileError as error:
        fault = str(error).partition(". ")[0]
        raise FileError(
            f"cannot be remeshed to this h: the result {fault}. Lower h.", "h"
        ) from None
    members = old.members[np.unique(patches, return_index=True)[1]][patch]
    return replace(new, names=old.names, members=members)
