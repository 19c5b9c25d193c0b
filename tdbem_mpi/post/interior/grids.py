"""Grids that fill a body, on which its interior fields are shown and integrated.

There are three kinds: triangles in a 2D body, tetrahedra in a 3D body, and triangles on a plane cut
through a 3D body. Each is the Delaunay triangulation of points on the boundary and of a lattice
that is finer where the mesh is. In 2D it follows the boundary exactly; in 3D it follows a concave
boundary only roughly. Of an unbounded body, a grid fills a window. A grid is made finer for
short waves: see `wavelengths`.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.io.result import Result, StoredBody
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.polygons import norm
from tdbem_mpi.mesh.proximity import closest_points, coincidence_tolerance, project_on_segments
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.post.interior.boundary_layer import at_crack_tips
from tdbem_mpi.post.interior.wavelengths import NO_DEMAND, GridDemand
from tdbem_mpi.post.tractions import absorbing_elements
from tdbem_mpi.runtime.parallel import Comm, on_root

# About the most points of the uniform lattice in one body: detail, against the time for the fields.
# Refinement near small elements may add twice as many in 2D, and as many again in 3D.
_POINTS_2D = 3000
_POINTS_3D = 1500
_LEAST_FILL = (
    1 / 20
)  # a body that fills less of its box costs as much as if it filled this fraction
_LEVELS_2D = 9  # of the lattice, each with half the spacing of the last
_RINGS_2D = 4  # rows of points that each level puts around a small element
_GROWTH_3D = 0.25  # of the lattice's spacing with the distance from small elements
_MAX_BISECTIONS = 24  # of a piece of the boundary in 2D, to make it an edge of the triangulation
_INTO_CELL = 0.01  # a point on a crack moves this fraction of the way to its cell's centroid


@dataclass(frozen=True, eq=False)
class Grid:
    """Triangles or tetrahedra in a body, in its reference position."""

    points: Floats  # (points, d)
    cells: Ints  # (cells, 3 or 4): positively oriented, unless they are triangles in 3D
    spacing: float = 0.0  # of the uniform lattice among its points
    length: float = 0.0  # the longest side of the box that this lattice fills

    @property
    def centroids(self) -> Floats:
        return self.points[self.cells].mean(axis=1)

    @property
    def measures(self) -> Floats:
        """The area or volume of each cell."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        if edges.shape[1] < edges.shape[2]:
            return np.asarray(np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2)
        return np.asarray(np.linalg.det(edges) / math.factorial(edges.shape[1]))

    @property
    def nodal_measures(self) -> Floats:
        """The area or volume lumped at each point: an equal part of each cell around it."""
        corners = self.cells.shape[1]
        parts = self.measures.repeat(corners) / corners
        return np.bincount(self.cells.ravel(), parts, len(self.points)).astype(float)


def body_grid(result: Result, body: StoredBody, comm: Comm, demand: GridDemand = NO_DEMAND) -> Grid:
    """Return a grid that fills a body, or the default window on an unbounded one. Collective."""
    if body.mesh.dimension == 2:
        return on_root(comm, lambda: triangle_grid(body.mesh, None, demand))
    shown = ~absorbing_elements(result, body)
    return on_root(comm, lambda: tetrahedron_grid(body.mesh, shown, demand))


def _split_along_cracks(grid: Grid, mesh: Mesh) -> Grid:
    """Return the grid with each point on a crack split in two, just off either face."""
    if not mesh.cracks or not len(grid.cells):
        return grid
    feet = closest_points(mesh, grid.points)
    on_crack = mesh.crack_elements[feet.element] & ~at_crack_tips(mesh, feet)
    on_crack &= feet.depth <= coincidence_tolerance(mesh.points[mesh.crack_nodes])
    corners = grid.points[grid.cells]
    doubled = on_crack[grid.cells]
    corners[doubled] += _INTO_CELL * (grid.centroids[:, None] - corners)[doubled]
    keys = 2 * grid.cells  # plus 1 on one side of a crack
    if doubled.any():
        faces = Mesh(mesh.points, mesh.elements[mesh.crack_elements], {})
        keys[doubled] += closest_points(faces, corners[doubled]).depth > 0
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return Grid(corners.reshape(keys.size, -1)[firsts], numbers.reshape(keys.shape))


