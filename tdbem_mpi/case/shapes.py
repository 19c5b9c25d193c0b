"""The outline of each shape that a geometry table can state."""

import math

import numpy as np

from tdbem_mpi.case import schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.gmsh_file import read_gmsh
from tdbem_mpi.geometry.meshing import check_count, whole_count
from tdbem_mpi.geometry.outline import Chain, Outline, boundary_mesh, check_resolution, join
from tdbem_mpi.runtime.messages import BadKeyError

MAX_NAMES = 2000
_KEYS = {  # of each shape: the keys it needs, and the others it takes
    "polygon": (("points", "h"), ("sides", "holes")),
    "line": (("points", "sides", "h"), ()),
    "disk": (("radius",), ("center", "h", "elements")),
    "mesh": (("file",), ("h", "scale", "region", "sha256")),
}


def _check_keys(table: schema.Geometry, key: str) -> None:
    needed, optional = _KEYS[table.shape]
    for name, value in vars(table).items():
        if value is not None and name not in (*needed, *optional, "shape", "grading", "domain"):
            raise BadKeyError(
                f"{key}.{name}",
                f"a {table.shape} has no such key. It takes {', '.join(needed + optional)}.",
            )
    for name in needed:
        if getattr(table, name) is None:
            raise BadKeyError(f"{key}.{name}", f"a {table.shape} needs this key. Add it.")


def _chain(table: schema.Geometry | schema.Hole, closed: bool, key: str) -> Chain:
    points = np.array(table.points, dtype=float)
    check_count(len(points), f"{key}.points")
    if (
        closed
        and len(points) > 3
        and planar.norm(points[0] - points[-1]) <= planar.tolerance(points)
    ):
        points = points[:-1]
    if len(points) < 2 + closed:
        raise BadKeyError(f"{key}.points", f"found {len(points)}. Give at least {2 + closed}.")
    count = len(points) - (not closed)
    names = table.sides if isinstance(table.sides, list) else [table.sides or ""] * count
    if len(names) != count:
        raise BadKeyError(
            f"{key}.sides",
            f'found {len(names)} names for {count} sides. Give one for each, or "" for none.',
        )
    spelling: dict[str, str] = {}
    labels = np.array([spelling.setdefault(n.strip().casefold(), n.strip()) for n in names])
    if len(spelling) > MAX_NAMES:
        raise BadKeyError(f"{key}.sides", f"it has over {MAX_NAMES} names. Let sides share them.")
    return Chain(points, {name: labels == name for name in spelling.values() if name}, closed)


def _disk(table: schema.Geometry, level: int, key: str) -> Outline:
    radius = table.radius or 0.0
    table.center = table.center or (0.0, 0.0)
    if table.elements is not None:
        count = table.elements
    elif table.h is not None:
        # A multiple of 4 keeps both mirror symmetries, and a node at each end of both axes.
        count = 4 * max(2, int(whole_count(min(math.pi / 2 * radius / table.h, 1e15))))
    else:
        raise BadKeyError(f"{key}.h", "a disk needs h or elements. Add one.")
    count <<= level
    check_count(count, f"{key}.{'elements' if table.elements else 'h'}")
    exterior = table.domain == "exterior"
    angle = (-2 if exterior else 2) * np.pi * np.arange(count) / count
    spokes = np.column_stack([np.sin(angle), -np.cos(angle)])
    spokes[np.abs(spokes) < 1e-15] = 0.0
    points = table.center + radius * spokes
    check_resolution(points, key)
    sag = np.full(count, radius * (1 - math.cos(math.pi / count)))
    return Outline(join([Chain(points, {})], not exterior), sag, smooth=True)


def read_outline(table: schema.Geometry, level: int, key: str, context: Context) -> Outline:
    """Only a disk depends on the level of refinement, because its new nodes go on the circle."""
    _check_keys(table, key)
    if table.shape == "disk":
        return _disk(table, level, key)
    if table.shape == "mesh":
        from tdbem_mpi.geometry.mesh_outline import read_mesh_outline  # SciPy is slow to import

        content, table.scale = context.read(table, key), table.scale or 1.0
        exterior = table.domain == "exterior"
        file = read_gmsh(content, table.file or "", f"{key}.file")
        return read_mesh_outline(file, table.region, table.scale, exterior, key, context.notices)
    chains = [_chain(table, table.shape == "polygon", key)]
    chains += [_chain(hole, True, f"{key}.holes[{i}]") for i, hole in enumerate(table.holes or ())]
    mesh = boundary_mesh(chains, table.domain == "exterior", f"{key}.points")
    return Outline(mesh, np.zeros(len(mesh.elements)))
