"""The layout of each three-dimensional shape that a geometry table can state.

The half-space z <= 0: a rectangle whose surface goes on, all around, under dashpots.

The final mesh of a three-dimensional body: halved for a study, and swollen if it is a sphere.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.default_step import UnmeshedBody, bodies_of
from tdbem_mpi.casefile.geometry_2d import BaseMesh, note_idle_zones, read_zones, with_names
from tdbem_mpi.casefile.half_plane import LARGE_SURFACE, SURFACE, shortest_absorber, surface_grid
from tdbem_mpi.fracture.crack_mesh import Crack
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate import rectangles, spheres
from tdbem_mpi.mesh.generate.rectangles import Rectangle, lattice, lattice_triangles, surround
from tdbem_mpi.mesh.generate.refinement_3d import Surface, bisected, estimate_sag, quartered
from tdbem_mpi.mesh.generate.sizing import GROWTH, Sizing
from tdbem_mpi.mesh.generate.spheres import TrueSphere
from tdbem_mpi.mesh.generate.subdivision import (
    Subdivision,
    check_count,
    check_smallest,
    whole_count,
)
from tdbem_mpi.mesh.io.reading import read_solid
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import WHOLE, check_resolution, straight_outline
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.mesh.simplices import closest_barycentric, from_barycentric
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.model.case import Circle, Clearance, Contact, Plane, field_at
from tdbem_mpi.model.fields import unchecked
from tdbem_mpi.runtime.messages import BadKeyError

_ACROSS = 4  # elements, at least, from the surface to the absorber's rim
# A surface wave that the grid just resolves is turned back where the triangles outgrow it: by
# 12% of its height if they grow as around a zone, and by 2% at this rate.
_GENTLE, _GENTLE_CELLS = 0.22, 36  # and so far, in cells of the surface
# Equal cells make a lattice, which is cheaper than growing triangles unless the absorber is wider
# than the surface by this many.
_WIDER = 30


def is_regular(table: schema.Geometry, length: float) -> bool:
    """Whether an absorber of this length goes on with the surface's cells."""
    counts, cell = surface_grid(table)
    cheap = counts.prod() >= LARGE_SURFACE or length <= cell * (np.sqrt(counts.prod()) + _WIDER)
    return not table.refine and length >= cell * (1 - 1e-6) and bool(cheap)


def with_regular_absorber(surface: Mesh, ticks: list[Floats], length: float, key: str) -> Mesh:
    """As `with_absorber`, for a surface that is the grid with these `ticks`."""
    more = [whole_count(length / (x[1] - x[0])) for x in ticks]
    check_count(2 * (ticks[0].size + 2.0 * more[0]) * (ticks[1].size + 2.0 * more[1]), key)
    beyond = [(x[1] - x[0]) * np.arange(1, n + 1) for x, n in zip(ticks, more, strict=True)]
    wide = [np.r_[x[0] - far[::-1], x, x[-1] + far] for x, far in zip(ticks, beyond, strict=True)]
    margins = [(far.size, far.size) for far in beyond]
    own = np.pad(np.ones([x.size - 1 for x in ticks], dtype=bool), margins)
    elements = lattice_triangles(np.ones(own.shape, dtype=bool))
    elements = elements[np.argsort(~np.repeat(own.ravel(), 2), kind="stable")]
    inner = np.pad(np.ones([x.size for x in ticks], dtype=bool), margins).ravel()
    order = np.argsort(~inner, kind="stable")
    points = np.column_stack([lattice(*wide), np.zeros(inner.size)])
    sides = {**surface.sides, WHOLE: np.arange(len(surface.elements))}
    return Mesh(points[order], np.argsort(order)[elements], sides, False)


def surface_mesh(ticks: list[Floats], sizing: Sizing) -> Mesh:
    """Without zones, all cells of the grid with these `ticks` have the same diagonal."""
    rectangle = Rectangle(2, 0.0, (ticks[0], ticks[1]))
    points, elements = rectangle.mesh(sizing, np.ones([x.size - 1 for x in ticks], dtype=bool))
    return Mesh(rectangle.in_space(points), elements, {SURFACE: np.arange(len(elements))}, False)


def _sizes(first: float, length: float, gentle: bool) -> Floats:
    """Distances from the surface, and the size of the absorber's triangles there."""
    distances = np.r_[0, np.geomspace(min(first, length) / 2, length, 200)]
    slowly = np.minimum(distances, gentle * _GENTLE_CELLS * first)
    sizes = first + _GENTLE * slowly + GROWTH * (distances - slowly)
    return np.column_stack([distances, np.minimum(sizes, max(first, length / _ACROSS))])


