"""From a geometry table to the mesh of a 3D body: a box, a sphere, a half-space or a given mesh.

`read_base_mesh_3d` gives the mesh that the table states. A half-space z <= 0 is a rectangle of
its surface, surrounded by an absorbing layer with dashpots. `final_mesh_3d` then halves the mesh
for a convergence study, and corrects the volume of a sphere.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.geometry_2d import (
    BaseMesh,
    read_mesh_boundary,
    read_zones,
    warn_of_unused_zones,
    with_where_sides,
)
from tdbem_mpi.casefile.half_plane import LARGE_SURFACE, SURFACE, shortest_absorber, surface_grid
from tdbem_mpi.casefile.unmeshed_body import UnmeshedBody, bodies_of
from tdbem_mpi.diagnostics.mesh_input import sphere_count_warning, sphere_volume_warning
from tdbem_mpi.fracture.crack_mesh import CrackGeometry
from tdbem_mpi.mesh.generate import flat_shapes, spheres
from tdbem_mpi.mesh.generate.flat_shapes import (
    Rectangle,
    absorbing_layer,
    lattice,
    lattice_triangles,
)
from tdbem_mpi.mesh.generate.refinement_3d import Surface, bisected, estimate_sag, quartered
from tdbem_mpi.mesh.generate.sizing import GROWTH, Sizing
from tdbem_mpi.mesh.generate.spheres import TrueSphere
from tdbem_mpi.mesh.generate.subdivision import (
    Subdivision,
    check_count,
    check_smallest,
    element_count,
)
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import WHOLE_BOUNDARY, check_resolution, straight_outline
from tdbem_mpi.mesh.proximity import (
    closest_barycentric,
    coincidence_tolerance,
    from_barycentric,
)
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.model.case import Circle, Clearance, Contact, Plane, field_at
from tdbem_mpi.model.fields import zero_where_undefined
from tdbem_mpi.runtime.messages import BadKeyError

_MIN_LAYER_ELEMENTS = 4  # elements, at least, across the absorbing layer
# A surface wave that the mesh just resolves is reflected where the triangles grow too large for
# it: with 12% of its amplitude if they grow as around a refinement zone, and 2% at this slow rate.
_SLOW_GROWTH = 0.22
_SLOW_GROWTH_CELLS = 36  # the slow growth lasts for so many cells of the surface
# A layer of equal cells keeps the grid regular. That is cheaper than growing triangles, unless
# the layer is wider than the surface by this many cells.
_LATTICE_MARGIN = 30


def _has_regular_layer(table: schema.Geometry, length: float) -> bool:
    """Return whether an absorbing layer of width `length` continues the surface's regular grid."""
    counts, cell = surface_grid(table)
    cheap = counts.prod() >= LARGE_SURFACE or length <= cell * (
        np.sqrt(counts.prod()) + _LATTICE_MARGIN
    )
    return not table.refine and length >= cell * (1 - 1e-6) and bool(cheap)


def _with_regular_layer(surface: Mesh, grid_lines: list[Floats], length: float, key: str) -> Mesh:
    """Return a half-space's surface with an absorbing layer that continues its regular grid.

    `grid_lines` has the grid's x and y. The surface's own nodes and triangles stay first.
    """
    layer_cells = [element_count(length / (x[1] - x[0])) for x in grid_lines]
    check_count(
        2
        * (grid_lines[0].size + 2.0 * layer_cells[0])
        * (grid_lines[1].size + 2.0 * layer_cells[1]),
        key,
    )
    beyond = [
        (x[1] - x[0]) * np.arange(1, n + 1) for x, n in zip(grid_lines, layer_cells, strict=True)
    ]
    wide = [
        np.r_[x[0] - far[::-1], x, x[-1] + far] for x, far in zip(grid_lines, beyond, strict=True)
    ]
    margins = [(far.size, far.size) for far in beyond]
    on_surface = np.pad(np.ones([x.size - 1 for x in grid_lines], dtype=bool), margins)
    elements = lattice_triangles(np.ones(on_surface.shape, dtype=bool))
    elements = elements[np.argsort(~np.repeat(on_surface.ravel(), 2), kind="stable")]
    inner = np.pad(np.ones([x.size for x in grid_lines], dtype=bool), margins).ravel()
    order = np.argsort(~inner, kind="stable")
    points = np.column_stack([lattice(*wide), np.zeros(inner.size)])
    sides = {**surface.sides, WHOLE_BOUNDARY: np.arange(len(surface.elements))}
    return Mesh(points[order], np.argsort(order)[elements], sides, bounded=False)


