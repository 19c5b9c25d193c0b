"""The steps from a file of any kind to a mesh: read or mesh it, choose the body, and judge it."""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.geometry.gmsh_file import read_gmsh
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count
from tdbem_mpi.geometry.outline import WHOLE
from tdbem_mpi.geometry.solid.files import shells
from tdbem_mpi.geometry.solid.files.abaqus import read_abaqus
from tdbem_mpi.geometry.solid.files.bodies import Body, choose_body
from tdbem_mpi.geometry.solid.files.mesher import mesh_with_gmsh
from tdbem_mpi.geometry.solid.files.model import FileError, Model
from tdbem_mpi.geometry.solid.files.msh import gmsh_model
from tdbem_mpi.geometry.solid.files.obj import read_obj
from tdbem_mpi.geometry.solid.files.remeshing import EQUILATERAL, SLIVER, mean_sags, remeshed
from tdbem_mpi.geometry.solid.files.scripts import drawing_only
from tdbem_mpi.geometry.solid.files.sheets import without_sheets
from tdbem_mpi.geometry.solid.files.stl import read_stl
from tdbem_mpi.geometry.solid.files.surface import Surface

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
    error = shells.volume_of(surface) / volume - 1
    if abs(error) <= _VOLUME_ERROR:
        return []
    return [
        f"is meshed with {abs(error):.1%} too {'much' if error > 0 else 'little'} volume, since "
        "flat triangles stand for its curved faces. Halving h takes that to a quarter."
    ]


def _drawn_volume(body: Body) -> float:
    surface = body.surface
    sags = mean_sags(surface, body.model.bulges_of(surface.triangles))
    return shells.volume_of(surface) + float(surface.areas @ sags)


def solid_of(content: bytes, request: Request) -> tuple[Mesh, list[str]]:
    """The mesh, and remarks that follow the file's name."""
    meshed, h = request.kind in ("geo", "step"), request.h
    model = without_sheets(model_of(content, request), request.cracks).scaled(request.scale or 1.0)
    body = choose_body(model, request.region, request.exterior, curved=not meshed)
    surface, remarks = body.surface, list(body.remarks)
    if meshed:
        remarks += _volume_remarks(surface, _drawn_volume(body))
    elif h and (request.kind in ("stl", "obj") or surface.aspects.max() > SLIVER):
        (surface, size), meshed = remeshed(surface, h, request.exterior), True
        if request.kind not in ("stl", "obj"):
            remarks.append("has slivers, so it is remeshed. Without h, its elements are kept.")
        if size < h:
            remarks.append(f"has details that h is too large for. It is remeshed to {size:.3g}.")
        remarks += _volume_remarks(surface, shells.volume_of(body.surface))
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
