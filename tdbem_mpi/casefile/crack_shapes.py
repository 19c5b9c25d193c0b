"""From a [[crack]] table to the crack's mesh, in 2D and 3D.

A table states its crack in one of four forms: by points (a polyline or a flat polygon), as a round
shape (an arc or a penny), from a mesh file, or from arrays. `read_crack` gives the base mesh, and
`crack_mesh` halves it for a convergence study and grades it toward the tips or the front.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.casefile import schema
from tdbem_mpi.casefile.context import Context
from tdbem_mpi.casefile.geometry_2d import read_zones
from tdbem_mpi.casefile.validation import FULL_SPACES
from tdbem_mpi.diagnostics.mesh_input import mesh_warnings
from tdbem_mpi.fracture.crack_mesh import CrackGeometry, grade_front
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.boundary import (
    DRAWINGS,
    checked_crack,
    corners_only,
    skipped_findings,
    well_shaped_crack,
)
from tdbem_mpi.mesh.generate.flat_shapes import triangulate_polygon, unit_disk, unit_square
from tdbem_mpi.mesh.generate.refinement_2d import refined
from tdbem_mpi.mesh.generate.refinement_3d import Surface, bisected, estimate_sag, quartered
from tdbem_mpi.mesh.generate.sizing import Sizing
from tdbem_mpi.mesh.generate.subdivision import (
    Subdivision,
    as_outline,
    check_count,
    element_count,
    even_counts,
    subdivide,
)
from tdbem_mpi.mesh.io.raw_mesh import RawMesh, listing
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import (
    Chain,
    Outline,
    bends_of_line,
    check_points,
    check_resolution,
    join_chains,
    open_polyline,
    sag_of,
    straight_outline,
    turning_angles,
)
from tdbem_mpi.mesh.proximity import (
    bounding_diagonal,
    coincidence_tolerance,
)
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.runtime.messages import BadKeyError, format_point

_FORMS = {  # for each dimension, the keys of each form in which a crack can be stated
    2: {
        "points": ("points",),
        "round": ("center", "radius", "angles"),
        "file": ("curve", "file", "scale", "sha256"),
        "arrays": ("nodes", "cells", "scale"),
    },
    3: {
        "points": ("points",),
        "round": ("center", "normal", "radius"),
        "file": ("surface", "file", "scale", "sha256"),
        "arrays": ("nodes", "cells", "scale"),
    },
}
_ADVICE = {
    2: "Give points; center, radius and angles; a curve of a mesh file; or nodes and cells.",
    3: "Give points; center, normal and radius; a surface of a mesh file; or nodes and cells.",
}
_DEFAULT_GRADING = {2: 5, 3: 2}  # halvings toward a tip, or rings along a front
_MAX_RINGS = 6  # each further ring takes about three times as long to integrate

# The default mesh. In 2D it gives K after a sudden load within 1%.
_ELEMENTS_2D = 32  # at least, along the crack
_ARC_DEGREES = 15  # the most that one element of an arc spans
_ELEMENTS_PER_RADIUS = 5  # of a penny
_ELEMENTS_PER_INRADIUS = 7  # of any other 3D crack, whose inradius is taken as 2 area / perimeter

_FLAT = 1e-3  # relative error that a polygon's corners may have, since they are typed to few digits
_ALTERNATE = np.array([1, -1, 1, -1])  # this sum of the corners of a parallelogram is 0


@dataclass(frozen=True, eq=False)
class StatedCrack:
    """A [[crack]] table with the geometry table of its body, which supplies some defaults."""

    table: schema.Crack
    key: str  # of the table, such as "crack[0]"
    geometry: schema.Geometry  # of its body
    geometry_key: str
    alone: bool  # whether it is the body's only crack

    def form(self, dimension: int) -> str:
        """Return the form of the table: "points", "round", "file" or "arrays".

        Refuse a table that mixes the keys of several forms, or lacks one that its form needs.
        """
        names = {name for forms in _FORMS.values() for keys in forms.values() for name in keys}
        given = [
            name for name, value in vars(self.table).items() if name in names and value is not None
        ]
        forms = _FORMS[dimension]
        advice = _ADVICE[dimension]
        if not given and self.geometry.shape in FULL_SPACES and self.geometry.file is not None:
            return "file"
        if not given:
            raise BadKeyError(self.key, f"it has no shape. {advice}")
        form = max(forms, key=lambda form: len(set(given) & set(forms[form])))
        foreign = [name for name in given if name not in forms[form]]
        if foreign:
            own = " and ".join(name for name in given if name in forms[form])
            problem = (
                f"it does not go with {own}" if own else f"the geometry has {dimension} dimensions"
            )
            raise BadKeyError(f"{self.key}.{foreign[0]}", f"{problem}. {advice}")
        missing = [name for name in forms[form] if name not in given and name != "scale"]
        if missing and form in ("round", "arrays"):
            raise BadKeyError(f"{self.key}.{missing[0]}", f"this key is missing. {advice}")
        return form

    def element_size(self, default: float) -> float:
        """Return the size of the crack's elements: its own `h`, or its body's, or `default`.

        `default` is a size that suits the crack's extent. In a body with a boundary, a crack
        without its own `h` takes the smaller of `default` and the body's `h`.
        """
        if self.geometry.shape in FULL_SPACES:
            return self.table.h or self.geometry.h or default
        return self.table.h or min(self.geometry.h or math.inf, default)

    def grading(self, dimension: int, regular: bool) -> int:
        """Return the crack's grading, after writing the default into its table.

        The grading is the number of halvings toward a tip, or of rings of thin elements along a
        front. `regular` tells that the crack is flat, with equal elements. Such a mesh is solved
        far faster, so the default is 0 if it is the only crack of an infinite body and `h` is
        given. Without `h`, the mesh has too few elements to gain by that.
        """
        if self.table.grading is None:
            sized = self.table.h or self.geometry.h
            ungraded = sized and regular and self.alone and self.geometry.shape in FULL_SPACES
            self.table.grading = 0 if ungraded else _DEFAULT_GRADING[dimension]
        if dimension == 3 and self.table.grading > _MAX_RINGS:
            raise BadKeyError(
                f"{self.key}.grading",
                f"found {self.table.grading}. In three dimensions give at most {_MAX_RINGS}; 2"
                " rings give K to about 1%.",
            )
        return self.table.grading

    def given_mesh(self, context: Context) -> tuple[RawMesh, float]:
        """Return the unchecked mesh from the crack's arrays or from a mesh file, and its scale.

        The file is the crack's own, or else its body's. A crack on the same file or the same nodes
        as its body has the body's scale by default.
        """
        table = self.table
        geometry = self.geometry
        source: schema.Crack | schema.Geometry = table
        source_key = self.key
        if table.nodes is not None:
            shared = geometry.nodes is not None and np.array_equal(table.nodes, geometry.nodes)
        elif table.file is not None:
            shared = table.file == geometry.file
        elif geometry.file is None:
            raise BadKeyError(
                f"{self.key}.file",
                "this key is missing. Name a mesh file, or give nodes and cells.",
            )
        elif table.scale is not None:
            raise BadKeyError(
                f"{self.key}.scale", f"the file is that of {self.geometry_key}. Give it there."
            )
        else:
            shared = True
            source = geometry
            source_key = self.geometry_key
        scale = table.scale or (geometry.scale if shared else None) or 1.0
        h = table.h or geometry.h
        raw = context.raw_mesh(source, source_key, h and h / scale)
        if not shared or geometry.shape in FULL_SPACES:  # otherwise the body reports them
            context.warnings.extend(mesh_warnings(raw, skipped_findings(raw), source_key))
        return raw, scale

    @property
    def groups(self) -> list[str]:
        """The groups of its body's mesh file that this crack consists of."""
        own = self.table.file in (None, self.geometry.file)
        return (self.table.curve or self.table.surface or []) if own else []