def _rectangle_mesh(grid_lines: list[Floats], sizing: Sizing) -> Mesh:
    """Return the triangles of the rectangle in z = 0 whose grid has the x and y in `grid_lines`.

    Without refinement zones, all cells of the grid are split along the same diagonal.
    """
    rectangle = Rectangle(2, 0.0, (grid_lines[0], grid_lines[1]))
    points, elements = rectangle.mesh(sizing, np.ones([x.size - 1 for x in grid_lines], dtype=bool))
    return Mesh(
        rectangle.to_3d(points), elements, {SURFACE: np.arange(len(elements))}, bounded=False
    )


def _layer_sizes(first: float, length: float, grow_slowly: bool) -> Floats:
    """Return rows (distance from the surface, triangle size) for a graded absorbing layer.

    The size starts at `first`, and the layer has the width `length`. With `grow_slowly` the size
    grows more slowly near the surface, so that short surface waves are reflected less.
    """
    distances = np.r_[0, np.geomspace(min(first, length) / 2, length, 200)]
    slowly = np.minimum(distances, _SLOW_GROWTH_CELLS * first if grow_slowly else 0.0)
    sizes = first + _SLOW_GROWTH * slowly + GROWTH * (distances - slowly)
    return np.column_stack([distances, np.minimum(sizes, max(first, length / _MIN_LAYER_ELEMENTS))])


def _with_graded_layer(
    surface: Mesh, length: float, sizing: Sizing, grow_slowly: bool, context: Context
) -> Mesh:
    """Return a half-space's surface with an absorbing layer of triangles that grow outward.

    The layer has the width `length`. Its triangles come last, and belong to no side. With
    `grow_slowly` they grow more slowly near the surface, so that short waves are reflected less.
    """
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
    sizes = _layer_sizes(sizing.h, length, grow_slowly)
    points, elements = context.meshed(
        absorbing_layer, rectangle, surface.points[rim, :2], sizing, sizes
    )
    numbers = np.r_[rim, len(surface.points) + np.arange(len(points) - rim.size)]
    return Mesh(
        np.vstack([surface.points, rectangle.to_3d(points[rim.size :])]),
        np.vstack([surface.elements, numbers[elements]]),
        {**surface.sides, WHOLE_BOUNDARY: np.arange(len(surface.elements))},
        bounded=False,
    )


def _walls_of_body(
    sphere: TrueSphere, other: UnmeshedBody, distance_limit: float, in_contact: bool
) -> Floats:
    """Return the planes (count, 3) that keep a sphere's nodes from moving into the `other` body.

    Each plane is given by its point closest to the sphere's centre, relative to that centre. There
    is one for each triangle of `other` within `distance_limit` of the sphere. If the two bodies are
    `in_contact`, the plane for the nearest point of `other` is moved to touch the sphere.
    """
    if other.base_mesh.ball is not None:
        arm = other.base_mesh.ball.centre - sphere.centre
        distance = np.linalg.norm(arm) - other.base_mesh.ball.radius
        arms = unit(arm[None]) * distance  # a cavity's wall lies the other way
    else:
        mesh = other.base_mesh.boundary.outline.mesh
        corners = mesh.points[mesh.elements] - sphere.centre
        arms = from_barycentric(closest_barycentric(corners, np.zeros(3)), corners)
    distances = np.linalg.norm(arms, axis=1)
    nearest = (in_contact & (distances <= distances.min() * (1 + 1e-9))) | (
        distances < sphere.radius
    )
    close = ~nearest & (distances < sphere.radius + distance_limit)
    return np.vstack([sphere.radius * unit(arms[nearest]), arms[close]])


