"""The cracks of a solid: flat polygons, pennies, and surfaces of a mesh file."""

import math
from dataclasses import replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.cracks_2d import StatedCrack
from tdbem_mpi.casefile.geometry_2d import read_zones
from tdbem_mpi.fracture.crack_mesh import Crack, polygon, unit_disk, unit_square, with_rings
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate.refinement_3d import Surface, bisected, estimate_sag, quartered
from tdbem_mpi.mesh.generate.sizing import Sizing
from tdbem_mpi.mesh.generate.subdivision import Subdivision, check_count, whole_count
from tdbem_mpi.mesh.io.reading import read_sheet
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import Chain, check_points, check_resolution, join, straight_outline
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.runtime.messages import BadKeyError, format_point

# By default: elements over a penny's radius, and over 2 area / perimeter of a less regular mesh.
_RINGS = 5
_DEEP = 7
_FLAT = 1e-3  # of a polygon's size: its corners may be typed to a few digits
_ALTERNATE = np.array([1, -1, 1, -1])


def _flat(origin: Floats, axes: Floats, points: Floats, elements: Ints) -> Surface:
    """In the plane of two `axes`. The face that their normal points to looks the other way."""
    mesh = Mesh(origin + points @ axes, elements[:, ::-1].copy(), {}, bounded=False)
    return Surface(mesh, np.zeros(len(elements)))


def _penny(stated: StatedCrack) -> Surface:
    table = stated.table
    key = stated.key
    centre = np.array(table.center)
    normal = np.array(table.normal)
    radius = table.radius or 0.0
    if math.hypot(*normal) < 1 / schema.LARGEST:
        raise BadKeyError(f"{key}.normal", "it is zero. Give a direction, of any length.")
    check_resolution(centre + radius * np.array([[-1.0], [1.0]]), f"{key}.radius")
    normal = unit(normal)
    first = unit(np.cross(np.cross(normal, np.eye(3)[np.abs(normal).argmin()]), normal))
    rings = max(2.0, float(whole_count(radius / stated.size(radius / _RINGS))))
    check_count(6 * rings**2, f"{key}.h")
    axes = radius * np.array([first, np.cross(normal, first)])
    return _flat(centre, axes, *unit_disk(int(rings)))


def _corners(table: schema.Crack, key: str) -> Floats:
    corners = np.array(table.points).reshape(-1, 3)
    check_count(len(corners), key)
    if len(corners) > 3 and math.dist(corners[0], corners[-1]) <= polygons.tolerance(corners):
        corners = corners[:-1]
    if len(corners) < 3:
        raise BadKeyError(key, f"found {len(corners)}. Give at least 3 corners, in order.")
    check_resolution(corners, key)
    return corners


def _plane_of(corners: Floats, key: str) -> tuple[Mesh, Floats]:
    """The polygon in its own plane about its mean, anticlockwise, and the axes of that plane."""
    arms = corners - corners.mean(axis=0)
    size = polygons.size(corners)
    axes = np.linalg.svd(arms, full_matrices=False)[2]
    heights = np.abs(arms @ axes[2])
    if heights.max() > _FLAT * size:
        raise BadKeyError(
            key,
            f"the polygon is not flat: {format_point(corners[heights.argmax()])} lies {heights.max():.3g}"
            " from its plane. Check the corners, or take a curved crack from a mesh file.",
        )
    edges = np.roll(arms, -1, axis=0) - arms
    normal = axes[2] * (1 if np.cross(arms, edges).sum(axis=0) @ axes[2] > 0 else -1)
    lengths = np.linalg.norm(edges, axis=1)
    second = unit(np.cross(normal, edges[np.argmax(lengths > 0.999 * lengths.max())]))
    axes = np.array([np.cross(second, normal), second])
    loop = join([Chain(arms @ axes.T, {})], True)
    check_points(replace(loop, points=corners), key)
    touch = polygons.self_contact(loop.points, loop.elements, 1e-6 * size)
    if touch is not None:
        where = format_point(corners.mean(axis=0) + touch @ axes)
        raise BadKeyError(
            key, f"the polygon crosses or touches itself at {where}. Put its corners in order."
        )
    return loop, axes


