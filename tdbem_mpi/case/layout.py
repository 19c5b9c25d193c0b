"""A body's mesh before any halving: its outline, refined and named as its table asks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case import half_plane, schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.problem import field_at
from tdbem_mpi.case.shapes import read_outline
from tdbem_mpi.geometry import curves, meshing
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.cracks.joining import no_boundary
from tdbem_mpi.geometry.cracks.mouths import attached, mouth_zones
from tdbem_mpi.geometry.outline import WHOLE, Outline, straight_outline
from tdbem_mpi.geometry.refinement import Zone, refined
from tdbem_mpi.geometry.simplices import at_shares, nearest_shares
from tdbem_mpi.runtime.messages import BadKeyError, brief, match_name, place

if TYPE_CHECKING:
    from tdbem_mpi.geometry.solid.swelling import Ball


@dataclass(frozen=True, eq=False)
class Layout:
    """In three dimensions the outline's segments are triangles, and each is one element."""

    outline: Outline
    counts: Ints  # of equal elements in each of its segments
    longest: float  # element, leaving out absorbers
    subdivided: bool  # whether most elements come from `h`, and not from the given outline
    refined: bool = False
    normals: Floats | None = None  # as in `Surface`
    ball: "Ball | None" = None
    cracks: tuple[Crack, ...] = ()
    bare: "Layout | None" = None  # without them, once they are the last segments of the outline

    @property
    def boundary(self) -> "Layout":
        return self.bare or self

    @property
    def shortest(self) -> float:
        return float((self.outline.mesh.sizes / self.counts).min())


def read_zones(table: schema.Geometry) -> list[Zone]:
    return [Zone(item.at, item.radius, item.h) for item in table.refine or ()]


def _distance(zone: Zone, outline: Outline) -> float:
    """From its centre to the true curve or surface, or a little less."""
    arms = outline.mesh.points[outline.mesh.elements] - zone.at
    feet = at_shares(nearest_shares(arms, np.zeros(len(zone.at))), arms)
    return float((np.linalg.norm(feet, axis=1) - outline.sag).min(initial=np.inf))


def note_idle_zones(
    zones: list[Zone], boundary: Outline, cracks: Sequence[Crack], key: str, context: Context
) -> None:
    outlines = [boundary, *(crack.outline for crack in cracks)]
    for i, zone in enumerate(zones):
        if min(_distance(zone, outline) for outline in outlines) > zone.radius + zone.h:
            context.notices.append(
                f"{key}.refine[{i}]: no boundary lies within {zone.radius:g} of {place(zone.at)}, "
                "so no element gets its h. Move it onto the boundary, or raise its radius."
            )


def with_names(outline: Outline, table: schema.Geometry, key: str, context: Context) -> Outline:
    mesh, sides = outline.mesh, dict(outline.mesh.sides)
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


def endless_layout(
    table: schema.Geometry, key: str, cracks: tuple[Crack, ...], context: Context
) -> Layout:
    """Of the whole plane, or of all space."""
    if table.grading:
        raise BadKeyError(f"{key}.grading", "there is no boundary. Give it in the [[crack]].")
    outline, zones = straight_outline(no_boundary(context.dimension)), read_zones(table)
    note_idle_zones(zones, outline, cracks, key, context)
    return Layout(outline, np.zeros(0, np.int64), np.inf, True, bool(zones), cracks=cracks)


def read_layout(
    table: schema.Geometry,
    key: str,
    cracks: tuple[Crack, ...],
    groups: Sequence[str],
    context: Context,
) -> Layout:
    """Of a plane body. Its `cracks` take some `groups` of its mesh file."""
    outline = read_outline(table, key, context, groups)
    counts = meshing.even_counts(outline, table.h, f"{key}.h")
    subdivided = bool(outline.circular.any() or counts.mean() > 1.5)
    zones, mouths = read_zones(table), mouth_zones(outline, cracks)
    if not (zones or mouths or table.where or table.shape == "half-plane"):
        longest = float((outline.mesh.lengths / counts).max())
        return Layout(outline, counts, longest, subdivided, cracks=cracks)
    corners = ~outline.circular
    if (zones or mouths) and table.shape == "mesh":
        bends, corners = curves.estimate_bends(outline.mesh)
        outline = replace(outline, bends=bends)
        mouths = mouth_zones(outline, cracks)  # now on that curve
    even = meshing.subdivide(outline, counts, 0, corners)
    outline = meshing.as_outline(outline, even)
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
    return Layout(outline, counts, longest, subdivided, bool(zones), cracks=cracks)