def _arc(stated: StatedCrack) -> Outline:
    """Return the elements of a 2D crack that is a circular arc, with its exact curve."""
    table = stated.table
    key = stated.key
    angles = np.array(table.angles)
    radius = table.radius or 0.0
    if angles.size != 2 or not 0 < np.ptp(angles) < 360:
        raise BadKeyError(
            f"{key}.angles",
            "give the angles of its two ends in degrees, less than 360 apart, as in [-30, 30].",
        )
    span = math.radians(angles[1] - angles[0])
    length = abs(span) * radius
    count = element_count(
        max(length / stated.element_size(length / _ELEMENTS_2D), np.ptp(angles) / _ARC_DEGREES)
    )
    check_count(float(count), f"{key}.h")
    around = np.radians(np.linspace(angles[0], angles[1], int(count) + 1))
    points = radius * np.column_stack([np.cos(around), np.sin(around)]) + table.center
    outline = straight_outline(open_polyline(points, f"{key}.radius"))
    bends = np.full((int(count), 2), span / count / 2)
    return replace(outline, bends=bends, sag=sag_of(outline.mesh, bends))


def _polyline(stated: StatedCrack) -> Outline:
    """Return the straight segments through a 2D crack's `points`."""
    key = f"{stated.key}.points"
    points = np.array(stated.table.points or ())
    check_count(len(points), key)
    return straight_outline(open_polyline(points, key))


