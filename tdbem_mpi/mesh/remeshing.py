"""Remeshing the surface of a body or a crack with triangles of one size, as STL files need.

The surface is divided into *patches* at its sharp edges, at the borders of its sides and around
its large flat faces. Gmsh meshes each patch anew. The new nodes of a body are then moved outward or
inward a little, so that it keeps its volume.

This serves 3D cases only.
"""

import io
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints, off_round
from tdbem_mpi.mesh import topology
from tdbem_mpi.mesh.boundary_3d import choose_body, crack_surface
from tdbem_mpi.mesh.faces_3d import FaceMesh, faces_of
from tdbem_mpi.mesh.generate.subdivision import MAX_ELEMENTS
from tdbem_mpi.mesh.io.gmsh_process import LOWER_H, MeshingError, mesh_with_gmsh, too_many_triangles
from tdbem_mpi.mesh.io.raw_mesh import Finding, MeshError
from tdbem_mpi.mesh.ledges import NarrowFaces, narrow_faces, without_ledges
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.mesh.surface_3d import Triangulation, check_no_crossing, enclosed_volume

EQUILATERAL_AREA = 3**0.5 / 4  # of a triangle with sides of 1
SLIVER_ASPECT = 10  # a triangle with a larger aspect ratio is a sliver; chosen by trial
GOOD_ASPECT = SLIVER_ASPECT / 2  # a mesh with no larger aspect ratio need not be improved
_SHARP_ANGLE = np.radians(off_round(40, 0.3))  # between normals, above which an edge is sharp
_FLAT_ANGLE = 1e-4  # and below which two triangles are coplanar, but for the file's rounding
_CUT_DIRECTION = np.array([0.83, 0.47, 0.3])  # arbitrary but fixed, so cuts of coaxial tubes meet
_ALGORITHMS = 6, 1  # Gmsh's Frontal-Delaunay, and MeshAdapt, which copes better with tight bends
_SIZE_FACTORS = np.array([1, 0.7, 0.5, 0.35])  # on h, tried in turn until Gmsh succeeds


class _Patched(NamedTuple):
    """A surface that is divided into patches."""

    surface: Triangulation
    patches: Ints  # (triangles,): the patch of each
    flat: Bools  # (patches,)
    pieces: Ints  # (triangles,): see `_pieces`


def _patched(surface: Triangulation, h: float) -> _Patched:
    """Divide a surface into patches.

    A patch is a part of the surface that is remeshed as one. It ends at a sharp edge, at the border
    of a side, and around a flat face that is large compared with the new element size `h`. A small
    or narrow flat face is taken as a facet of a curved one.
    """
    edges = topology.half_edges(surface.triangles)
    count = len(surface.triangles)
    first = edges.first // 3
    second = edges.second // 3
    normals = surface.normals
    ends = edges.ends[edges.first]
    angles = 2 * np.arcsin(
        np.minimum(np.linalg.norm(normals[first] - normals[second], axis=1) / 2, 1)
    )
    plane = topology.components(count, first[angles < _FLAT_ANGLE], second[angles < _FLAT_ANGLE])
    border_lengths = np.linalg.norm(np.diff(surface.points[ends], axis=1), axis=2).ravel()
    border_lengths *= plane[first] != plane[second]
    perimeters = np.bincount(
        np.r_[plane[first], plane[second]], np.r_[border_lengths, border_lengths], plane.max() + 1
    )
    areas = np.bincount(plane, surface.areas)
    wide = np.where(((areas > 3 * h * h) & (4 * areas > h * perimeters))[plane], plane, -1)
    smooth = (angles < _SHARP_ANGLE) & (wide[first] == wide[second])
    smooth &= (surface.in_side[first] == surface.in_side[second]).all(axis=1)
    patches = topology.components(count, first[smooth], second[smooth])
    planes = np.bincount(patches[np.unique(topology.row_labels(np.c_[patches, plane]), True)[1]])
    flat = planes == 1
    return _Patched(surface, patches, flat, _pieces(surface, patches, flat))


def _with_ledges_closed(patched: _Patched, ledges: Bools, h: float) -> _Patched:
    """Remove the triangles `ledges`, which are narrow beside `h`. The others keep their patches."""
    if not ledges.any():
        return patched
    surface, sources = without_ledges(patched.surface, patched.patches, ledges, h)
    remaining, patches = np.unique(patched.patches[sources], return_inverse=True)
    pieces = np.unique(patched.pieces[sources], return_inverse=True)[1]
    return _Patched(surface, patches, patched.flat[remaining], pieces)