def window_2d(mesh: Mesh) -> Floats:
    """Return the lower left and upper right corner of what is shown of a 2D body by default."""
    points = mesh.points
    boundary = mesh.boundary
    if not mesh.bounded:
        is_exterior = boundary.points.size and not mesh.rim.size
        reach = np.ptp(points, axis=0).max() * (1.0 if is_exterior else 0.4)
        behind_boundary = points[boundary.elements[:, 0]] - reach * boundary.normals
        cracked = points[mesh.crack_nodes]
        around_cracks = [cracked - reach, cracked + reach]
        if mesh.rim.size:
            normal_sum = boundary.lengths @ boundary.normals
            around_cracks = [cracked - reach / 2 * normal_sum / boundary.lengths.sum()]
        points = np.concatenate([points, behind_boundary, *around_cracks])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _spacing_2d(mesh: Mesh, box: Floats | None, demand: GridDemand) -> float:
    """Return the spacing of the uniform lattice in a 2D body, or in the part of it in a `box`."""
    if box is not None:
        return _spacing_in_box(box, _POINTS_2D, demand)
    window = window_2d(mesh)
    window_area = float(np.prod(window[1] - window[0]))
    area = mass_properties(mesh).volume if mesh.bounded else window_area
    # The fields hold no detail much finer than the elements, but a thin body needs a few rows.
    finest = min(mesh.lengths.max() / 2, area / mesh.lengths.sum() / 2)
    default = float(max(np.sqrt(area / _POINTS_2D), finest))
    return demand.spacing(default, window, max(area, _LEAST_FILL * window_area))


def _spacing_in_box(box: Floats, points: int, demand: GridDemand) -> float:
    """Return the spacing of a uniform lattice in a flat box: without waves, of so many `points`."""
    extent = box[1] - box[0]
    default = float(max(np.sqrt(extent.prod() / points), extent.max() / points))
    return demand.spacing(default, box, float(extent.prod()))


def _lattice_2d(mesh: Mesh, box: Floats, spacing: float) -> Floats:
    """Return lattice points in a box, clear of the boundary and denser near small elements."""
    low, high = box
    cells = np.ceil((high - low) / spacing - 1e-6).clip(1).astype(int)
    pitch = (high - low) / cells
    indices = np.stack(np.meshgrid(*(np.arange(n + 1) for n in cells)), axis=-1).reshape(-1, 2)
    levels = [low + pitch * indices]
    rings = np.mgrid[-_RINGS_2D : _RINGS_2D + 1, -_RINGS_2D : _RINGS_2D + 1].reshape(2, -1).T
    starts = mesh.points[mesh.elements[:, 0]]
    refined = mesh.lengths < mesh.lengths.max() / 3
    refined |= np.isin(mesh.elements, mesh.tips).any(axis=1)
    for level in range(1, _LEVELS_2D):
        fine = starts[refined & (mesh.lengths < 1.5 * spacing / 2**level)]
        centres = np.rint((fine - low) / pitch * 2**level).astype(np.int64)
        indices = np.unique((centres[:, None] + rings).reshape(-1, 2), axis=0)
        new = (indices % 2).any(axis=1) & ((indices >= 0) & (indices <= cells * 2**level)).all(1)
        if not new.any() or sum(map(len, levels[1:])) + new.sum() > 2 * _POINTS_2D:
            break
        levels.append(low + pitch / 2**level * indices[new])
    clear = [p[closest_points(mesh, p).depth > 0.6 * spacing / 2**k] for k, p in enumerate(levels)]
    return np.concatenate(clear)


def _boundary_points_2d(mesh: Mesh, box: Floats, spacing: float) -> tuple[Ints, Floats]:
    """Return points on the boundary, each as an element and a fraction along it.

    They are the nodes and, near the `box`, further points at most `spacing` apart.
    """
    pieces = np.ceil(mesh.lengths / spacing - 1e-6).clip(1).astype(int)
    start, end = mesh.points[mesh.elements.T]
    middle, offset = project_on_segments(box.mean(axis=0), start, end)
    radius = norm(box[1] - box[0]) / 2
    reach = np.where(norm(offset) <= radius, radius / mesh.lengths, 0.0)
    first, stop = np.ceil(pieces * np.clip([middle - reach, middle + reach], 0, 1)).astype(int)
    indices = [np.union1d([0], np.arange(*ends)) for ends in zip(first, stop, strict=True)]
    element = np.repeat(np.arange(len(pieces)), [len(each) for each in indices])
    fraction = np.concatenate(indices) / pieces[element]
    line_ends = np.flatnonzero(~np.isin(mesh.elements[:, 1], mesh.elements[:, 0]))
    return np.append(element, line_ends), np.append(fraction, np.ones(len(line_ends)))


