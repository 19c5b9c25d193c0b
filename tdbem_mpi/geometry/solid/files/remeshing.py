"""New triangles of one size on a closed surface, which keep its edges, flats, sides and volume."""

import io
import zipfile
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Bools, Floats
from tdbem_mpi.geometry.meshing import MAX_ELEMENTS
from tdbem_mpi.geometry.solid.files import shells
from tdbem_mpi.geometry.solid.files.bodies import choose_body
from tdbem_mpi.geometry.solid.files.mesher import LOWER_H, MeshingError, mesh_with_gmsh, too_fine
from tdbem_mpi.geometry.solid.files.model import FileError
from tdbem_mpi.geometry.solid.files.msh import gmsh_model
from tdbem_mpi.geometry.solid.files.patches import patches_of, pieces_of
from tdbem_mpi.geometry.solid.files.surface import Surface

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
    normals, weights = surface.normals, np.where(flat, 1e9, 1.0)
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


def _attempt(old: Surface, h: float, algorithm: int, exterior: bool) -> Surface:
    patches, flat = patches_of(old, h)
    # Gmsh has absolute tolerances, so it gets a body of about unit size at the origin.
    centre, unit = old.points.mean(axis=0), 2.0 ** np.round(np.log2(old.size))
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
        shells.check_uncrossed(new)
    except FileError as error:
        fault = str(error).partition(". ")[0]
        raise MeshingError(f"cannot be remeshed: the result {fault}. {LOWER_H}") from None
    members = old.members[np.unique(patches, return_index=True)[1]][patch]
    return replace(new, names=old.names, members=members)


def remeshed(surface: Surface, h: float, exterior: bool) -> tuple[Surface, float]:
    """The new surface, and the size of its triangles: below h if the body's details need that."""
    old, failures = surface.compact(), []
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