def _clearances(
    index: int,
    sphere: TrueSphere,
    mesh: Mesh,
    bodies: Sequence[UnmeshedBody],
    contacts: Sequence[Contact],
) -> Floats:
    """Return how far the volume correction may move each node of sphere `index` outward.

    The meshed sphere must touch its obstacles where the true one does. So each obstacle gives a
    *wall*: a plane that the nodes stay behind, stored as its closest point relative to the centre.
    """
    distance_limit = 4 * float(sphere.outward_offsets(mesh).max())
    directions = unit(mesh.points - sphere.centre)
    own_contacts = [contact for contact in contacts if index in bodies_of(contact)]
    clearances = np.full(len(directions), np.inf)
    walls = [np.zeros((0, 3))]
    for obstacle in (contact.obstacle for contact in own_contacts):
        if isinstance(obstacle, Plane):
            walls.append(-sphere.radius * np.array([obstacle.normal]))
        elif isinstance(obstacle, Circle):
            centre = np.array([[part(0.0, 0.0, 0.0) for part in obstacle.center]])
            walls.append(sphere.radius * unit(centre - sphere.centre))
        elif isinstance(obstacle, Clearance):
            gaps = field_at(
                zero_where_undefined(obstacle.clearance),
                mesh.points + distance_limit * directions,
                0.0,
            )
            clearances = np.where(gaps < 0, 0, clearances)
    partners = {other for contact in own_contacts for other in bodies_of(contact)}
    low, high = np.array([body.box for body in bodies]).swapaxes(0, 1)
    to_boxes = np.linalg.norm(np.clip(sphere.centre, low, high) - sphere.centre, axis=1)
    near = np.flatnonzero(to_boxes <= sphere.radius + distance_limit).tolist()
    for other in partners.union(near) - {index}:
        walls.append(_walls_of_body(sphere, bodies[other], distance_limit, other in partners))
    for wall in np.vstack(walls):
        if wall.any():
            limits = (wall @ wall) / np.maximum(directions @ wall, 1e-9 * sphere.radius)
            clearances = np.minimum(clearances, np.maximum(limits - sphere.radius, 0))
    return clearances


def final_mesh_3d(
    index: int,
    bodies: Sequence[UnmeshedBody],
    contacts: Sequence[Contact],
    level: int,
    key: str,
    warnings: list[str],
) -> tuple[Subdivision, Floats]:
    """Return the boundary mesh of body `index`, halved `level` times, and each element's sag.

    The sag is the largest distance from the true surface. A sphere's nodes are moved outward until
    its flat triangles enclose the true volume.
    """
    base = bodies[index].base_mesh.boundary
    surface = Surface(base.outline.mesh, base.outline.sag, base.normals)
    for _ in range(level):
        surface = quartered(surface)
    mesh = surface.mesh
    sphere = base.ball
    parent = np.arange(len(mesh.elements)) // 4**level
    # A cavity has no mass to keep, and its wall moves four times more accurately uncorrected.
    if sphere is None or sphere.exterior:
        return Subdivision(mesh, parent, np.zeros((2, 0))), surface.sag
    clearances = _clearances(index, sphere, mesh, bodies, contacts)
    corrected = sphere.with_true_volume(mesh, np.where(sphere.in_zones(mesh), 0, clearances))
    if corrected is None:  # refinement zones that cover most of the sphere must move outward too
        corrected = sphere.with_true_volume(mesh, clearances)
    if corrected is None:
        missing = 1 - mass_properties(mesh).volume / sphere.volume
        warnings.append(sphere_volume_warning(key, missing))
    mesh = corrected or mesh
    return Subdivision(mesh, parent, np.zeros((2, 0))), sphere.sag(mesh)


def _grid_lines(table: schema.Geometry, key: str) -> list[Floats]:
    """Return, for each axis of a box or a rectangle, the coordinates of its grid of size `h`."""
    ends = np.array([table.from_, table.to])
    low = ends.min(axis=0)
    high = ends.max(axis=0)
    flat = high - low <= coincidence_tolerance(ends)
    if flat.any():
        axis = flat.argmax()
        raise BadKeyError(
            f"{key}.to", f"it has the same {'xyz'[axis]} as from. Give two opposite corners."
        )
    check_resolution(ends, key)
    counts = element_count((high - low) / (table.h or math.inf))
    check_count(2 * counts.prod() if len(low) == 2 else 4 * counts @ np.roll(counts, 1), f"{key}.h")
    return [np.linspace(a, b, int(n) + 1) for a, b, n in zip(low, high, counts, strict=True)]


def _box(table: schema.Geometry, sizing: Sizing, key: str, context: Context) -> Mesh:
    mesh = context.meshed(flat_shapes.box, _grid_lines(table, key), sizing)
    if table.domain == "exterior":
        return replace(mesh, elements=mesh.elements[:, ::-1].copy(), bounded=False)
    return mesh


