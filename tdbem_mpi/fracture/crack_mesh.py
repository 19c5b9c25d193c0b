"""A crack before it is halved for a study, and graded.

One mesh of a boundary and its cracks.

Where cracks of the plane end on the boundary, which needs a node there and small elements.

A curve of a Gmsh file, as the points of a line.

Triangles on flat shapes, in their own plane: points (count, 2), and anticlockwise elements.

Grading toward the front of a crack in space, where the jump goes as the root of the distance.

The front's nodes move about half an element inward, and rings of thin cells fill the room. Each
ring is half as wide as the one before, and the last is as wide as its neighbour.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Delaunay

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh import edges_2d, polygons
from tdbem_mpi.mesh import outline as curves
from tdbem_mpi.mesh.boundary_2d import curve_blocks, merged_nodes, plane_points
from tdbem_mpi.mesh.edges_2d import graph_of
from tdbem_mpi.mesh.generate.rectangles import lattice, lattice_triangles
from tdbem_mpi.mesh.generate.refinement_2d import Zone
from tdbem_mpi.mesh.generate.sizing import in_order
from tdbem_mpi.mesh.generate.subdivision import check_count, subdivide, whole_count
from tdbem_mpi.mesh.io.gmsh_file import GmshFile
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.normals import sums, unit
from tdbem_mpi.mesh.outline import Outline, straight_outline
from tdbem_mpi.mesh.topology import opposite_half_edges
from tdbem_mpi.runtime.messages import BadKeyError, brief, format_point, suggest


@dataclass(frozen=True, eq=False)
class Crack:
    """Each segment of its outline is an element, of the face that the crack's normal points to."""

    name: str
    key: str  # for messages, such as "crack[1]"
    outline: Outline
    grading: int
    mouths: tuple[int, ...] = ()  # of a line: its first or last node, if that is on the boundary
    circle: tuple[Floats, float] | None = None  # of a penny: the centre and radius of its front


def no_boundary(dimension: int) -> Mesh:
    """That of the whole plane, or of all space."""
    return Mesh(np.zeros((0, dimension)), np.zeros((0, dimension), np.int64), {}, bounded=False)


def _meetings(boundary: Mesh, cracks: Sequence[Mesh]) -> list[tuple[int, int, bool]]:
    """Where a line ends exactly on a node of the boundary: that node, the line's own among those
    of all cracks, and whether the line starts there.
    """
    if boundary.dimension == 3:
        return []
    inner = np.setdiff1d(boundary.elements, boundary.rim)
    free = dict(zip(map(tuple, boundary.points[inner].tolist()), inner.tolist(), strict=True))
    found = []
    first = 0
    for crack in cracks:
        for own in (0, len(crack.points) - 1):
            if (node := free.pop(tuple(crack.points[own].tolist()), None)) is not None:
                found.append((node, first + own, own == 0))
        first += len(crack.points)
    return found


def _opened(boundary: Mesh, cracks: Sequence[Mesh]) -> Mesh:
    """The boundary with its mouths. The element that arrives at one ends on a new node."""
    meetings = _meetings(boundary, cracks)
    if not meetings:
        return boundary
    leaving, own, starts = map(np.array, zip(*meetings, strict=True))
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
    boundary = _opened(boundary, list(cracks.values()))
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


def _check_names(file: GmshFile, words: Sequence[str], key: str) -> None:
    for word in words:
        if not file.find_groups(1, word):
            names = file.groups(1).values()
            advice = suggest(word, names) if names else "Put the crack in a Physical Curve."
            raise BadKeyError(key, f"'{file.name}' has no physical curve {brief(word)}. {advice}")


def read_curve(file: GmshFile, words: Sequence[str] | None, table: str) -> Floats:
    """The physical curves that `words` name, or all curves. They run as their first element does.

    `table` is the key of the crack.
    """
    key = f"{table}.{'file' if words is None else 'curve'}"
    _check_names(file, words or (), key)
    blocks = file.blocks_of(1) if words is None else curve_blocks(file, words)
    points, used = plane_points(file, f"{table}.file")
    merged = merged_nodes(points, used)
    edges = edges_2d.decode(edges_2d.line_edges(blocks, merged))
    if not edges.size:
        raise BadKeyError(
            key, f"it has no elements in '{file.name}'. Mesh the curve, and save as version 4.1."
        )
    graph = graph_of(edges)
    for node in (node for node in sorted(graph) if len(graph[node]) > 2):
        raise BadKeyError(
            key, f"it branches at {format_point(points[node])}. Name a curve with just two ends."
        )
    path = sorted(node for node in graph if len(graph[node]) == 1)[:1]
    if not path:
        raise BadKeyError(
            key,
            f"it is a closed loop through {format_point(points[edges[0, 0]])}. Name an open curve.",
        )
    while ahead := graph[path[-1]] - set(path[-2:]):
        path += ahead
    if len(path) < len(graph):
        raise BadKeyError(
            key,
            f"it has several pieces, and one ends at {format_point(points[path[-1]])}. Give each piece a"
            " physical curve and a [[crack]] of its own.",
        )
    start, end = merged[blocks[0].nodes[0, :2]].tolist()
    forward = start in path and end in path[path.index(start) :]
    return np.asarray(points[path if forward else path[::-1]])