def _given_curve(stated: StatedCrack, context: Context) -> Outline:
    """Return a 2D crack from a mesh file or from arrays, as a smooth curve through its nodes."""
    raw, scale = stated.given_mesh(context)
    mesh = checked_crack(raw, 2, stated.table.curve, scale, stated.key)
    # K depends on the direction at the tip, where a chord is off by half the angle of its arc.
    bends = bends_of_line(mesh.points)
    return replace(straight_outline(mesh), bends=bends, sag=sag_of(mesh, bends))


def _read_crack_2d(stated: StatedCrack, context: Context) -> CrackGeometry:
    table = stated.table
    form = stated.form(2)
    key = stated.key
    if form == "round":
        outline = _arc(stated)
        counts = np.ones(len(outline.sag), np.int64)
    else:
        outline = _polyline(stated) if form == "points" else _given_curve(stated, context)
        h = stated.element_size(outline.mesh.lengths.sum() / _ELEMENTS_2D)
        counts = even_counts(outline, h, f"{key}.h")
    even = subdivide(outline, counts, 0, np.zeros(0, dtype=bool))
    outline = as_outline(outline, even)
    zones = [zone for zone in read_zones(stated.geometry) if zone.touches(outline).any()]
    if zones:
        vertices = (even.fractions[0] == 0) & (form != "round")
        outline = refined(outline, vertices, zones, f"{stated.geometry_key}.refine")
    lengths = outline.mesh.lengths
    regular = (
        np.abs(turning_angles(outline.mesh)).max() < 1e-7 and np.ptp(lengths) < 1e-7 * lengths[0]
    )
    return CrackGeometry(table.name, key, outline, stated.grading(2, bool(regular)))


def _crack_mesh_2d(crack: CrackGeometry, level: int) -> tuple[Subdivision, Floats]:
    """Halve a 2D crack's elements `level` times, and grade them toward its tips.

    An end on the boundary (a mouth) is not graded. Return the same as `crack_mesh`.
    """
    outline = crack.outline
    tips = np.zeros(len(outline.mesh.points), dtype=bool)
    tips[[0, -1]] = True
    tips[list(crack.mouths)] = False
    counts = np.full(len(outline.sag), 1 << level)
    subdivision = subdivide(outline, counts, crack.grading, tips)
    return subdivision, as_outline(outline, subdivision).sag


def _flat_surface(origin: Floats, axes: Floats, points: Floats, elements: Ints) -> Surface:
    """Map triangles with `points` (count, 2) onto the plane of two `axes` through `origin`.

    The triangles are reversed. A crack is meshed as its face on the side to which the crack's
    normal points, and the body's outward normal on that face points the opposite way.
    """
    mesh = Mesh(origin + points @ axes, elements[:, ::-1].copy(), {}, bounded=False)
    return Surface(mesh, np.zeros(len(elements)))


def _penny(stated: StatedCrack) -> Surface:
    """Return the triangles of a flat, circular crack, in concentric rings."""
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
    rings = max(
        2.0, float(element_count(radius / stated.element_size(radius / _ELEMENTS_PER_RADIUS)))
    )
    check_count(6 * rings**2, f"{key}.h")
    axes = radius * np.array([first, np.cross(normal, first)])
    return _flat_surface(centre, axes, *unit_disk(int(rings)))


