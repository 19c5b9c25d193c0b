"""From a geometry table to the `BaseMesh` of a 2D body, and the steps that 3D bodies share.

The base mesh is a body's mesh before any grading, and before a convergence study halves it. The
shape gives an outline, which is divided to size `h`, refined in zones, and given its named sides.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile import half_plane, schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.diagnostics.mesh_input import mesh_warnings, unused_zone_warning
from tdbem_mpi.fracture.crack_mesh import CrackGeometry, empty_boundary, mouth_zones, snap_mouths
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.boundary import BodyOptions, checked_boundary
from tdbem_mpi.mesh.generate import subdivision
from tdbem_mpi.mesh.generate.refinement_2d import Zone, refined
from tdbem_mpi.mesh.generate.subdivision import check_count, element_count
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.outline import (
    WHOLE_BOUNDARY,
    Chain,
    Outline,
    boundary_mesh,
    check_resolution,
    estimate_bends,
    join_chains,
    sag_of,
    straight_outline,
    turning_angles,
)
from tdbem_mpi.mesh.proximity import (
    closest_barycentric,
    coincidence_tolerance,
    from_barycentric,
)
from tdbem_mpi.model.case import field_at
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name

if TYPE_CHECKING:
    from tdbem_mpi.mesh.generate.spheres import TrueSphere

_MIN_DISK_ELEMENTS = 8  # elements, however large h is
_MIN_HOLE_ELEMENTS = 64  # elements, for the stress at its edge, however small the hole is beside h


@dataclass(frozen=True, eq=False)
class BaseMesh:
    """A body's mesh before grading, and before a convergence study halves it.

    In 2D each segment of the outline holds `counts` equal elements. In 3D the outline consists of
    triangles, and each is one element. The segments or triangles of cracks come last.
    """

    outline: Outline
    counts: Ints  # (segments,): the number of equal elements in each
    longest: float  # the size of the largest element outside the absorbing layer
    subdivided: bool  # whether most elements come from `h`, and not from the given outline
    refined: bool = False  # whether it has refinement zones
    normals: Floats | None = None  # (triangles, 3, 3): in 3D, the true normal at each corner
    ball: "TrueSphere | None" = None  # the exact shape, if the body is a sphere
    cracks: tuple[CrackGeometry, ...] = ()
    bare: "BaseMesh | None" = None  # the same without cracks, once those are joined to it

    @property
    def boundary(self) -> "BaseMesh":
        """The base mesh without its cracks."""
        return self.bare or self

    @property
    def shortest(self) -> float:
        """The size of the smallest element."""
        return float((self.outline.mesh.sizes / self.counts).min())


def _chain(table: schema.Geometry | schema.Hole, closed: bool, key: str) -> Chain:
    """Return the polyline through a table's `points`, with its segments named by `sides`."""
    points = np.array(table.points, dtype=float)
    check_count(len(points), f"{key}.points")
    if closed and len(points) > 3:
        repeats_first = polygons.norm(points[0] - points[-1]) <= coincidence_tolerance(points)
        points = points[:-1] if repeats_first else points
    minimum = 3 if closed else 2
    if len(points) < minimum:
        raise BadKeyError(f"{key}.points", f"found {len(points)}. Give at least {minimum}.")
    count = len(points) if closed else len(points) - 1
    assert not isinstance(table.sides, dict)  # only a mesh of arrays has facets
    names = table.sides if isinstance(table.sides, list) else [table.sides or ""] * count
    if len(names) != count:
        raise BadKeyError(
            f"{key}.sides",
            f'found {len(names)} names for {count} sides. Give one for each, or "" for none.',
        )
    spelling: dict[str, str] = {}
    labels = np.array([spelling.setdefault(n.strip().casefold(), n.strip()) for n in names])
    if len(spelling) > schema.MAX_SIDES:
        raise BadKeyError(
            f"{key}.sides", f"it has over {schema.MAX_SIDES} names. Let sides share them."
        )
    return Chain(points, {name: labels == name for name in spelling.values() if name}, closed)


def _circle(table: schema.Geometry | schema.Hole, count: int, clockwise: bool, key: str) -> Floats:
    """Return `count` equally spaced points on a table's circle, the first at the bottom."""
    check_count(count, f"{key}.{'elements' if table.elements else 'h'}")
    table.center = table.center or (0.0, 0.0)
    angle = (-2 if clockwise else 2) * np.pi * np.arange(count) / count
    directions = np.column_stack([np.sin(angle), -np.cos(angle)])
    directions[np.abs(directions) < 1e-15] = 0.0
    points = table.center + (table.radius or 0.0) * directions
    check_resolution(points, key)
    return np.asarray(points)


