"""From the content of a file to the boundary of a body in three dimensions.

A plane case asks `holds_solid` too, so the readers are imported only when they are needed.
"""

import re
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.gmsh_file import GmshFile, read_gmsh
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode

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
    return bool(np.ptp(points[:, 2]) <= 100 * planar.tolerance(points[:, :2]))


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
    notices: list[str],
    cracks: Sequence[str] = (),
) -> Mesh:
    """The closed boundary of one body, or of the space around the file's bodies if `exterior`.

    `key` is that of the geometry table. `h`, which applies after `scale`, is the size to which a
    drawing is meshed, and an STL or OBJ file remeshed. Other meshes keep their elements unless
    they have slivers. The surfaces that `cracks` name are left out.
    """
    from tdbem_mpi.geometry.solid.files.model import FileError
    from tdbem_mpi.geometry.solid.files.solids import Request, solid_of

    request = Request(_kind(content, name), name, region, scale, h, exterior, key, tuple(cracks))
    try:
        mesh, remarks = solid_of(content, request)
    except FileError as error:
        raise BadKeyError(f"{key}.{error.key}", f"'{name}' {error}") from None
    notices += [f"{key}.file: '{name}' {remark}" for remark in remarks]
    return mesh


def read_sheet(
    content: bytes, name: str, words: Sequence[str] | None, scale: float, h: float | None, key: str
) -> Mesh:
    """The open surface that `words` name, or the whole file. `key` is that of a crack's table."""
    from tdbem_mpi.geometry.solid.files.model import FileError
    from tdbem_mpi.geometry.solid.files.sheets import sheet_of
    from tdbem_mpi.geometry.solid.files.solids import Request, model_of

    request = Request(_kind(content, name), name, None, scale, h, False, key)
    try:
        return sheet_of(model_of(content, request).scaled(scale), words)
    except FileError as error:
        raise BadKeyError(f"{key}.{error.key}", f"'{name}' {error}") from None