def _corners(table: schema.Crack, key: str) -> Floats:
    """Return the corners (count, 3) of a polygonal crack, without a repeat of the first."""
    corners = np.array(table.points).reshape(-1, 3)
    check_count(len(corners), key)
    if len(corners) > 3 and math.dist(corners[0], corners[-1]) <= coincidence_tolerance(corners):
        corners = corners[:-1]
    if len(corners) < 3:
        raise BadKeyError(key, f"found {len(corners)}. Give at least 3 corners, in order.")
    check_resolution(corners, key)
    return corners


def _plane_of(corners: Floats, key: str) -> tuple[Mesh, Floats]:
    """Return a flat, simple polygon as an anticlockwise 2D loop, and the axes (2, 3) of its plane.

    The origin of the loop is the mean of the corners.
    """
    arms = corners - corners.mean(axis=0)
    size = bounding_diagonal(corners)
    axes = np.linalg.svd(arms, full_matrices=False)[2]
    heights = np.abs(arms @ axes[2])
    if heights.max() > _FLAT * size:
        raise BadKeyError(
            key,
            f"the polygon is not flat: {format_point(corners[heights.argmax()])} lies "
            f"{heights.max():.3g} from its plane. Check the corners, or take a curved crack from a "
            "mesh file or from nodes and cells.",
        )
    edges = np.roll(arms, -1, axis=0) - arms
    normal = axes[2] * (1 if np.cross(arms, edges).sum(axis=0) @ axes[2] > 0 else -1)
    lengths = np.linalg.norm(edges, axis=1)
    second = unit(np.cross(normal, edges[np.argmax(lengths > 0.999 * lengths.max())]))
    axes = np.array([np.cross(second, normal), second])
    loop = join_chains([Chain(arms @ axes.T, {})], bounded=True)
    check_points(replace(loop, points=corners), key)
    touch = polygons.self_intersection(loop.points, loop.elements, 1e-6 * size)
    if touch is not None:
        where = format_point(corners.mean(axis=0) + touch @ axes)
        raise BadKeyError(
            key, f"the polygon crosses or touches itself at {where}. Put its corners in order."
        )
    return loop, axes


def _parallelogram(corners: Floats, h: float, key: str) -> Surface:
    """Return a regular grid of triangles of size `h` on a parallelogram."""
    origin = corners[0]
    edges = corners[[1, 3]] - corners[0]
    # Starting from an obtuse corner gives the shorter diagonals.
    if unit(edges[0]) @ unit(edges[1]) > _FLAT:
        origin = corners[1]
        edges = corners[[2, 0]] - corners[1]
    rows, columns = element_count(np.linalg.norm(edges, axis=1) / h)
    check_count(2 * rows * columns, key)
    return _flat_surface(origin, edges, *unit_square(int(rows), int(columns)))


def _polygon(stated: StatedCrack) -> tuple[Surface, bool]:
    """Return the triangles of a flat, polygonal crack, and whether they form a regular grid."""
    key = stated.key
    corners = _corners(stated.table, f"{key}.points")
    loop, axes = _plane_of(corners, f"{key}.points")
    area = polygons.cross(*loop.points[loop.elements.T]).sum() / 2
    h = stated.element_size(2 * area / loop.lengths.sum() / _ELEMENTS_PER_INRADIUS)
    if len(corners) == 4:
        misfit = _ALTERNATE @ corners / 4  # of each corner, from the nearest parallelogram
        if np.linalg.norm(misfit) <= _FLAT * loop.lengths.min():
            return _parallelogram(corners - np.outer(_ALTERNATE, misfit), h, f"{key}.h"), True
    return _flat_surface(
        corners.mean(axis=0), axes, *triangulate_polygon(loop, h, f"{key}.h")
    ), False


def _default_size(mesh: Mesh) -> float:
    """Return the element size that suits the extent of a 3D crack."""
    corners = mesh.points[mesh.elements]
    edge_lengths = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2)
    front = edge_lengths[opposite_half_edges(mesh.elements) < 0]
    return float(2 * mesh.measures.sum() / front.sum() / _ELEMENTS_PER_INRADIUS)


