"""A body's mesh before any halving: its outline, refined and named as its table asks."""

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
from tdbem_mpi.geometry.outline import WHOLE, Outline, straight_outline
from tdbem_mpi.geometry.refinement import Zone, refined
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
    cracks: tuple[Crack, ...] = ()  # their elements are the last segments of the outline
    bare: "Layout | None" = None  # without them

    @property
    def boundary(self) -> "Layout":
        return self.bare or self

    @property
    def shortest(self) -> float:
        return float((self.outline.mesh.sizes / self.counts).min())


def endless_layout(dimension: int) -> Layout:
    """Of the whole plane, or of all space."""
    return Layout(straight_outline(no_boundary(dimension)), np.zeros(0, np.int64), np.inf, True)


def read_zones(table: schema.Geometry) -> list[Zone]:
    return [Zone(item.at, item.radius, item.h) for item in table.refine or ()]


def note_idle_zones(zones: list[Zone], distances: list[float], key: str, context: Context) -> None:
    """`distances` are those from their centres to the boundary."""
    for i, (zone, distance) in enumerate(zip(zones, distances, strict=True)):
        if distance > zone.radius + zone.h:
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


def read_layout(table: schema.Geometry, key: str, context: Context) -> Layout:
    """Of a plane body."""
    outline = read_outline(table, key, context)
    counts = meshing.even_counts(outline, table.h, f"{key}.h")
    subdivided = bool(outline.circular.any() or counts.mean() > 1.5)
    if not (table.refine or table.where or table.shape == "half-plane"):
        return Layout(outline, counts, float((outline.mesh.lengths / counts).max()), subdivided)
    corners = ~outline.circular
    if table.refine and table.shape == "mesh":
        bends, corners = curves.estimate_bends(outline.mesh)
        outline = replace(outline, bends=bends)
    even = meshing.subdivide(outline, counts, 0, corners)
    outline = meshing.as_outline(outline, even)
    if table.refine:
        corners = corners[even.parent] & (even.fractions[0] == 0)
        zones = read_zones(table)
        note_idle_zones(zones, [zone.distances(outline).min() for zone in zones], key, context)
        outline = refined(outline, corners, zones, f"{key}.refine")
    outline = with_names(outline, table, key, context)
    longest = float(outline.mesh.lengths.max())
    if table.shape == "half-plane":
        outline = half_plane.with_absorbers(outline.mesh, table)
    counts = np.ones(len(outline.sag), dtype=np.int64)
    return Layout(outline, counts, longest, subdivided, bool(table.refine))