def _circle_count(radius: float, h: float, minimum: int) -> int:
    """Return the number of elements of size `h` on a circle, and at least `minimum`.

    It is a multiple of 4, which keeps both mirror symmetries and puts a node at each end of both
    axes.
    """
    return max(minimum, 4 * int(element_count(min(math.pi / 2 * radius / h, 1e15))))


def _hole(table: schema.Hole, h: float, key: str) -> Chain:
    """Return the closed chain of a polygonal hole, or of a circular one divided to size `h`."""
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
    count = table.elements or _circle_count(table.radius, h, _MIN_HOLE_ELEMENTS)
    sides = {name.strip(): np.ones(count, dtype=bool) for name in names if name.strip()}
    return Chain(_circle(table, count, True, key), sides)


def _with_circles(mesh: Mesh, circles: Sequence[Chain]) -> Outline:
    """Return the outline of `mesh`, in which the loops listed in `circles` are exact circles."""
    bend_at = {tuple(p): np.pi / len(circle.points) for circle in circles for p in circle.points}
    bend = np.array([bend_at.get(tuple(p), 0.0) for p in mesh.points[mesh.elements[:, 0]]])
    bends = np.column_stack([bend, bend]) * np.sign(turning_angles(mesh))[:, None]
    return Outline(mesh, sag_of(mesh, bends), bends, bend > 0)


def _outer_chain(table: schema.Geometry, key: str) -> Chain:
    """Return the outer boundary of a polygon, a line or a disk."""
    if table.shape != "disk":
        return _chain(table, table.shape == "polygon", key)
    if table.elements is None and table.h is None:
        raise BadKeyError(f"{key}.h", "a disk needs h or elements. Add one.")
    count = table.elements or _circle_count(table.radius or 0.0, table.h or 0.0, _MIN_DISK_ELEMENTS)
    return Chain(_circle(table, count, table.domain == "exterior", key), {})


def read_mesh_boundary(
    table: schema.Geometry, key: str, crack_groups: Sequence[str], context: Context
) -> Outline:
    """Return the checked boundary of a geometry of the shape "mesh": a file or arrays, 2D or 3D.

    `crack_groups` are the groups of the file that are cracks, and so no part of the boundary.
    """
    h_unscaled = table.h and table.h / (table.scale or 1.0)
    raw = context.raw_mesh(table, key, h_unscaled)
    options = BodyOptions(
        key=key,
        region=table.region,
        scale=table.scale,
        h=table.h,
        exterior=table.domain == "exterior",
        cracks=tuple(crack_groups),
    )
    outline, findings = checked_boundary(raw, context.dimension, options)
    context.warnings.extend(mesh_warnings(raw, findings, key))
    return outline


def _read_outline(
    table: schema.Geometry, key: str, context: Context, crack_groups: Sequence[str]
) -> Outline:
    """Return the outline of any 2D shape. `crack_groups` are a mesh file's cracks, left out."""
    exterior = table.domain == "exterior"
    if table.shape == "half-plane":
        return half_plane.read_surface(table, key)
    if table.shape == "mesh":
        table.scale = table.scale or 1.0  # the stored case of a 2D mesh has this default
        return read_mesh_boundary(table, key, crack_groups, context)
    chains = [_outer_chain(table, key)]
    circles = chains[:] if table.shape == "disk" else []
    if circles and not table.holes:
        return _with_circles(join_chains(chains, not exterior), circles)
    h = table.h or float(polygons.norm(chains[0].points[1] - chains[0].points[0]))
    for i, hole in enumerate(table.holes or ()):
        chains.append(_hole(hole, h, f"{key}.holes[{i}]"))
        if hole.points is None:
            circles.append(chains[-1])
    where = f"{key}.{'holes' if table.shape == 'disk' else 'points'}"
    return _with_circles(boundary_mesh(chains, exterior, where), circles)


def read_zones(table: schema.Geometry) -> list[Zone]:
    """Return a geometry table's refinement zones: disks or balls with a smaller element size."""
    return [Zone(item.at, item.radius, item.h) for item in table.refine or ()]