def _positions_2d(mesh: Mesh, element: Ints, fraction: Floats) -> Floats:
    """Return the coordinates of points at a `fraction` along each `element`, exact at its ends."""
    start, end = mesh.points[mesh.elements[element].T]
    return np.where(fraction[:, None] == 1, end, start + fraction[:, None] * (end - start))


def _boundary_pieces(mesh: Mesh, element: Ints, fraction: Floats) -> tuple[Ints, Ints, Floats]:
    """Return the segments between consecutive boundary points, which must be sorted.

    The three arrays hold each segment's first and second point, as indices, and the fraction along
    its element of its midpoint.
    """
    start = np.flatnonzero(fraction < 1)
    at_node = np.zeros(len(mesh.points), dtype=np.int64)
    first = np.flatnonzero(fraction == 0)
    at_node[mesh.elements[element[first], 0]] = first
    is_last = np.append(np.diff(element) != 0, True)[start]
    end = np.where(is_last, at_node[mesh.elements[element[start], 1]], start + 1)
    return start, end, (fraction[start] + np.where(is_last, 1.0, fraction[end])) / 2


def triangle_grid(mesh: Mesh, box: Floats | None = None, demand: GridDemand = NO_DEMAND) -> Grid:
    """Return triangles that fill a 2D body.

    With a `box` (its lowest and highest corner), the grid is fine only there, and coarse outside.

    Pieces of the boundary are halved until each is an edge of the Delaunay triangulation.
    """
    spacing = _spacing_2d(mesh, box, demand)
    box = window_2d(mesh) if box is None else box
    lattice = _lattice_2d(mesh, box, spacing)
    element, fraction = _boundary_points_2d(mesh, box, spacing)
    for _ in range(_MAX_BISECTIONS):
        order = np.lexsort((fraction, element))
        element = element[order]
        fraction = fraction[order]
        points = np.concatenate([_positions_2d(mesh, element, fraction), lattice])
        # Three nodes coincide at a crack mouth. The first stands for all.
        _, firsts, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
        distinct = np.sort(firsts)
        merged = firsts[inverse.ravel()]
        triangles = distinct[Delaunay((points[distinct] - box.mean(axis=0)) / spacing).simplices]
        start, end, middle = _boundary_pieces(mesh, element, fraction)
        edge_keys = triangles * len(points) + np.roll(triangles, -1, axis=1)
        missing = ~np.isin(merged[start] * len(points) + merged[end], edge_keys)
        if not missing.any():
            break
        element = np.append(element, element[start[missing]])
        fraction = np.append(fraction, middle[missing])
    centroids = Grid(points, triangles).centroids
    inside = closest_points(mesh, centroids).depth > 1e-6 * min(spacing, mesh.lengths.min())
    grid = _split_along_cracks(Grid(points, triangles[inside]), mesh)
    return replace(grid, spacing=spacing, length=float((box[1] - box[0]).max()))


class Cut(NamedTuple):
    """The plane through 3D bodies on which the coordinate `axis` has the value `level`."""

    axis: int
    level: float

    @property
    def axes(self) -> list[int]:
        """The two coordinate axes that lie within the plane."""
        return [axis for axis in range(3) if axis != self.axis]

    def to_3d(self, points: Floats) -> Floats:
        """Return the positions (..., 3) of points (..., 2) in the plane's own coordinates."""
        return np.insert(points, self.axis, self.level, axis=-1)