def _pieces(surface: Triangulation, patches: Ints, flat: Bools) -> Ints:
    """Return the piece of each triangle: its patch, or a lengthwise third of a tube or a cone.

    Gmsh maps each piece onto a plane, which would distort a whole tube, and flatten the apex of a
    cone. `patches` and `flat` are as in `_Patched`.
    """
    thirds = np.zeros(len(patches), dtype=np.int64)
    for patch in np.flatnonzero(~flat):
        normals = surface.normals[patches == patch]
        spreads, axes = np.linalg.eigh(np.cov(normals.T, bias=True))
        if spreads[0] < 0.01 * spreads[2] and spreads[1] > max(spreads[2] / 4, 1e-3):  # a ring
            across = np.cross(axes[:, 0], _CUT_DIRECTION)
            angles = np.arctan2(normals @ across, normals @ np.cross(across, axes[:, 0]))
            thirds[patches == patch] = np.round(angles * 1.5 / np.pi) % 3
    edges = topology.half_edges(surface.triangles)
    first = edges.first // 3
    second = edges.second // 3
    labels = 3 * patches + thirds
    inner = labels[first] == labels[second]
    return topology.components(len(patches), first[inner], second[inner])


def _npz_bytes(**arrays: np.ndarray) -> bytes:
    """Return the arrays as an .npz file without timestamps, so equal arrays give equal bytes."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as file:
                np.save(file, array)
    return content.getvalue()


def mean_sags(surface: Triangulation, midside_offsets: Floats) -> Floats:
    """Return the mean distance, along the normal, from each triangle to the curved surface.

    `midside_offsets` (triangles, 3, 3) runs from the middle of each straight edge to the curved
    edge.
    """
    return np.asarray((midside_offsets.mean(axis=1) * surface.normals).sum(axis=1))


def _node_shifts(surface: Triangulation, sags: Floats, flat: Bools) -> Floats:
    """Return the node displacements (nodes, 3) that move each triangle by `sags` along its normal.

    They are a least-squares fit. The triangles in the mask `flat` have a large weight, which keeps
    their nodes in their plane.
    """
    normals = surface.normals
    weights = np.where(flat, 1e9, 1.0)
    matrices = np.tile(0.2 * np.eye(3), (len(surface.points), 1, 1))
    loads = np.zeros((len(surface.points), 3, 1))
    for nodes in surface.triangles.T:
        np.add.at(matrices, nodes, np.einsum("t,ti,tj->tij", weights, normals, normals))
        np.add.at(loads[..., 0], nodes, (sags * ~flat)[:, None] * normals)
    return np.asarray(np.linalg.solve(matrices, loads)[..., 0])


def _with_volume(
    surface: Triangulation, sags: Floats, flat: Bools, old: Triangulation
) -> Triangulation:
    """Move the nodes of curved patches, by bisection, until `surface` has the volume of `old`.

    Flat triangles cut into a curved face, and so lose volume. The nodes stay within the old
    bounding box, so that a body that touched a floor does not penetrate it. `sags` is the result
    of `mean_sags`, and `flat` is the mask of the triangles on flat patches.
    """
    lifted = surface.points + _node_shifts(surface, sags, flat)
    outward = _node_shifts(surface, np.abs(sags), flat)
    box = (old.points.min(axis=0), old.points.max(axis=0))
    volume = enclosed_volume(old)

    def moved(factor: float) -> Triangulation:
        return replace(surface, points=np.clip(lifted + factor * outward, *box))

    low = -2.0
    high = 2.0
    for _ in range(40):
        factor = (low + high) / 2
        if enclosed_volume(moved(factor)) < volume:
            low = factor
        else:
            high = factor
    return moved(low)


def _new_faces(patched: _Patched, h: float, algorithm: int) -> FaceMesh:
    """Have Gmsh mesh the patches to size `h`. Patch k becomes the side with the name k + 1."""
    old = patched.surface
    # Gmsh has absolute tolerances, so it gets a body of about unit size at the origin.
    centre = old.points.mean(axis=0)
    unit = 2.0 ** np.round(np.log2(old.size))
    content = _npz_bytes(
        points=(old.points - centre) / unit,
        triangles=old.triangles,
        patches=patched.patches,
        pieces=patched.pieces,
        algorithm=np.array(algorithm),
    )
    raw = mesh_with_gmsh(content, ".npz", float(h / unit))
    return faces_of(replace(raw, points=raw.points * unit + centre))


def _invalid_result(error: MeshError) -> MeshingError:
    return MeshingError(f"cannot be remeshed: the result {error.problem}. {LOWER_H}")


def _remesh_body(
    old: Triangulation, patched: _Patched, exterior: bool, h: float, algorithm: int
) -> Triangulation:
    """Remesh the patches of the closed surface `old` once, or raise `MeshingError`."""
    mesh = _new_faces(patched, h, algorithm)
    try:
        new, mesh, _ = choose_body(replace(mesh, regions=()), None, exterior, curved=False)
        patch = np.array(new.names, dtype=np.int64)[new.in_side.argmax(axis=1)] - 1
        sags = mean_sags(new, mesh.midside_offsets(new.triangles))
        new = _with_volume(new, sags, patched.flat[patch], old)
        check_no_crossing(new)
    except MeshError as error:
        raise _invalid_result(error) from None
    members = patched.surface.in_side[np.unique(patched.patches, return_index=True)[1]][patch]
    return replace(new, names=old.names, in_side=members)


def _remesh_crack(old: Triangulation, h: float, algorithm: int) -> Triangulation:
    """Remesh an open surface once, or raise `MeshingError`. Its orientation may change."""
    mesh = _new_faces(_patched(old, h), h, algorithm)
    try:
        return triangulation_of(crack_surface(replace(mesh, curved=None), None))
    except MeshError as error:
        raise _invalid_result(error) from None


def _first_success(
    remesh: Callable[[float, int], Triangulation], sizes: Floats, area: float
) -> tuple[Triangulation, float]:
    """Return the best `remesh(size, algorithm)` at the first of `sizes` that succeeds.

    That size is returned too. `area` is that of the surface.
    """
    failures = []
    for size in sizes:
        count = area / (EQUILATERAL_AREA * size) / size
        if count > MAX_ELEMENTS:
            raise too_many_triangles(count)
        found = []
        for algorithm in _ALGORITHMS:
            try:
                found.append(remesh(size, algorithm))
            except MeshingError as error:
                failures.append(error)
            if found and found[-1].aspect_ratios.max() <= GOOD_ASPECT:
                break
        if found:
            return min(found, key=lambda new: new.aspect_ratios.max()), size
    raise failures[-1]


def _width_and_place(surface: Triangulation, narrow: NarrowFaces, mask: Bools) -> str:
    """Describe the largest of the narrow triangles `mask`, as in "0.001 wide at (0, 0, 1)"."""
    largest = (surface.areas * mask).argmax()
    place = surface.format_point(surface.corners[largest].mean(axis=0))
    return f"{narrow.widths[largest]:.2g} wide at {place}"


def _size_findings(size: float, h: float) -> list[Finding]:
    return [Finding("remeshed_finer", {"size": size})] if size < h else []


def remeshed(
    surface: Triangulation, h: float, exterior: bool
) -> tuple[Triangulation, list[Finding]]:
    """Return a closed surface remeshed to `h`, or to less if Gmsh fails, and what to warn of."""
    old = surface.compact()
    narrow = narrow_faces(old, _patched(old, h).patches, h)

    def remesh(size: float, algorithm: int) -> Triangulation:
        patched = _with_ledges_closed(_patched(old, size), narrow.ledges, h)
        return _remesh_body(old, patched, exterior, size, algorithm)

    # Somewhat smaller elements are no help with a thin wall, and each try is slow.
    factors = _SIZE_FACTORS[:1] if narrow.walls.any() else _SIZE_FACTORS
    try:
        new, size = _first_success(remesh, h * factors, old.areas.sum())
    except MeshingError:
        if not narrow.walls.any():
            raise
        wall = _width_and_place(old, narrow, narrow.walls)
        raise MeshError(
            f"cannot be remeshed: it has a wall or a slit {wall}, which is too thin for h. Take "
            "that out of the part, or make it wider."
        ) from None
    findings = _size_findings(size, h)
    if narrow.ledges.any():
        what = _width_and_place(old, narrow, narrow.ledges)
        findings.append(Finding("closed_ledge", {"what": what}))
    return new, findings


def triangulation_of(crack: Mesh) -> Triangulation:
    """Return the triangles of a crack as a surface without sides."""
    return Triangulation(crack.points, crack.elements, (), np.zeros((len(crack.elements), 0), bool))


def remeshed_crack(crack: Mesh, h: float) -> tuple[Mesh, list[Finding]]:
    """Return a crack remeshed to `h`, or to less if Gmsh fails, and what to warn of.

    The new nodes lie on the old triangles and the old front, and the normals keep their sense.
    """
    old = triangulation_of(crack)
    new, size = _first_success(partial(_remesh_crack, old), h * _SIZE_FACTORS, old.areas.sum())
    beneath = closest_points(crack, new.corners.mean(axis=1))[0]
    same_sense = (new.normals * old.normals[beneath]).sum() > 0
    triangles = new.triangles if same_sense else new.triangles[:, ::-1].copy()
    return Mesh(new.points, triangles, {}, bounded=False), _size_findings(size, h)