def _distance_to_zone(zone: Zone, outline: Outline) -> float:
    """Return a close lower bound on the distance from a zone's centre to the true boundary."""
    arms = outline.mesh.points[outline.mesh.elements] - zone.at
    closest = from_barycentric(closest_barycentric(arms, np.zeros(len(zone.at))), arms)
    return float((np.linalg.norm(closest, axis=1) - outline.sag).min(initial=np.inf))


def warn_of_unused_zones(
    zones: list[Zone],
    boundary: Outline,
    cracks: Sequence[CrackGeometry],
    key: str,
    context: Context,
) -> None:
    """Warn of each refinement zone that reaches neither the boundary nor a crack."""
    outlines = [boundary, *(crack.outline for crack in cracks)]
    for i, zone in enumerate(zones):
        if min(_distance_to_zone(zone, outline) for outline in outlines) > zone.radius + zone.h:
            context.warnings.append(unused_zone_warning(f"{key}.refine[{i}]", zone.at, zone.radius))


def with_where_sides(
    outline: Outline, table: schema.Geometry, key: str, context: Context
) -> Outline:
    """Return the outline with the sides that the geometry's `where` formulas define.

    An element belongs to such a side if the formula holds at its centre.
    """
    mesh = outline.mesh
    sides = dict(outline.mesh.sides)
    centres = mesh.points[mesh.elements].mean(axis=1)
    for name, value in (table.where or {}).items():
        where = f"{key}.where.{name}"
        if not name or match_name(name, [*sides, *outline.numbers, WHOLE_BOUNDARY]):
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
    table: schema.Geometry, key: str, cracks: tuple[CrackGeometry, ...], context: Context
) -> BaseMesh:
    """Return the base mesh of an infinite plane or space, which has no boundary but its cracks."""
    if table.grading:
        raise BadKeyError(f"{key}.grading", "there is no boundary. Give it in the [[crack]].")
    outline = straight_outline(empty_boundary(context.dimension))
    zones = read_zones(table)
    warn_of_unused_zones(zones, outline, cracks, key, context)
    return BaseMesh(
        outline,
        counts=np.zeros(0, np.int64),
        longest=np.inf,
        subdivided=True,
        refined=bool(zones),
        cracks=cracks,
    )


def read_base_mesh_2d(
    table: schema.Geometry,
    key: str,
    cracks: tuple[CrackGeometry, ...],
    crack_groups: Sequence[str],
    context: Context,
) -> BaseMesh:
    """Return the base mesh of a 2D body, with a node and small elements at each crack mouth.

    A mouth is an end of a crack on the boundary. The `cracks` are not yet joined to the outline.
    `crack_groups` are the groups of the mesh file that are cracks, and so no part of the boundary.
    """
    outline = _read_outline(table, key, context, crack_groups)
    counts = subdivision.even_counts(outline, table.h, f"{key}.h")
    subdivided = bool(outline.circular.any() or counts.mean() > 1.5)
    zones = read_zones(table)
    mouths = mouth_zones(outline, cracks)
    if not (zones or mouths or table.where or table.shape == "half-plane"):
        longest = float((outline.mesh.lengths / counts).max())
        return BaseMesh(outline, counts, longest, subdivided, cracks=cracks)
    corners = ~outline.circular
    if (zones or mouths) and table.shape == "mesh":
        bends, corners = estimate_bends(outline.mesh)
        outline = replace(outline, bends=bends)
        mouths = mouth_zones(outline, cracks)  # again, on the curve just fitted
    even = subdivision.subdivide(outline, counts, 0, corners)
    outline = subdivision.as_outline(outline, even)
    if zones or mouths:
        corners = corners[even.parent] & (even.fractions[0] == 0)
        warn_of_unused_zones(zones, outline, cracks, key, context)
        outline = refined(outline, corners, [*zones, *mouths.values()], f"{key}.refine")
        cracks = tuple(snap_mouths(crack, outline.mesh.points, mouths) for crack in cracks)
    outline = with_where_sides(outline, table, key, context)
    longest = float(outline.mesh.lengths.max())
    if table.shape == "half-plane":
        outline = half_plane.with_absorbers(outline.mesh, table, bool(cracks))
    counts = np.ones(len(outline.sag), dtype=np.int64)
    return BaseMesh(outline, counts, longest, subdivided, refined=bool(zones), cracks=cracks)