def window_3d(mesh: Mesh, shown: Bools) -> Floats:
    """Return the lowest and highest corner of the part of a 3D body that is shown by default.

    It holds the elements that `shown` marks and, in an unbounded body, some depth behind them.
    """
    corners = mesh.points[mesh.elements[shown]]
    contents = [corners]
    if not mesh.bounded:
        on_boundary = ~mesh.crack_elements[shown]
        is_exterior = on_boundary.any() and not mesh.rim.size
        reach = np.ptp(corners, axis=(0, 1)).max() * (1.0 if is_exterior else 0.4)
        contents.append(corners[on_boundary] - reach * mesh.normals[shown][on_boundary, None])
        cracked = corners[~on_boundary]
        if mesh.rim.size:
            contents.append(cracked - reach / 2 * mesh.normals[shown][0])
        else:
            contents += [cracked - reach, cracked + reach]
    corners = np.vstack(contents)
    return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _clear_of_boundary(mesh: Mesh, points: Floats, widths: Floats, cut: Cut | None) -> Bools:
    """Return which lattice points, with cells of these `widths`, lie deep enough in a 3D body.

    Points for tetrahedra keep further from a crack, or cells would reach through it. Points on a
    cut may touch a crack that is parallel to the cut.
    """
    element, _, depth = closest_points(mesh, points)
    by_crack = mesh.crack_elements[element]
    clear = depth > 0.3 * widths
    if cut is None:
        return np.asarray(clear & (~by_crack | (depth > 0.6 * mesh.diameters[element])))
    return np.asarray(clear | by_crack & (abs(mesh.normals[element, cut.axis]) > 1 - 1e-9))


def _lattice_3d(mesh: Mesh, box: Floats, spacing: float, cut: Cut | None = None) -> Floats:
    """Return the centres of an octree's cells in a box, refined toward small elements.

    With a `cut` it is a quadtree, and the box and the points have the cut's two coordinates.
    """
    to_3d = cut.to_3d if cut else np.asarray
    counts = np.ceil((box[1] - box[0]) / spacing - 1e-6).clip(1).astype(int)
    pitch = (box[1] - box[0]) / counts
    roots = box[0] + pitch * (np.indices(tuple(counts)).reshape(len(counts), -1).T + 0.5)
    children = pitch * np.array(list(product((-0.5, 0.5), repeat=len(counts))))
    tree = KDTree(mesh.points[mesh.elements].mean(axis=1))
    # Try ever larger cells for an element's size, until the tree has few enough points.
    for size_ratio in (0.4 if cut else 0.8) * 1.3 ** np.arange(60):
        levels: list[Floats] = []
        centres = roots
        capacity = len(roots) + _POINTS_3D
        while 0 < len(centres) <= capacity:
            distances, near = tree.query(to_3d(centres), list(range(1, min(tree.n, 8) + 1)))
            wanted = size_ratio * (mesh.diameters[near] + 2 * _GROWTH_3D * distances).min(axis=1)
            halved = wanted < 0.7 * spacing / 2 ** len(levels)
            levels.append(centres[~halved])
            capacity -= len(levels[-1])
            centres = (centres[halved, None] + children / 2 ** len(levels)).reshape(-1, len(pitch))
        if not len(centres):
            break
    widths = np.repeat(0.5 ** np.arange(len(levels)), list(map(len, levels)))[:, None] * pitch
    # The corners of a cube lie on one sphere, which would give flat cells.
    jitter = np.random.default_rng(0).uniform(-0.02, 0.02, widths.shape)
    points = np.vstack(levels) + widths * jitter
    return np.asarray(points[_clear_of_boundary(mesh, to_3d(points), widths.min(axis=1), cut)])


def _delaunay_grid(mesh: Mesh, points: Floats, cut: Cut | None = None) -> Grid:
    """Triangulate the points, and return the cells whose centroids lie inside a 3D body.

    With a `cut`, the points have the two coordinates of that plane.
    """
    cells: Ints = np.zeros((0, points.shape[1] + 1), np.int64)
    if len(points) > points.shape[1]:
        with suppress(QhullError):  # all in one line or plane: the window only grazes the body
            centred = points - np.median(points, axis=0)
            cells = Delaunay(centred / abs(centred).max()).simplices.astype(np.int64)
    measures = Grid(points, cells).measures
    cells[measures < 0, :2] = cells[measures < 0, 1::-1]
    sizes = np.ptp(points[cells], axis=1).max(axis=1)
    grid = Grid(cut.to_3d(points) if cut else points, cells)
    valid = abs(measures) > 1e-9 * sizes ** points.shape[1]
    valid &= closest_points(mesh, grid.centroids).depth > 0
    used, numbers = np.unique(cells[valid], return_inverse=True)
    return _split_along_cracks(Grid(grid.points[used], numbers.reshape(-1, cells.shape[1])), mesh)