_ROW = np.sqrt(3) / 2  # the height of an equilateral triangle
_CLEAR = 0.613  # sizes between the front and the nodes inside
_SMOOTHINGS = 3
_MOST_SPLITS = 12


def unit_square(rows: int, columns: int) -> tuple[Floats, Ints]:
    """Equal cells, with all diagonals the same way."""
    points = lattice(np.linspace(0, 1, rows + 1), np.linspace(0, 1, columns + 1))
    return points, lattice_triangles(np.ones((rows, columns), dtype=bool))


def unit_disk(rings: int) -> tuple[Floats, Ints]:
    """A hexagon of equal triangles, with ring k of its nodes spread evenly over a circle."""
    ticks = np.arange(-rings, rings + 1.0)
    i, j = lattice(ticks, ticks).T
    ring = np.abs([i, j, i + j]).max(axis=0)
    elements = lattice_triangles(np.zeros((2 * rings, 2 * rings), dtype=bool))
    used, numbers = np.unique(elements[ring[elements].max(axis=1) <= rings], return_inverse=True)
    side, within = np.divmod(np.arctan2(_ROW * j, i + j / 2), np.pi / 3)
    angles = np.pi / 3 * (side + 0.5 + _ROW * np.tan(within - np.pi / 6))
    points = (ring / rings)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return points[used], numbers.reshape(-1, 3)


def _inner_nodes(loop: Mesh, h: float, key: str) -> Floats:
    """Those of equilateral triangles, in rows along the first axis."""
    low = loop.points.min(axis=0)
    high = loop.points.max(axis=0)
    columns, rows = whole_count((high - low) / [h, _ROW * h] / 2)
    check_count(2 * columns * rows, key)
    i, j = lattice(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1)).T
    points = (low + high) / 2 + h * np.column_stack([i + j % 2 / 2, _ROW * j])
    return np.asarray(points[polygons.nearest(loop, points).depth > _CLEAR * h])


def _filled(loop: Mesh, front: Floats, inner: Floats, key: str) -> tuple[Floats, Ints]:
    """The front, with more nodes if an edge of it needs them, and the Delaunay triangles within."""
    far = 3 * polygons.size(front) * np.array([[1, 0.1], [-0.1, 1], [-1, -0.1], [0.1, -1]])
    for _ in range(_MOST_SPLITS):
        points = np.vstack([front, inner, front.mean(axis=0) + far])  # no side is on the hull
        elements = Delaunay(points).simplices.astype(np.int64)
        edges = elements * len(points) + np.roll(elements, -1, axis=1)
        own = np.arange(len(front))
        missing = np.flatnonzero(~np.isin(own * len(points) + np.roll(own, -1), edges))
        if not missing.size:
            inside = polygons.nearest(loop, points[elements].mean(axis=1)).depth > 0
            return front, in_order(elements[inside])
        middles = (front + np.roll(front, -1, axis=0)) / 2
        front = np.insert(front, missing + 1, middles[missing], axis=0)
    raise BadKeyError(key, "the polygon has a slit or a spike that is too narrow. Lower h.")


def polygon(loop: Mesh, h: float, key: str) -> tuple[Floats, Ints]:
    """Within a simple `loop` that runs anticlockwise. `key` is that of `h`."""
    inner = _inner_nodes(loop, h, key)
    counts = whole_count(loop.lengths / h).astype(np.int64)
    front = subdivide(straight_outline(loop), counts, 0, np.zeros(0, dtype=bool)).mesh.points
    front, elements = _filled(loop, front, inner, key)
    for _ in range(_SMOOTHINGS):
        centres = np.vstack([front, inner])[elements].mean(axis=1).repeat(3, axis=0)
        means = sums(elements.ravel(), centres) / np.bincount(elements.ravel())[:, None]
        inner = means[len(front) :]
        front, elements = _filled(loop, front, inner, key)
    return np.vstack([front, inner]), elements


_LEFT = 0.213  # of its area, and of its edge on the front, that a triangle keeps at least