def with_absorber(surface: Mesh, length: float, sizing: Sizing, gentle: bool) -> Mesh:
    """The triangles of the surface, and then those of the absorber, which belong to no side."""
    x, y = np.array([surface.points.min(axis=0), surface.points.max(axis=0)]).T[:2]
    rectangle = Rectangle(2, 0.0, (x, y))
    rim = surface.rim
    corners = surface.points[surface.elements]
    edges = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    sizing = replace(sizing, h=float(edges[opposite_half_edges(surface.elements) < 0].max()))
    if length < sizing.h * (1 - 1e-6):
        raise BadKeyError(
            sizing.key,
            f"found {length:g}. Give at least one cell, {sizing.h:g}, or remove the key.",
        )
    sizes = _sizes(sizing.h, length, gentle)
    points, elements = surround(rectangle, surface.points[rim, :2], sizing, sizes)
    numbers = np.r_[rim, len(surface.points) + np.arange(len(points) - rim.size)]
    return Mesh(
        np.vstack([surface.points, rectangle.in_space(points[rim.size :])]),
        np.vstack([surface.elements, numbers[elements]]),
        {**surface.sides, WHOLE: np.arange(len(surface.elements))},
        False,
    )


def _walls_of_body(ball: TrueSphere, other: UnmeshedBody, reach: float, meets: bool) -> Floats:
    """Where another body is within `reach` of the sphere, and the place where it `meets` it."""
    if other.layout.ball is not None:
        arm = other.layout.ball.centre - ball.centre
        distance = np.linalg.norm(arm) - other.layout.ball.radius
        arms = unit(arm[None]) * distance  # a cavity's wall lies the other way
    else:
        mesh = other.layout.boundary.outline.mesh
        corners = mesh.points[mesh.elements] - ball.centre
        arms = from_barycentric(closest_barycentric(corners, np.zeros(3)), corners)
    distances = np.linalg.norm(arms, axis=1)
    nearest = (meets & (distances <= distances.min() * (1 + 1e-9))) | (distances < ball.radius)
    close = ~nearest & (distances < ball.radius + reach)
    return np.vstack([ball.radius * unit(arms[nearest]), arms[close]])


def _room(
    index: int,
    ball: TrueSphere,
    mesh: Mesh,
    drafts: Sequence[UnmeshedBody],
    contacts: Sequence[Contact],
) -> Floats:
    """How far each node may rise, for the sphere to touch its obstacles where the true one does.

    A wall is a plane that the nodes stay behind, given by its foot as seen from the centre.
    """
    reach = 4 * float(ball.wanted_lifts(mesh).max())
    directions = unit(mesh.points - ball.centre)
    own = [contact for contact in contacts if index in bodies_of(contact)]
    room = np.full(len(directions), np.inf)
    walls = [np.zeros((0, 3))]
    for obstacle in (contact.obstacle for contact in own):
        if isinstance(obstacle, Plane):
            walls.append(-ball.radius * np.array([obstacle.normal]))
        elif isinstance(obstacle, Circle):
            centre = np.array([[part(0.0, 0.0, 0.0) for part in obstacle.center]])
            walls.append(ball.radius * unit(centre - ball.centre))
        elif isinstance(obstacle, Clearance):
            left = field_at(unchecked(obstacle.clearance), mesh.points + reach * directions, 0.0)
            room = np.where(left < 0, 0, room)
    for other, draft in enumerate(drafts):
        if other != index:
            meets = any(other in bodies_of(contact) for contact in own)
            walls.append(_walls_of_body(ball, draft, reach, meets))
    for wall in np.vstack(walls):
        if wall.any():
            limits = (wall @ wall) / np.maximum(directions @ wall, 1e-9 * ball.radius)
            room = np.minimum(room, np.maximum(limits - ball.radius, 0))
    return room


