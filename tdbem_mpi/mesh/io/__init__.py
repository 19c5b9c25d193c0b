"""The readers of mesh files and of arrays. Each gives a `RawMesh`, and checks only its format.

Whether the cells form a sound body is checked afterwards, in `mesh/boundary.py`. To add a format,
write a reader that returns a `RawMesh`, and list it in `_FORMATS` and `read_mesh_file`.
"""

import re
from dataclasses import replace
from pathlib import PurePath

from tdbem_mpi.mesh.io.abaqus import read_abaqus
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.mesh.io.gmsh_process import mesh_script, mesh_step
from tdbem_mpi.mesh.io.raw_mesh import MeshError, RawMesh
from tdbem_mpi.mesh.io.stl_obj import read_obj, read_stl
from tdbem_mpi.runtime.messages import BadKeyError
from tdbem_mpi.runtime.text import decode

_FORMATS = {
    ".stl": "stl",
    ".obj": "obj",
    ".inp": "inp",
    ".geo": "geo",
    ".step": "step",
    ".stp": "step",
}
UNSUPPORTED_FORMAT = (
    "has a format that is not read. These are, by their suffix: .msh (Gmsh's), .stl, .obj, .inp, "
    ".geo and .step. Export one of them. Many other formats are converted by Gmsh, or by "
    "'meshio convert FILE part.msh -o gmsh22'."
)


def file_format(content: bytes, name: str) -> str:
    """Return "msh", "stl", "obj", "inp", "geo", "step" or "unsupported".

    A Gmsh mesh is recognised by its content, and the other formats by the suffix of `name`.
    """
    if re.search(r"\$MeshFormat\s", decode(content[:40_000])):
        return "msh"
    suffix = PurePath(name.strip()).suffix.lower()
    ansys = re.match(rb"\s*\(\d+\s", content)  # its meshes have Gmsh's suffix
    if suffix.startswith(".msh") and not ansys:
        return "msh"  # whose reader tells what is wrong with it
    return _FORMATS.get(suffix, "unsupported")


def read_mesh_file(content: bytes, name: str, table_key: str, h: float | None = None) -> RawMesh:
    """Return the nodes, cells and groups of a mesh file, in the file's own units.

    A CAD drawing (.geo or .step) is meshed by Gmsh, with elements of size `h` in those units.
    `table_key` is the case table that names the file, such as "geometry", for messages.
    """
    kind = file_format(content, name)
    try:
        match kind:
            case "msh":
                raw = read_gmsh(content, name, f"{table_key}.file")
            case "stl":
                raw = read_stl(content)
            case "obj":
                raw = read_obj(content)
            case "inp":
                raw = read_abaqus(content)
            case "geo":
                return replace(mesh_script(content, h), name=name)
            case "step":
                return replace(mesh_step(content, h), name=name)
            case _:
                raise MeshError(UNSUPPORTED_FORMAT)
    except MeshError as error:
        raise BadKeyError(f"{table_key}.{error.key}", f"'{name}' {error}") from None
    return replace(raw, name=name, format=kind)