def _half_space(table: schema.Geometry, sizing: Sizing, key: str, context: Context) -> Mesh:
    if table.domain == "exterior":
        raise BadKeyError(f"{key}.domain", "a half-space is always z <= 0. Remove this key.")
    return context.meshed(_rectangle_mesh, _grid_lines(table, key), sizing)


def _sphere(
    table: schema.Geometry, sphere: TrueSphere, sizing: Sizing, key: str, context: Context
) -> Surface:
    """Return the triangles of a sphere: a subdivided icosahedron, or a mesh graded toward zones."""
    check_resolution(sphere.centre + sphere.radius * np.array([[-1.0], [1.0]]), key)
    if table.elements is not None:
        n = float(max(1, round(math.sqrt(table.elements / 20))))
        sizing = replace(sizing, h=spheres.EDGE * sphere.radius / n)
    elif table.h is not None:
        n = max(2.0, float(element_count(spheres.EDGE * sphere.radius / table.h)))
    else:
        raise BadKeyError(f"{key}.h", "a sphere needs h or elements. Add one.")
    check_count(20 * n**2, f"{key}.{'elements' if table.elements else 'h'}")
    graded = context.meshed(spheres.graded, sphere.centre, sphere.radius, sizing)
    if graded:
        return sphere.surface(*graded)
    if table.elements not in (None, 20 * n**2):
        context.warnings.append(sphere_count_warning(key, 20 * n**2))
    return sphere.surface(*spheres.icosahedral(int(n)))


def _given_mesh(
    mesh: Mesh, table: schema.Geometry, sizing: Sizing, key: str
) -> tuple[Surface, bool]:
    """Return the surface of a mesh file or of arrays, bisected to `h`, or to a zone's size.

    Also return whether it is `h`, and not the given mesh, that sets the number of triangles.
    """
    normals = mesh.true_normals
    coarse = Surface(mesh, estimate_sag(mesh, normals), normals if table.refine else None)
    even = bisected(coarse, replace(sizing, zones=(), key=f"{key}.h"))
    return bisected(even, sizing), bool(np.median(even.mesh.sizes) > sizing.h / 2)


def read_base_mesh_3d(
    table: schema.Geometry,
    key: str,
    cracks: tuple[CrackGeometry, ...],
    crack_groups: Sequence[str],
    context: Context,
) -> BaseMesh:
    """Return the base mesh of a 3D body. The `cracks` are not yet joined to its outline.

    `crack_groups` are the groups of its mesh file that are cracks, and so no part of the boundary.
    """
    zones = read_zones(table)
    sizing = Sizing(table.h or math.inf, zones, f"{key}.refine")
    sphere = None
    given = None
    subdivided = True
    if table.shape == "sphere":
        table.center = table.center or (0.0, 0.0, 0.0)
        sphere = TrueSphere(
            np.array(table.center), table.radius or 0.0, table.domain == "exterior", zones
        )
        surface = _sphere(table, sphere, sizing, key, context)
    elif table.shape == "mesh":
        given = read_mesh_boundary(table, key, crack_groups, context)
        surface, subdivided = _given_mesh(given.mesh, table, sizing, key)
    else:
        mesher = _box if table.shape == "box" else _half_space
        mesh = mesher(table, sizing, key, context)
        surface = Surface(mesh, np.zeros(len(mesh.elements)))
    check_smallest(surface.mesh, f"{key}.{'refine' if zones else 'h'}")
    outline = replace(straight_outline(surface.mesh), sag=surface.sag)
    if given is not None:
        outline = replace(outline, numbers=given.numbers, ignored=given.ignored)
    warn_of_unused_zones(zones, outline, cracks, key, context)
    outline = with_where_sides(outline, table, key, context)
    longest = float(surface.mesh.sizes.max())
    if table.shape == "half-space":
        length = table.absorber or shortest_absorber(table)
        grow_slowly = key not in context.long_waves
        sizing = replace(sizing, key=f"{key}.absorber")
        if not cracks and _has_regular_layer(table, length):
            grid_lines = _grid_lines(table, key)
            mesh = _with_regular_layer(outline.mesh, grid_lines, length, sizing.key)
        else:
            mesh = _with_graded_layer(outline.mesh, length, sizing, grow_slowly, context)
        outline = straight_outline(mesh)
    counts = np.ones(len(outline.sag), dtype=np.int64)
    return BaseMesh(
        outline,
        counts,
        longest,
        subdivided,
        refined=bool(zones),
        normals=surface.normals,
        ball=sphere,
        cracks=cracks,
    )
