"""From the content of a file to the boundary of a body in three dimensions.

A plane case asks `holds_solid` too, so the readers are imported only when they are needed.

The steps from a file of any kind to a mesh: read or mesh it, choose the body, and judge it.
"""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from tdbem_mpi.mesh import checks, polygons
from tdbem_mpi.mesh.boundary_3d import Body, choose_body, without_sheets
from tdbem_mpi.mesh.generate.subdivision import check_count
from tdbem_mpi.mesh.io.abaqus import read_abaqus
from tdbem_mpi.mesh.io.gmsh_file import GmshFile, gmsh_model, read_gmsh
from tdbem_mpi.mesh.io.gmsh_process import drawing_only, mesh_with_gmsh
from tdbem_mpi.mesh.io.raw_mesh import FileError, Model
from tdbem_mpi.mesh.io.remeshing import EQUILATERAL, SLIVER, mean_sags, remeshed
from tdbem_mpi.mesh.io.stl_obj import read_obj, read_stl
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import WHOLE
from tdbem_mpi.mesh.surface_3d import Surface
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode

_VOLUME_ERROR = 0.02


class Request(NamedTuple):
    kind: str
    name: str
    region: str | None
    scale: float | None
    h: float | None
    exterior: bool
    key: str  # of the geometry table
    cracks: tuple[str, ...] = ()  # the surfaces that are no part of the boundary


def model_of(content: bytes, request: Request) -> Model:
    """In the file's own units."""
    h = request.h and request.h / (request.scale or 1.0)
    match request.kind:
        case "stl":
            return read_stl(content)
        case "obj":
            return read_obj(content)
        case "inp":
            return read_abaqus(content)
        case "msh":
            return gmsh_model(read_gmsh(content, request.name, f"{request.key}.file"))
        case "geo":
            return gmsh_model(mesh_with_gmsh(drawing_only(content), ".geo", h))
        case "step":
            return gmsh_model(mesh_with_gmsh(content, ".step", h))
    raise FileError(
        "has a format that is not read. Save it as .msh, .stl, .obj, .inp or .step; Gmsh and "
        "'meshio convert' can do that."
    )


def _sliver_remarks(surface: Surface, meshed: bool) -> list[str]:
    aspects = surface.aspects
    if aspects.max() <= SLIVER:
        return []
    h = np.sqrt(surface.areas.sum() / (1000 * EQUILATERAL))
    remedy = f"Give h to have it remeshed: h = {h:.2g} makes 1,000 triangles or more."
    if meshed:
        remedy = "Lower h, or take the small feature there out of the drawing."
    return [
        f"{'gives' if meshed else 'has'} {np.count_nonzero(aspects > SLIVER)} slivers, up to "
        f"{aspects.max():.0f} times as long as they are wide, at "
        f"{surface.place(surface.corners[aspects.argmax()].mean(axis=0))}. They cost accuracy and "
        f"stability. {remedy}"
    ]


def _volume_remarks(surface: Surface, volume: float) -> list[str]:
    error = checks.volume_of(surface) / volume - 1
    if abs(error) <= _VOLUME_ERROR:
        return []
    return [
        f"is meshed with {abs(error):.1%} too {'much' if error > 0 else 'little'} volume, since "
        "flat triangles stand for its curved faces. Halving h takes that to a quarter."
    ]


def _drawn_volume(body: Body) -> float:
    surface = body.surface
    sags = mean_sags(surface, body.model.bulges_of(surface.triangles))
    return checks.volume_of(surface) + float(surface.areas @ sags)


def solid_of(content: bytes, request: Request) -> tuple[Mesh, list[str]]:
    """The mesh, and remarks that follow the file's name."""
    meshed = request.kind in ("geo", "step")
    h = request.h
    model = without_sheets(model_of(content, request), request.cracks).scaled(request.scale or 1.0)
    body = choose_body(model, request.region, request.exterior, curved=not meshed)
    surface = body.surface
    remarks = list(body.remarks)
    if meshed:
        remarks += _volume_remarks(surface, _drawn_volume(body))
    elif h and (request.kind in ("stl", "obj") or surface.aspects.max() > SLIVER):
        surface, size = remeshed(surface, h, request.exterior)
        meshed = True
        if request.kind not in ("stl", "obj"):
            remarks.append("has slivers, so it is remeshed. Without h, its elements are kept.")
        if size < h:
            remarks.append(f"has details that h is too large for. It is remeshed to {size:.3g}.")
        remarks += _volume_remarks(surface, checks.volume_of(body.surface))
    if request.kind == "step" and request.scale is None:
        remarks.append(
            f"is read in millimetres, whatever its own unit, and so is {surface.size:.3g} across. "
            "Give scale = 0.001 for metres, or scale = 1 for millimetres."
        )
    check_count(len(surface.triangles), f"{request.key}.h")
    remarks += _sliver_remarks(surface, meshed)
    surface = surface.compact()
    members = zip(surface.names, surface.members.T, strict=True)
    sides = {name: np.flatnonzero(own) for name, own in members if own.any()}
    sides = sides or {WHOLE: np.arange(len(surface.triangles))}
    return Mesh(surface.points, surface.triangles, sides, not request.exterior), remarks


