"""The layout of each three-dimensional shape that a geometry table can state."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case import half_space, schema
from tdbem_mpi.case.context import Context
from tdbem_mpi.case.half_plane import shortest_absorber
from tdbem_mpi.case.layout import Layout, note_idle_zones, read_zones, with_names
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.cracks.crack import Crack
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count, check_smallest, whole_count
from tdbem_mpi.geometry.outline import check_resolution, straight_outline
from tdbem_mpi.geometry.solid import boxes, spheres
from tdbem_mpi.geometry.solid.bisection import bisected
from tdbem_mpi.geometry.solid.files.reading import read_solid
from tdbem_mpi.geometry.solid.sizing import Sizing
from tdbem_mpi.geometry.solid.splitting import Surface, estimate_sag
from tdbem_mpi.geometry.solid.swelling import Ball
from tdbem_mpi.runtime.messages import BadKeyError


def _ticks(table: schema.Geometry, key: str) -> list[Floats]:
    """The grid of a box or a rectangle, along each axis."""
    ends = np.array([table.from_, table.to])
    low, high = ends.min(axis=0), ends.max(axis=0)
    for axis in np.flatnonzero(high - low <= planar.tolerance(ends)):
        raise BadKeyError(
            f"{key}.to", f"it has the same {'xyz'[axis]} as from. Give two opposite corners."
        )
    check_resolution(ends, key)
    counts = whole_count((high - low) / (table.h or math.inf))
    check_count(2 * counts.prod() if len(low) == 2 else 4 * counts @ np.roll(counts, 1), f"{key}.h")
    return [np.linspace(a, b, int(n) + 1) for a, b, n in zip(low, high, counts, strict=True)]


def _box(table: schema.Geometry, sizing: Sizing, key: str) -> Mesh:
    mesh = boxes.box(_ticks(table, key), sizing)
    if table.domain == "exterior":
        return replace(mesh, elements=mesh.elements[:, ::-1].copy(), bounded=False)
    return mesh


def _half_space(table: schema.Geometry, sizing: Sizing, key: str) -> Mesh:
    if table.domain == "exterior":
        raise BadKeyError(f"{key}.domain", "a half-space is always z <= 0. Remove this key.")
    return half_space.surface_mesh(_ticks(table, key), sizing)


def _sphere(
    table: schema.Geometry, ball: Ball, sizing: Sizing, key: str, context: Context
) -> Surface:
    check_resolution(ball.centre + ball.radius * np.array([[-1.0], [1.0]]), key)
    if table.elements is not None:
        n = float(max(1, round(math.sqrt(table.elements / 20))))
        sizing = replace(sizing, h=spheres.EDGE * ball.radius / n)
    elif table.h is not None:
        n = max(2.0, float(whole_count(spheres.EDGE * ball.radius / table.h)))
    else:
        raise BadKeyError(f"{key}.h", "a sphere needs h or elements. Add one.")
    check_count(20 * n**2, f"{key}.{'elements' if table.elements else 'h'}")
    if graded := spheres.graded(ball.centre, ball.radius, sizing):
        return ball.surface(*graded)
    if table.elements not in (None, 20 * n**2):
        context.notices.append(
            f"{key}.elements: a sphere has 20 n^2 triangles, so this one gets {20 * n**2:.0f}."
        )
    return ball.surface(*spheres.icosahedral(int(n)))


def _file(
    table: schema.Geometry, sizing: Sizing, key: str, cracks: Sequence[str], context: Context
) -> tuple[Surface, bool]:
    """The surface, and whether `h` sets the number of its triangles."""
    content, exterior = context.read(table, key), table.domain == "exterior"
    name, notices = table.file or "", context.notices
    mesh = read_solid(
        content, name, table.region, table.scale, table.h, exterior, key, notices, cracks
    )
    normals = mesh.curve_normals
    coarse = Surface(mesh, estimate_sag(mesh, normals), normals if table.refine else None)
    even = bisected(coarse, replace(sizing, zones=(), key=f"{key}.h"))
    return bisected(even, sizing), bool(np.median(even.mesh.sizes) > sizing.h / 2)


def read_solid_layout(
    table: schema.Geometry,
    key: str,
    cracks: tuple[Crack, ...],
    groups: Sequence[str],
    context: Context,
) -> Layout:
    """Its `cracks` take some `groups` of its mesh file."""
    zones = read_zones(table)
    sizing = Sizing(table.h or math.inf, zones, f"{key}.refine")
    ball, subdivided = None, True
    if table.shape == "sphere":
        table.center = table.center or (0.0, 0.0, 0.0)
        ball = Ball(np.array(table.center), table.radius or 0.0, table.domain == "exterior", zones)
        surface = _sphere(table, ball, sizing, key, context)
    elif table.shape == "mesh":
        surface, subdivided = _file(table, sizing, key, groups, context)
    else:
        mesh = (_box if table.shape == "box" else _half_space)(table, sizing, key)
        surface = Surface(mesh, np.zeros(len(mesh.elements)))
    check_smallest(surface.mesh, f"{key}.{'refine' if zones else 'h'}")
    outline = replace(straight_outline(surface.mesh), sag=surface.sag)
    note_idle_zones(zones, outline, cracks, key, context)
    outline = with_names(outline, table, key, context)
    longest = float(surface.mesh.sizes.max())
    if table.shape == "half-space":
        length, gentle = table.absorber or shortest_absorber(table), key not in context.long_waves
        sizing = replace(sizing, key=f"{key}.absorber")
        if not cracks and half_space.is_regular(table, length):
            ticks = _ticks(table, key)
            mesh = half_space.with_regular_absorber(outline.mesh, ticks, length, sizing.key)
        else:
            mesh = half_space.with_absorber(outline.mesh, length, sizing, gentle)
        outline = straight_outline(mesh)
    counts = np.ones(len(outline.sag), dtype=np.int64)
    return Layout(outline, counts, longest, subdivided, bool(zones), surface.normals, ball, cracks)