def final_mesh_3d(
    index: int,
    drafts: Sequence[UnmeshedBody],
    contacts: Sequence[Contact],
    level: int,
    key: str,
    warnings: list[str],
) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true surface may lie from each of its elements."""
    layout = drafts[index].layout.boundary
    surface = Surface(layout.outline.mesh, layout.outline.sag, layout.normals)
    for _ in range(level):
        surface = quartered(surface)
    mesh = surface.mesh
    ball = layout.ball
    parent = np.arange(len(mesh.elements)) // 4**level
    # A cavity has no mass to keep, and its wall moves four times more accurately on the sphere.
    if ball is None or ball.exterior:
        return Subdivision(mesh, parent, np.zeros((2, 0))), surface.sag
    room = _room(index, ball, mesh, drafts, contacts)
    # Zones that cover most of the sphere must rise too.
    swollen = ball.swollen(mesh, np.where(ball.in_zones(mesh), 0, room)) or ball.swollen(mesh, room)
    if swollen is None:
        lack = 1 - mass_properties(mesh).volume / ball.volume
        warnings.append(
            f"{key}: the sphere is too closely enclosed to keep its volume, and its triangles "
            f"lack {lack:.2%} of it. Lower h to lose less."
        )
    mesh = swollen or mesh
    return Subdivision(mesh, parent, np.zeros((2, 0))), ball.sag(mesh)


def _ticks(table: schema.Geometry, key: str) -> list[Floats]:
    """The grid of a box or a rectangle, along each axis."""
    ends = np.array([table.from_, table.to])
    low = ends.min(axis=0)
    high = ends.max(axis=0)
    for axis in np.flatnonzero(high - low <= polygons.tolerance(ends)):
        raise BadKeyError(
            f"{key}.to", f"it has the same {'xyz'[axis]} as from. Give two opposite corners."
        )
    check_resolution(ends, key)
    counts = whole_count((high - low) / (table.h or math.inf))
    check_count(2 * counts.prod() if len(low) == 2 else 4 * counts @ np.roll(counts, 1), f"{key}.h")
    return [np.linspace(a, b, int(n) + 1) for a, b, n in zip(low, high, counts, strict=True)]


def _box(table: schema.Geometry, sizing: Sizing, key: str) -> Mesh:
    mesh = rectangles.box(_ticks(table, key), sizing)
    if table.domain == "exterior":
        return replace(mesh, elements=mesh.elements[:, ::-1].copy(), bounded=False)
    return mesh


def _half_space(table: schema.Geometry, sizing: Sizing, key: str) -> Mesh:
    if table.domain == "exterior":
        raise BadKeyError(f"{key}.domain", "a half-space is always z <= 0. Remove this key.")
    return surface_mesh(_ticks(table, key), sizing)


def _sphere(
    table: schema.Geometry, ball: TrueSphere, sizing: Sizing, key: str, context: Context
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
        context.warnings.append(
            f"{key}.elements: a sphere has 20 n^2 triangles, so this one gets {20 * n**2:.0f}."
        )
    return ball.surface(*spheres.icosahedral(int(n)))


def _file(
    table: schema.Geometry, sizing: Sizing, key: str, cracks: Sequence[str], context: Context
) -> tuple[Surface, bool]:
    """The surface, and whether `h` sets the number of its triangles."""
    content = context.read(table, key)
    exterior = table.domain == "exterior"
    name = table.file or ""
    warnings = context.warnings
    mesh = read_solid(
        content, name, table.region, table.scale, table.h, exterior, key, warnings, cracks
    )
    normals = mesh.curve_normals
    coarse = Surface(mesh, estimate_sag(mesh, normals), normals if table.refine else None)
    even = bisected(coarse, replace(sizing, zones=(), key=f"{key}.h"))
    return bisected(even, sizing), bool(np.median(even.mesh.sizes) > sizing.h / 2)


def read_base_mesh_3d(
    table: schema.Geometry,
    key: str,
    cracks: tuple[Crack, ...],
    groups: Sequence[str],
    context: Context,
) -> BaseMesh:
    """Its `cracks` take some `groups` of its mesh file."""
    zones = read_zones(table)
    sizing = Sizing(table.h or math.inf, zones, f"{key}.refine")
    ball = None
    subdivided = True
    if table.shape == "sphere":
        table.center = table.center or (0.0, 0.0, 0.0)
        ball = TrueSphere(
            np.array(table.center), table.radius or 0.0, table.domain == "exterior", zones
        )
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
        length = table.absorber or shortest_absorber(table)
        gentle = key not in context.long_waves
        sizing = replace(sizing, key=f"{key}.absorber")
        if not cracks and is_regular(table, length):
            ticks = _ticks(table, key)
            mesh = with_regular_absorber(outline.mesh, ticks, length, sizing.key)
        else:
            mesh = with_absorber(outline.mesh, length, sizing, gentle)
        outline = straight_outline(mesh)
    counts = np.ones(len(outline.sag), dtype=np.int64)
    return BaseMesh(
        outline, counts, longest, subdivided, bool(zones), surface.normals, ball, cracks
    )