_KINDS = {
    ".stl": "stl",
    ".obj": "obj",
    ".inp": "inp",
    ".geo": "geo",
    ".step": "step",
    ".stp": "step",
}
_OTHERS = ".ply .off .vtk .vtu .mesh .med .bdf .nas .xdmf .iges .igs .brep .3mf .sldprt .fcstd"


def _kind(content: bytes, name: str) -> str:
    """Gmsh's own format is known by its content, whatever the name."""
    if re.search(r"\$MeshFormat\s", decode(content[:40_000])):
        return "msh"
    suffix = PurePath(name.strip()).suffix.lower()
    return _KINDS.get(suffix, "other" if suffix in _OTHERS.split() else "msh")


def _is_plane(file: GmshFile, region: str | None) -> bool:
    """Whether z is constant, as far as the reader of plane meshes would look."""
    groups = file.find_groups(2, region) if region is not None else set()
    blocks = [block for block in file.blocks_of(2) if groups.intersection(block.groups)]
    if groups and not blocks:
        surfaces = [s for s in file.entities_of(2).values() if groups.intersection(s.groups)]
        curves = {curve for surface in surfaces for curve in surface.boundary}
        blocks = [block for block in file.blocks_of(1) if block.entity in curves]
    blocks = blocks or file.blocks_of(1) + file.blocks_of(2)
    if not blocks:
        return True
    points = file.points[np.concatenate([block.nodes.ravel() for block in blocks])]
    if not (np.abs(points) <= 1e30).all():
        return True
    return bool(np.ptp(points[:, 2]) <= 100 * polygons.tolerance(points[:, :2]))


def holds_solid(content: bytes, name: str, region: str | None = None) -> bool:
    """False for a Gmsh mesh in a plane of constant z, and for one that cannot be read.

    With `region`, only that physical surface need be plane.
    """
    if _kind(content, name) != "msh":
        return True
    try:
        file = read_gmsh(content, name, "")
    except BadKeyError:
        return False
    return bool(file.blocks_of(3)) or not _is_plane(file, region)


def read_solid(
    content: bytes,
    name: str,
    region: str | None,
    scale: float | None,
    h: float | None,
    exterior: bool,
    key: str,
    warnings: list[str],
    cracks: Sequence[str] = (),
) -> Mesh:
    """The closed boundary of one body, or of the space around the file's bodies if `exterior`.

    `key` is that of the geometry table. `h`, which applies after `scale`, is the size to which a
    drawing is meshed, and an STL or OBJ file remeshed. Other meshes keep their elements unless
    they have slivers. The surfaces that `cracks` name are left out.
    """
    from tdbem_mpi.mesh.io.raw_mesh import FileError

    request = Request(_kind(content, name), name, region, scale, h, exterior, key, tuple(cracks))
    try:
        mesh, remarks = solid_of(content, request)
    except FileError as error:
        raise BadKeyError(f"{key}.{error.key}", f"'{name}' {error}") from None
    warnings += [f"{key}.file: '{name}' {remark}" for remark in remarks]
    return mesh


def read_sheet(
    content: bytes, name: str, words: Sequence[str] | None, scale: float, h: float | None, key: str
) -> Mesh:
    """The open surface that `words` name, or the whole file. `key` is that of a crack's table."""
    from tdbem_mpi.mesh.boundary_3d import sheet_of
    from tdbem_mpi.mesh.io.raw_mesh import FileError

    request = Request(_kind(content, name), name, None, scale, h, False, key)
    try:
        return sheet_of(model_of(content, request).scaled(scale), words)
    except FileError as error:
        raise BadKeyError(f"{key}.{error.key}", f"'{name}' {error}") from None