def tetrahedron_grid(mesh: Mesh, shown: Bools, demand: GridDemand = NO_DEMAND) -> Grid:
    """Return tetrahedra that fill a 3D body within `window_3d(mesh, shown)`.

    `shown` masks the elements to include: all but those of an absorbing layer.
    """
    box = window_3d(mesh, shown)
    box_volume = float(np.prod(box[1] - box[0]))
    volume = box_volume
    if mesh.bounded:
        volume = max(mass_properties(mesh).volume, _LEAST_FILL * box_volume)
    # The fields hold no detail much finer than the elements, but a thin body needs a few rows.
    finest = min(mesh.sizes[shown].max() / 2, volume / mesh.measures[shown].sum())
    spacing = demand.spacing(max((volume / _POINTS_3D) ** (1 / 3), 0.7 * finest), box, volume)
    on_boundary = mesh.points[np.unique(mesh.elements[shown & ~mesh.crack_elements])]
    on_cracks = mesh.points[mesh.crack_nodes]
    if len(on_cracks) > _POINTS_3D:  # keep one in each small cube
        cubes = np.floor(3 * (on_cracks - box[0]) / spacing)
        on_cracks = on_cracks[np.unique(cubes, axis=0, return_index=True)[1]]
    lattice = _lattice_3d(mesh, box, spacing)
    grid = _delaunay_grid(mesh, np.vstack([on_boundary, on_cracks, lattice]))
    return replace(grid, spacing=spacing, length=float((box[1] - box[0]).max()))


def cross_section(corners: Floats, cut: Cut) -> Floats:
    """Return the segments (count, 2, 2) in which a cut meets triangles (triangles, 3, 3)."""
    start = corners
    end = np.roll(corners, -1, axis=1)
    crossing = (start[..., cut.axis] > cut.level) != (end[..., cut.axis] > cut.level)
    start = start[crossing]
    end = end[crossing]
    fraction = (cut.level - start[:, cut.axis]) / (end - start)[:, cut.axis]
    return np.asarray((start + fraction[:, None] * (end - start))[:, cut.axes].reshape(-1, 2, 2))


def _points_on_segments(segments: Floats, box: Floats, spacing: float) -> Floats:
    """Return points at most `spacing` apart on the parts of the segments that lie in the box."""
    start = segments[:, 0]
    along = segments[:, 1] - segments[:, 0]
    bounds = np.sort((box[:, None] - start) / np.where(along == 0, 1e-200, along), axis=0)
    enter = bounds[0].max(axis=1).clip(0)
    leave = bounds[1].min(axis=1).clip(None, 1)
    points = [np.zeros((0, 2))]
    for i in np.flatnonzero(enter < leave):
        pieces = int(np.linalg.norm(along[i]) * (leave[i] - enter[i]) / spacing) + 2
        points.append(start[i] + np.outer(np.linspace(enter[i], leave[i], pieces + 1), along[i]))
    return np.vstack(points)


def cut_grid(mesh: Mesh, cut: Cut, box: Floats, demand: GridDemand = NO_DEMAND) -> Grid:
    """Return triangles on a cut through a 3D body, in a `box` of the cut's two coordinates.

    The grid is empty if the cut misses the body.
    """
    # A cut along a face or through nodes moves a little into the body.
    shift = 1e-7 * mesh.diameters.min()
    mean_normal = mesh.measures @ mesh.normals / mesh.measures.sum()
    inward = mesh.points.mean(axis=0) - cut.level - mean_normal
    cut = Cut(cut.axis, cut.level + np.copysign(shift, inward[cut.axis]))
    segments = cross_section(mesh.points[mesh.elements], cut)
    if mesh.bounded and len(segments):
        box = box.clip(segments.min(axis=(0, 1)), segments.max(axis=(0, 1)))
    extent = box[1] - box[0]
    if not extent.all() or (mesh.bounded and not len(segments)):
        return _delaunay_grid(mesh, np.zeros((0, 2)), cut)
    spacing = _spacing_in_box(box, _POINTS_3D, demand)
    box = box + np.array([[-spacing], [spacing]])  # so that the centres of its cells cover it
    outline = _points_on_segments(segments, box, spacing)
    coincident = KDTree(outline).query_pairs(
        min(3000 * shift, spacing / 100), output_type="ndarray"
    )
    outline = np.delete(outline, coincident[:, 1], axis=0)
    grid = _delaunay_grid(mesh, np.vstack([outline, _lattice_3d(mesh, box, spacing, cut)]), cut)
    return replace(grid, spacing=spacing, length=float(extent.max()))
