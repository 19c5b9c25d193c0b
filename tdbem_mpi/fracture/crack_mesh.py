"""The mesh of a crack, from its geometry in the case to its place in the mesh of the body.

In the order in which a case is loaded:

1. Where a 2D crack ends on the boundary, in a crack mouth, the boundary is refined and gets a node.
2. A 3D crack is graded toward its front, where the displacement jump goes as sqrt(distance).
3. The cracks are appended to the boundary mesh, whose node at each mouth is split in two.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.mesh import polygons
from tdbem_mpi.mesh.generate.refinement_2d import Zone
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import unit
from tdbem_mpi.mesh.outline import Outline, on_curve
from tdbem_mpi.mesh.proximity import closest_points
from tdbem_mpi.mesh.topology import opposite_half_edges

# An end of a crack is a mouth if it lies within this fraction of its element from the boundary.
_MOUTH_TOLERANCE = off_round(0.02, 0.0013)
# When the front's nodes move inward to make way for the rings, a triangle keeps at least this
# fraction of its area, and of its edge on the front. Chosen by trial.
_MIN_REMAINDER = off_round(0.2, 0.013)


@dataclass(frozen=True, eq=False)
class CrackGeometry:
    """A crack as the case defines it, before its mesh is graded or refined for a study."""

    name: str
    key: str  # for messages, such as "crack[1]"
    outline: Outline  # its base mesh, oriented as the face toward which the crack's normal points
    grading: int  # how often the elements are halved toward a tip or the front
    mouths: tuple[int, ...] = ()  # in 2D: its first or last node, if that is on the boundary
    circle: tuple[Floats, float] | None = None  # a penny-shaped crack's centre and radius


# 1. Crack mouths


def _ends(crack: CrackGeometry) -> Iterator[tuple[int, Floats, float]]:
    """Yield the node number, the coordinates and the element length at both ends of a 2D crack."""
    mesh = crack.outline.mesh
    for node, length in zip((0, len(mesh.elements)), mesh.lengths[[0, -1]], strict=True):
        yield node, mesh.points[node], float(length)


def _project_on_boundary(outline: Outline, point: Floats, tolerance: float) -> Floats | None:
    """Return the closest point of the true boundary, or None if it is beyond `tolerance`."""
    mesh = outline.mesh
    segments, barycentric, (depth,) = closest_points(mesh, point[None])
    fractions = barycentric[:, 1]
    segment = segments[0]
    if not outline.circular[segment]:
        near = abs(depth) <= tolerance + outline.sag[segment]
        return on_curve(mesh, outline.bends, segments, fractions)[0] if near else None
    # The segment is a chord of a circle. Find that circle, and project radially.
    ends = mesh.points[mesh.elements[segment]]
    inward = mesh.lengths[segment] / (2 * np.tan(outline.bends[segment, 0]))
    centre = ends.mean(axis=0) - inward * mesh.normals[segment]
    radius = math.dist(ends[0], centre)
    distance = math.dist(point, centre)
    if abs(distance - radius) > min(tolerance, radius / 2):
        return None
    return np.asarray(centre + (point - centre) * radius / distance)


def mouth_zones(outline: Outline, cracks: Sequence[CrackGeometry]) -> dict[tuple[str, int], Zone]:
    """Return a refinement zone of the boundary at each crack mouth, by crack name and end node.

    A mouth is an end of a 2D crack that lies on the boundary `outline`. The zone puts a boundary
    node at the mouth, with elements no longer than the crack's element there.
    """
    mesh = outline.mesh
    zones = {}
    vertices = np.delete(mesh.points, mesh.elements[outline.circular, 0], axis=0)
    for crack in cracks:
        for node, point, length in _ends(crack):
            mouth = _project_on_boundary(outline, point, _MOUTH_TOLERANCE * length)
            if mouth is not None:
                # A zone gets no node at its centre if a vertex is within a tenth of its h.
                distances = polygons.norm(vertices - mouth)
                to_vertex = distances[distances > _MOUTH_TOLERANCE * length].min(initial=np.inf)
                h = min(length, 2 * to_vertex)
                zones[crack.name, node] = Zone(tuple(mouth.tolist()), 0.0, h)
    return zones


def snap_mouths(
    crack: CrackGeometry, boundary: Floats, zones: dict[tuple[str, int], Zone]
) -> CrackGeometry:
    """Move a crack's mouths onto the nearest `boundary` nodes (count, 2), and record them.

    `zones` is the result of `mouth_zones`, by which the boundary has been refined.
    """
    points = crack.outline.mesh.points.copy()
    mouths = []
    for node, _, _ in _ends(crack):
        if zone := zones.get((crack.name, node)):
            points[node] = boundary[polygons.norm(boundary - zone.at).argmin()]
            mouths.append(node)
    outline = replace(crack.outline, mesh=replace(crack.outline.mesh, points=points))
    return replace(crack, outline=outline, mouths=tuple(mouths))


# 2. Grading toward a front


def _inward_shifts(mesh: Mesh, triangles: Ints, edges: Ints) -> Floats:
    """Return shifts (nodes, 3) that move the front's nodes about half an element into the crack.

    `edges` (count, 2) are the edges of the front, and `triangles` the elements that they belong to.
    A shift is reduced until no triangle collapses.
    """
    along = np.diff(mesh.points[edges], axis=1)[:, 0]
    inward = unit(np.cross(mesh.normals[triangles], along))
    heights = 2 * mesh.measures[triangles] / np.linalg.norm(along, axis=1)
    arriving = np.empty(len(mesh.points), np.int64)
    arriving[edges[:, 1]] = np.arange(len(edges))
    before = arriving[edges[:, 0]]
    mitres = (inward + inward[before]) / (1 + (inward * inward[before]).sum(axis=1))[:, None]
    shifts = np.zeros(mesh.points.shape)
    shifts[edges[:, 0]] = mitres * np.minimum(heights, heights[before])[:, None] / 2
    while True:
        moved = mesh.points + shifts
        a, b, c = moved[mesh.elements.T]
        twice_areas = (np.cross(b - a, c - a) * mesh.normals).sum(axis=1)
        collapsed = twice_areas < 2 * _MIN_REMAINDER * mesh.measures
        spare_lengths = np.diff(moved[edges], axis=1)[:, 0] - _MIN_REMAINDER * along
        collapsed[triangles[(spare_lengths * along).sum(axis=1) < 0]] = True
        if not collapsed.any():
            return shifts
        shifts[np.unique(mesh.elements[collapsed])] *= 0.8


def grade_front(mesh: Mesh, count: int) -> tuple[Mesh, Ints]:
    """Return a 3D crack with `count` rings of thin cells at its front, and each element's parent.

    The front's nodes move inward, and the rings fill the strip that they leave. Toward the front,
    each ring is half as wide as the one before, except the last, which is as wide as its neighbour.
    The parent of an element is the triangle of `mesh` from which it comes.
    """
    parent = np.arange(len(mesh.elements))
    if not count:
        return mesh, parent
    triangles, corners = np.nonzero(opposite_half_edges(mesh.elements) < 0)
    edges = mesh.elements[triangles[:, None], (corners[:, None] + np.arange(2)) % 3]
    shifts = _inward_shifts(mesh, triangles, edges)
    front = edges[:, 0]
    index_on_front = np.empty(len(mesh.points), np.int64)
    index_on_front[front] = np.arange(front.size)
    points = [mesh.points + shifts]
    elements = [mesh.elements]
    inner = edges
    for fraction in (*0.5 ** np.arange(1, count), 0.0):
        outer = sum(map(len, points)) + index_on_front[edges]
        points.append(mesh.points[front] + fraction * shifts[front])
        cells = np.hstack([outer, inner])
        elements += [cells[:, [0, 1, 3]], cells[:, [3, 2, 0]]]
        inner = outer
    graded = replace(mesh, points=np.vstack(points), elements=np.vstack(elements))
    return graded, np.r_[parent, np.tile(triangles, 2 * count)]


# 3. Joining cracks and boundary


def empty_boundary(dimension: int) -> Mesh:
    """Return the boundary mesh of a full space, which has no nodes and no elements."""
    return Mesh(np.zeros((0, dimension)), np.zeros((0, dimension), np.int64), {}, bounded=False)


def _find_mouths(boundary: Mesh, cracks: Sequence[Mesh]) -> list[tuple[int, int, bool]]:
    """Find the ends of 2D cracks that lie exactly on a node of the boundary.

    Return three values for each such end: the boundary's node; the crack's node, numbered over all
    `cracks`; and whether the crack starts there.
    """
    if boundary.dimension == 3:
        return []
    inner = np.setdiff1d(boundary.elements, boundary.rim)
    free = dict(zip(map(tuple, boundary.points[inner].tolist()), inner.tolist(), strict=True))
    found = []
    first = 0
    for crack in cracks:
        for own in (0, len(crack.points) - 1):
            node = free.pop(tuple(crack.points[own].tolist()), None)
            if node is not None:
                found.append((node, first + own, own == 0))
        first += len(crack.points)
    return found


def _split_at_mouths(boundary: Mesh, cracks: Sequence[Mesh]) -> Mesh:
    """Double the boundary's node at each crack mouth. The element that ends there gets the copy."""
    mouths = _find_mouths(boundary, cracks)
    if not mouths:
        return boundary
    leaving, own, starts = map(np.array, zip(*mouths, strict=True))
    count = len(boundary.points)
    elements = boundary.elements.copy()
    arriving = count + np.arange(leaving.size)
    ends = np.arange(count)
    ends[leaving] = arriving
    elements[:, 1] = ends[elements[:, 1]]
    # The body is on the left, so the arriving element is on the left of a crack that starts here.
    left, right = np.where(starts, [arriving, leaving], [leaving, arriving])
    return replace(
        boundary,
        points=np.vstack([boundary.points, boundary.points[leaving]]),
        elements=elements,
        mouths=np.column_stack([left, right, count + leaving.size + own]),
    )


def with_cracks(boundary: Mesh, cracks: Mapping[str, Mesh]) -> Mesh:
    """Return the mesh of a body: its `boundary`, followed by its `cracks`, each a named side."""
    boundary = _split_at_mouths(boundary, list(cracks.values()))
    meshes = [boundary, *cracks.values()]
    nodes = np.cumsum([0] + [len(mesh.points) for mesh in meshes])
    ends = np.cumsum([len(mesh.elements) for mesh in meshes])
    named = {name: np.arange(ends[i], ends[i + 1]) for i, name in enumerate(cracks)}
    uncorrected_points = np.vstack([mesh.true_points for mesh in meshes])
    return replace(
        boundary,
        points=np.vstack([mesh.points for mesh in meshes]),
        elements=np.vstack([mesh.elements + at for mesh, at in zip(meshes, nodes, strict=False)]),
        sides={**boundary.sides, **named},
        uncorrected_points=None if boundary.uncorrected_points is None else uncorrected_points,
        cracks=named,
    )
