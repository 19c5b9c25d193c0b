"""The outline of each plane shape that a geometry table can state.

A body's mesh before any halving: its outline, refined and named as its table asks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile import half_plane, schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.fracture.crack_mesh import Crack, attached, mouth_zones, no_boundary
from tdbem_mpi.mesh import outline, polygons
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh.generate import subdivision
from tdbem_mpi.mesh.generate.refinement_2d import Zone, refined
from tdbem_mpi.mesh.generate.subdivision import check_count, whole_count
from tdbem_mpi.mesh.io.gmsh_file import read_gmsh
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import (
    WHOLE,
    Chain,
    Outline,
    boundary_mesh,
    check_resolution,
    join,
    straight_outline,
    turns,
)
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric
from tdbem_mpi.model.case import field_at
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point, match_name

MAX_NAMES = 2000
_LEAST_ON_DISK = 8
_LEAST_ON_HOLE = 64  # for the stress at its rim, however small the hole is beside h


def _chain(table: schema.Geometry | schema.Hole, closed: bool, key: str) -> Chain:
    points = np.array(table.points, dtype=float)
    check_count(len(points), f"{key}.points")
    if (
        closed
        and len(points) > 3
        and polygons.norm(points[0] - points[-1]) <= polygons.tolerance(points)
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
    return Outline(mesh, outline.sag_of(mesh, bends), bends, bend > 0)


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
        from tdbem_mpi.mesh.boundary_2d import read_mesh_outline  # SciPy is slow to import

        content = context.read(table, key)
        table.scale = table.scale or 1.0
        file = read_gmsh(content, table.file or "", f"{key}.file")
        return read_mesh_outline(
            file, table.region, table.scale, exterior, key, context.warnings, cracks
        )
    chains = [_outer_chain(table, key)]
    circles = chains[:] if table.shape == "disk" else []
    if circles and not table.holes:
        return _with_circles(join(chains, not exterior), circles)
    h = table.h or float(polygons.norm(chains[0].points[1] - chains[0].points[0]))
    for i, hole in enumerate(table.holes or ()):
        chains.append(_hole(hole, h, f"{key}.holes[{i}]"))
        circles += chains[-1:] if hole.points is None else []
    where = f"{key}.{'holes' if table.shape == 'disk' else 'points'}"
    return _with_circles(boundary_mesh(chains, exterior, where), circles)


if TYPE_CHECKING:
    from tdbem_mpi.mesh.generate.spheres import TrueSphere


@dataclass(frozen=True, eq=False)
class BaseMesh:
    """In three dimensions the outline's segments are triangles, and each is one element."""

    outline: Outline
    counts: Ints  # of equal elements in each of its segments
    longest: float  # element, leaving out absorbers
    subdivided: bool  # whether most elements come from `h`, and not from the given outline
    refined: bool = False
    normals: Floats | None = None  # as in `Surface`
    ball: "TrueSphere | None" = None
    cracks: tuple[Crack, ...] = ()
    bare: "BaseMesh | None" = None  # without them, once they are the last segments of the outline

    @property
    def boundary(self) -> "BaseMesh":
        return self.bare or self

    @property
    def shortest(self) -> float:
        return float((self.outline.mesh.sizes / self.counts).min())


def read_zones(table: schema.Geometry) -> list[Zone]:
    return [Zone(item.at, item.radius, item.h) for item in table.refine or ()]


def _distance(zone: Zone, outline: Outline) -> float:
    """From its centre to the true curve or surface, or a little less."""
    arms = outline.mesh.points[outline.mesh.elements] - zone.at
    feet = from_barycentric(closest_barycentric(arms, np.zeros(len(zone.at))), arms)
    return float((np.linalg.norm(feet, axis=1) - outline.sag).min(initial=np.inf))


def note_idle_zones(
    zones: list[Zone], boundary: Outline, cracks: Sequence[Crack], key: str, context: Context
) -> None:
    outlines = [boundary, *(crack.outline for crack in cracks)]
    for i, zone in enumerate(zones):
        if min(_distance(zone, outline) for outline in outlines) > zone.radius + zone.h:
            context.warnings.append(
                f"{key}.refine[{i}]: no boundary lies within {zone.radius:g} of {format_point(zone.at)}, "
                "so no element gets its h. Move it onto the boundary, or raise its radius."
            )


def with_names(outline: Outline, table: schema.Geometry, key: str, context: Context) -> Outline:
    mesh = outline.mesh
    sides = dict(outline.mesh.sides)
    centres = mesh.points[mesh.elements].mean(axis=1)
    for name, value in (table.where or {}).items():
        where = f"{key}.where.{name}"
        if not name or match_name(name, [*sides, *outline.numbers, WHOLE]):
            raise BadKeyError(where, f"the name {brief(name)} is empty or taken. Choose another.")
        condition = context.field(value, where, ("x", "y", "z", "nx", "ny", "nz"))
        holds = field_at(condition, centres, 0.0, mesh.normals) != 0
        sides[name] = np.flatnonzero(np.broadcast_to(holds, len(centres)))
        if not sides[name].size:
            raise BadKeyError(
                where, "it holds at the centre of no element. Widen it, or use smaller elements."
            )
    return replace(outline, mesh=replace(mesh, sides=sides))


def full_space_base_mesh(
    table: schema.Geometry, key: str, cracks: tuple[Crack, ...], context: Context
) -> BaseMesh:
    """Of the whole plane, or of all space."""
    if table.grading:
        raise BadKeyError(f"{key}.grading", "there is no boundary. Give it in the [[crack]].")
    outline = straight_outline(no_boundary(context.dimension))
    zones = read_zones(table)
    note_idle_zones(zones, outline, cracks, key, context)
    return BaseMesh(outline, np.zeros(0, np.int64), np.inf, True, bool(zones), cracks=cracks)


def read_base_mesh_2d(
    table: schema.Geometry,
    key: str,
    cracks: tuple[Crack, ...],
    groups: Sequence[str],
    context: Context,
) -> BaseMesh:
    """Of a plane body. Its `cracks` take some `groups` of its mesh file."""
    outline = read_outline(table, key, context, groups)
    counts = subdivision.even_counts(outline, table.h, f"{key}.h")
    subdivided = bool(outline.circular.any() or counts.mean() > 1.5)
    zones = read_zones(table)
    mouths = mouth_zones(outline, cracks)
    if not (zones or mouths or table.where or table.shape == "half-plane"):
        longest = float((outline.mesh.lengths / counts).max())
        return BaseMesh(outline, counts, longest, subdivided, cracks=cracks)
    corners = ~outline.circular
    if (zones or mouths) and table.shape == "mesh":
        bends, corners = curves.estimate_bends(outline.mesh)
        outline = replace(outline, bends=bends)
        mouths = mouth_zones(outline, cracks)  # now on that curve
    even = subdivision.subdivide(outline, counts, 0, corners)
    outline = subdivision.as_outline(outline, even)
    if zones or mouths:
        corners = corners[even.parent] & (even.fractions[0] == 0)
        note_idle_zones(zones, outline, cracks, key, context)
        outline = refined(outline, corners, [*zones, *mouths.values()], f"{key}.refine")
        cracks = tuple(attached(crack, outline.mesh.points, mouths) for crack in cracks)
    outline = with_names(outline, table, key, context)
    longest = float(outline.mesh.lengths.max())
    if table.shape == "half-plane":
        outline = half_plane.with_absorbers(outline.mesh, table, bool(cracks))
    counts = np.ones(len(outline.sag), dtype=np.int64)
    return BaseMesh(outline, counts, longest, subdivided, bool(zones), cracks=cracks)