def _shifts(mesh: Mesh, owners: Ints, edges: Ints) -> Floats:
    """(nodes, 3): from the front to a line beside it. `edges` are those of its `owners` on it."""
    along = np.diff(mesh.points[edges], axis=1)[:, 0]
    inward = unit(np.cross(mesh.normals[owners], along))
    heights = 2 * mesh.measures[owners] / np.linalg.norm(along, axis=1)
    arriving = np.empty(len(mesh.points), np.int64)
    arriving[edges[:, 1]] = np.arange(len(edges))
    before = arriving[edges[:, 0]]
    mitres = (inward + inward[before]) / (1 + (inward * inward[before]).sum(axis=1))[:, None]
    shifts = np.zeros(mesh.points.shape)
    shifts[edges[:, 0]] = mitres * np.minimum(heights, heights[before])[:, None] / 2
    while True:
        moved = mesh.points + shifts
        a, b, c = moved[mesh.elements.T]
        crushed = (np.cross(b - a, c - a) * mesh.normals).sum(axis=1) < 2 * _LEFT * mesh.measures
        left = np.diff(moved[edges], axis=1)[:, 0] - _LEFT * along
        crushed[owners[(left * along).sum(axis=1) < 0]] = True
        if not crushed.any():
            return shifts
        shifts[np.unique(mesh.elements[crushed])] *= 0.8


def with_rings(mesh: Mesh, count: int) -> tuple[Mesh, Ints]:
    """The graded mesh, and the triangle that each of its elements is a part of."""
    parent = np.arange(len(mesh.elements))
    if not count:
        return mesh, parent
    owners, corners = np.nonzero(opposite_half_edges(mesh.elements) < 0)
    edges = mesh.elements[owners[:, None], (corners[:, None] + np.arange(2)) % 3]
    shifts = _shifts(mesh, owners, edges)
    front = edges[:, 0]
    place = np.empty(len(mesh.points), np.int64)
    place[front] = np.arange(front.size)
    points = [mesh.points + shifts]
    elements = [mesh.elements]
    inner = edges
    for share in (*0.5 ** np.arange(1, count), 0.0):
        outer = sum(map(len, points)) + place[edges]
        points.append(mesh.points[front] + share * shifts[front])
        cells = np.hstack([outer, inner])
        elements += [cells[:, [0, 1, 3]], cells[:, [3, 2, 0]]]
        inner = outer
    graded = replace(mesh, points=np.vstack(points), elements=np.vstack(elements))
    return graded, np.r_[parent, np.tile(owners, 2 * count)]


_ON = 0.0213  # of its element: an end that is closer to the boundary is on it


def _ends(crack: Crack) -> Iterator[tuple[int, Floats, float]]:
    """Each one's node, place and element length."""
    mesh = crack.outline.mesh
    for node, length in zip((0, len(mesh.elements)), mesh.lengths[[0, -1]], strict=True):
        yield node, mesh.points[node], float(length)


def _foot(outline: Outline, point: Floats, slack: float) -> Floats | None:
    """The place on the true boundary, if the point is within `slack` of it."""
    mesh = outline.mesh
    segments, fractions, (depth,) = polygons.nearest(mesh, point[None])
    segment = segments[0]
    if not outline.circular[segment]:
        near = abs(depth) <= slack + outline.sag[segment]
        return curves.on_curve(mesh, outline.bends, segments, fractions)[0] if near else None
    ends = mesh.points[mesh.elements[segment]]
    inward = mesh.lengths[segment] / (2 * np.tan(outline.bends[segment, 0]))
    centre = ends.mean(axis=0) - inward * mesh.normals[segment]
    radius = math.dist(ends[0], centre)
    distance = math.dist(point, centre)
    if abs(distance - radius) > min(slack, radius / 2):
        return None
    return np.asarray(centre + (point - centre) * radius / distance)


def mouth_zones(outline: Outline, cracks: Sequence[Crack]) -> dict[tuple[str, int], Zone]:
    """For each end on the boundary, by its crack's name and its node: the zone to refine."""
    mesh = outline.mesh
    zones = {}
    vertices = np.delete(mesh.points, mesh.elements[outline.circular, 0], axis=0)
    for crack in cracks:
        for node, point, length in _ends(crack):
            foot = _foot(outline, point, _ON * length)
            if foot is not None:
                # Within a tenth of its h, a zone would take a vertex for its centre.
                away = polygons.norm(vertices - foot)
                h = min(length, 2 * away[away > _ON * length].min(initial=np.inf))
                zones[crack.name, node] = Zone(tuple(foot.tolist()), 0.0, h)
    return zones


def attached(crack: Crack, boundary: Floats, zones: dict[tuple[str, int], Zone]) -> Crack:
    """The crack with its mouths moved onto those of the `boundary`'s nodes that the zones gave."""
    points = crack.outline.mesh.points.copy()
    mouths = []
    for node, _, _ in _ends(crack):
        if zone := zones.get((crack.name, node)):
            points[node] = boundary[polygons.norm(boundary - zone.at).argmin()]
            mouths.append(node)
    outline = replace(crack.outline, mesh=replace(crack.outline.mesh, points=points))
    return replace(crack, outline=outline, mouths=tuple(mouths))