def _sheets(stated: StatedCrack, raw: RawMesh) -> list[str] | None:
    """Return the faces that bound no solid, if `raw` is a STEP file with solids and such faces."""
    solids = raw.entities_of(3).values()
    if raw.format != "step" or not solids:
        return None
    bounding = {face for solid in solids for face in solid.boundary}
    sheets = [str(face) for face in raw.entities_of(2) if face not in bounding]
    if sheets and stated.geometry.shape == "mesh" and stated.table.file == stated.geometry.file:
        raise BadKeyError(
            f"{stated.key}.surface",
            f"{raw.label} holds the body too. Name the crack's faces among: {listing(sheets)}.",
        )
    return sheets or None


def _given_surface(stated: StatedCrack, context: Context) -> Surface:
    """Return a 3D crack from a mesh file or from arrays, remeshed or bisected to its size."""
    raw, scale = stated.given_mesh(context)
    groups = stated.table.surface or _sheets(stated, raw)
    mesh = checked_crack(raw, 3, groups, scale, stated.key)
    h = stated.element_size(_default_size(mesh))
    if raw.format in DRAWINGS and h == (stated.table.h or stated.geometry.h):
        # Gmsh has meshed it to h, so its curved triangles must not be cut into four.
        mesh = checked_crack(corners_only(raw), 3, groups, scale, stated.key)
    h_is_given = stated.table.h or (stated.geometry.shape in FULL_SPACES and stated.geometry.h)
    mesh, findings = well_shaped_crack(raw, mesh, h, bool(h_is_given), stated.key)
    context.warnings.extend(mesh_warnings(raw, findings, stated.key))
    mesh = replace(mesh, elements=mesh.elements[:, ::-1].copy())
    surface = Surface(mesh, estimate_sag(mesh, mesh.true_normals))
    return bisected(surface, Sizing(h, (), f"{stated.key}.h"))


def _with_front_on_circle(mesh: Mesh, circle: tuple[Floats, float] | None) -> Mesh:
    """Move the front nodes of a penny onto its `circle` (centre, radius), if it has one."""
    if circle is None:
        return mesh
    centre, radius = circle
    points = mesh.points.copy()
    points[mesh.rim] = centre + radius * unit(points[mesh.rim] - centre)
    return replace(mesh, points=points)


def _read_crack_3d(stated: StatedCrack, context: Context) -> CrackGeometry:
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
        surface = _given_surface(stated, context)
    zones = read_zones(stated.geometry)
    if zones:
        fine = bisected(surface, Sizing(math.inf, zones, f"{stated.geometry_key}.refine"))
        regular = regular and fine is surface
        surface = fine
    outline = replace(
        straight_outline(_with_front_on_circle(surface.mesh, circle)), sag=surface.sag
    )
    return CrackGeometry(table.name, stated.key, outline, stated.grading(3, regular), circle=circle)


def _crack_mesh_3d(crack: CrackGeometry, level: int) -> tuple[Subdivision, Floats]:
    """Quarter a 3D crack's triangles `level` times, and add rings of thin ones along its front."""
    surface = Surface(crack.outline.mesh, crack.outline.sag)
    for _ in range(level):
        surface = quartered(surface)
    mesh, parent = grade_front(_with_front_on_circle(surface.mesh, crack.circle), crack.grading)
    return Subdivision(mesh, parent // 4**level, np.zeros((2, 0))), surface.sag[parent]


def read_crack(stated: StatedCrack, context: Context) -> CrackGeometry:
    """Return a crack with its base mesh: of size `h`, and finer in its body's refinement zones."""
    if context.dimension == 2:
        return _read_crack_2d(stated, context)
    return _read_crack_3d(stated, context)


def crack_mesh(crack: CrackGeometry, level: int) -> tuple[Subdivision, Floats]:
    """Return a crack's mesh, halved `level` times and graded, and the sag of each element.

    The sag is the element's largest distance from the true curve or surface.
    """
    if crack.outline.mesh.dimension == 2:
        return _crack_mesh_2d(crack, level)
    return _crack_mesh_3d(crack, level)