def _parallelogram(corners: Floats, h: float, key: str) -> Surface:
    origin = corners[0]
    edges = corners[[1, 3]] - corners[0]
    # Starting from an obtuse corner gives the shorter diagonals.
    if unit(edges[0]) @ unit(edges[1]) > _FLAT:
        origin = corners[1]
        edges = corners[[2, 0]] - corners[1]
    rows, columns = whole_count(np.linalg.norm(edges, axis=1) / h)
    check_count(2 * rows * columns, key)
    return _flat(origin, edges, *unit_square(int(rows), int(columns)))


def _polygon(stated: StatedCrack) -> tuple[Surface, bool]:
    """Also whether its mesh is regular."""
    key = stated.key
    corners = _corners(stated.table, f"{key}.points")
    loop, axes = _plane_of(corners, f"{key}.points")
    area = polygons.cross(*loop.points[loop.elements.T]).sum() / 2
    h = stated.size(2 * area / loop.lengths.sum() / _DEEP)
    if len(corners) == 4:
        misfit = _ALTERNATE @ corners / 4  # of each corner, from the nearest parallelogram
        if np.linalg.norm(misfit) <= _FLAT * loop.lengths.min():
            return _parallelogram(corners - np.outer(_ALTERNATE, misfit), h, f"{key}.h"), True
    return _flat(corners.mean(axis=0), axes, *polygon(loop, h, f"{key}.h")), False


def _sheet(stated: StatedCrack, context: Context) -> Surface:
    content, name, scale = stated.file(context)
    h = stated.table.h or stated.geometry.h
    mesh = read_sheet(content, name, stated.table.surface, scale, h, stated.key)
    mesh = replace(mesh, elements=mesh.elements[:, ::-1].copy())
    surface = Surface(mesh, estimate_sag(mesh, mesh.curve_normals))
    corners = mesh.points[mesh.elements]
    front = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)[
        opposite_half_edges(mesh.elements) < 0
    ]
    h = stated.size(2 * mesh.measures.sum() / front.sum() / _DEEP)
    return bisected(surface, Sizing(h, (), f"{stated.key}.h"))


def _on_circle(mesh: Mesh, circle: tuple[Floats, float] | None) -> Mesh:
    """With the new nodes of a penny's front moved out to the true one."""
    if circle is None:
        return mesh
    centre, radius = circle
    points = mesh.points.copy()
    points[mesh.rim] = centre + radius * unit(points[mesh.rim] - centre)
    return replace(mesh, points=points)


def read_crack(stated: StatedCrack, context: Context) -> Crack:
    table = stated.table
    form = stated.form(3)
    circle = None
    regular = False
    if form == "points":
        surface, regular = _polygon(stated)
    elif form == "round":
        surface = _penny(stated)
        circle = (np.array(table.center), table.radius or 0.0)
    else:
        surface = _sheet(stated, context)
    if zones := read_zones(stated.geometry):
        fine = bisected(surface, Sizing(math.inf, zones, f"{stated.geometry_key}.refine"))
        surface, regular = fine, regular and fine is surface
    outline = replace(straight_outline(_on_circle(surface.mesh, circle)), sag=surface.sag)
    return Crack(table.name, stated.key, outline, stated.grading(3, regular), circle=circle)


def crack_mesh(crack: Crack, level: int) -> tuple[Subdivision, Floats]:
    """The mesh, and how far the true surface may lie from each of its elements."""
    surface = Surface(crack.outline.mesh, crack.outline.sag)
    for _ in range(level):
        surface = quartered(surface)
    mesh, parent = with_rings(_on_circle(surface.mesh, crack.circle), crack.grading)
    return Subdivision(mesh, parent // 4**level, np.zeros((2, 0))), surface.sag[parent]
