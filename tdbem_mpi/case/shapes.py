"""The outline of each plane shape that a geometry table can state."""

import math
from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import half_plane, schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.geometry import curves, planar
from tdbem_mpi.geometry.gmsh_file import read_gmsh
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count, whole_count
from tdbem_mpi.geometry.outline import Chain, Outline, boundary_mesh, check_resolution, join, turns
from tdbem_mpi.runtime.messages import BadKeyError

MAX_NAMES = 2000
_LEAST_ON_DISK = 8
_LEAST_ON_HOLE = 64  # for the stress at its rim, however small the hole is beside h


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


def _circle(table: schema.Geometry | schema.Hole, count: int, clockwise: bool, key: str) -> Floats:
    """Nodes on a circle, the first at the bottom."""
    check_count(count, f"{key}.{'elements' if table.elements else 'h'}")
    table.center = table.center or (0.0, 0.0)
    angle = (-2 if clockwise else 2) * np.pi * np.arange(count) / count
    spokes = np.column_stack([np.sin(angle), -np.cos(angle)])
    spokes[np.abs(spokes) < 1e-15] = 0.0
    points = table.center + (table.radius or 0.0) * spokes
    check_resolution(points, key)
    return np.asarray(points)


def _circle_count(radius: float, h: float, least: int) -> int:
    """A multiple of 4 keeps both mirror symmetries, and a node at each end of both axes."""
    return max(least, 4 * int(whole_count(min(math.pi / 2 * radius / h, 1e15))))


def _hole(table: schema.Hole, h: float, key: str) -> Chain:
    if table.points is not None:
        for name in ("center", "radius", "elements"):
            if getattr(table, name) is not None:
                raise BadKeyError(
                    f"{key}.{name}", "a hole with points has no such key. Remove one."
                )
        return _chain(table, True, key)
    if table.radius is None or table.center is None:
        raise BadKeyError(key, "a hole needs points, or center and radius. Add them.")
    names = table.sides if isinstance(table.sides, list) else [table.sides or ""]
    if len(names) != 1:
        raise BadKeyError(f"{key}.sides", "a circular hole has one side. Give one name.")
    count = table.elements or _circle_count(table.radius, h, _LEAST_ON_HOLE)
    sides = {name.strip(): np.ones(count, dtype=bool) for name in names if name.strip()}
    return Chain(_circle(table, count, True, key), sides)


def _with_circles(mesh: Mesh, circles: Sequence[Chain]) -> Outline:
    """The outline of `mesh`, among whose loops are the `circles`."""
    bend_at = {tuple(p): np.pi / len(circle.points) for circle in circles for p in circle.points}
    bend = np.array([bend_at.get(tuple(p), 0.0) for p in mesh.points[mesh.elements[:, 0]]])
    bends = np.column_stack([bend, bend]) * np.sign(turns(mesh))[:, None]
    return Outline(mesh, curves.sag_of(mesh, bends), bends, bend > 0)


def _outer_chain(table: schema.Geometry, key: str) -> Chain:
    if table.shape != "disk":
        return _chain(table, table.shape == "polygon", key)
    if table.elements is None and table.h is None:
        raise BadKeyError(f"{key}.h", "a disk needs h or elements. Add one.")
    count = table.elements or _circle_count(table.radius or 0.0, table.h or 0.0, _LEAST_ON_DISK)
    return Chain(_circle(table, count, table.domain == "exterior", key), {})


def read_outline(
    table: schema.Geometry, key: str, context: Context, cracks: Sequence[str]
) -> Outline:
    """`cracks` are the groups of a mesh file that are no part of the boundary."""
    exterior = table.domain == "exterior"
    if table.shape == "half-plane":
        return half_plane.read_surface(table, key)
    if table.shape == "mesh":
        from tdbem_mpi.geometry.mesh_outline import read_mesh_outline  # SciPy is slow to import

        content, table.scale = context.read(table, key), table.scale or 1.0
        file = read_gmsh(content, table.file or "", f"{key}.file")
        return read_mesh_outline(
            file, table.region, table.scale, exterior, key, context.notices, cracks
        )
    chains = [_outer_chain(table, key)]
    circles = chains[:] if table.shape == "disk" else []
    if circles and not table.holes:
        return _with_circles(join(chains, not exterior), circles)
    h = table.h or float(planar.norm(chains[0].points[1] - chains[0].points[0]))
    for i, hole in enumerate(table.holes or ()):
        chains.append(_hole(hole, h, f"{key}.holes[{i}]"))
        circles += chains[-1:] if hole.points is None else []
    where = f"{key}.{'holes' if table.shape == 'disk' else 'points'}"
    return _with_circles(boundary_mesh(chains, exterior, where), circles)
