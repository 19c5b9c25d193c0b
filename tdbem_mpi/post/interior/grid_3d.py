"""The representation formula and the grids in three dimensions.

Tetrahedra that fill a body, and triangles that fill a plane cut through it.

Both are Delaunay's, between points on the boundary and a lattice that is graded like the mesh.
They follow a concave boundary only roughly.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree, QhullError

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.post.interior.cells import Grid, parted

_POINTS = 1500  # about the most of the even lattice, and again of those by refined elements
_GROWTH = 0.25  # of the lattice's spacing with the distance from small elements


class Cut(NamedTuple):
    """The plane on which one coordinate has a given value."""

    axis: int
    level: float

    @property
    def axes(self) -> list[int]:
        """Those within the plane."""
        return [axis for axis in range(3) if axis != self.axis]

    def lift(self, points: Floats) -> Floats:
        return np.insert(points, self.axis, self.level, axis=-1)


def window(mesh: Mesh, real: Bools) -> Floats:
    """Two corners of a box that holds what is shown of a body: its `real` elements, and on an
    unbounded one some depth behind them.
    """
    corners = mesh.points[mesh.elements[real]]
    shown = [corners]
    if not mesh.bounded:
        outer = ~mesh.crack_elements[real]
        closed = outer.any() and not mesh.rim.size
        reach = np.ptp(corners, axis=(0, 1)).max() * (1.0 if closed else 0.4)
        shown.append(corners[outer] - reach * mesh.normals[real][outer, None])
        if mesh.rim.size:
            shown.append(corners[~outer] - reach / 2 * mesh.normals[real][0])
        else:
            shown += [corners[~outer] - reach, corners[~outer] + reach]
    corners = np.vstack(shown)
    return np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])


def _clear(mesh: Mesh, points: Floats, widths: Floats, cut: Cut | None) -> Bools:
    """Which points keep their distance from the boundary. In space they keep more from a crack,
    or cells would reach through it; from a crack that lies in the cut they keep none.
    """
    element, _, depth = nearest(mesh, points)
    by_crack = mesh.crack_elements[element]
    clear = depth > 0.3 * widths
    if cut is None:
        return np.asarray(clear & (depth > 0.6 * by_crack * mesh.diameters[element]))
    return np.asarray(clear | by_crack & (abs(mesh.normals[element, cut.axis]) > 1 - 1e-9))


def _lattice(mesh: Mesh, box: Floats, spacing: float, cut: Cut | None = None) -> Floats:
    """The centres of cells in the `box` that are halved toward small elements, clear of the
    boundary. With a `cut`, the box and the points have its two coordinates.
    """
    lift = cut.lift if cut else np.asarray
    counts = np.ceil((box[1] - box[0]) / spacing - 1e-6).clip(1).astype(int)
    pitch = (box[1] - box[0]) / counts
    roots = box[0] + pitch * (np.indices(tuple(counts)).reshape(len(counts), -1).T + 0.5)
    children = pitch * np.array(list(product((-0.5, 0.5), repeat=len(counts))))
    tree = KDTree(mesh.points[mesh.elements].mean(axis=1))
    for fineness in (0.4 if cut else 0.8) * 1.3 ** np.arange(60):
        levels: list[Floats] = []
        centres = roots
        room = len(roots) + _POINTS
        while 0 < len(centres) <= room:
            distances, near = tree.query(lift(centres), list(range(1, min(tree.n, 8) + 1)))
            wanted = fineness * (mesh.diameters[near] + 2 * _GROWTH * distances).min(axis=1)
            halved = wanted < 0.7 * spacing / 2 ** len(levels)
            levels.append(centres[~halved])
            room -= len(levels[-1])
            centres = (centres[halved, None] + children / 2 ** len(levels)).reshape(-1, len(pitch))
        if not len(centres):
            break
    widths = np.repeat(0.5 ** np.arange(len(levels)), list(map(len, levels)))[:, None] * pitch
    # The corners of a cube lie on one sphere, which would give flat cells.
    points = np.vstack(levels) + widths * np.random.default_rng(0).uniform(
        -0.02, 0.02, widths.shape
    )
    return np.asarray(points[_clear(mesh, lift(points), widths.min(axis=1), cut)])


def _joined(mesh: Mesh, points: Floats, cut: Cut | None = None) -> Grid:
    """The Delaunay cells whose centres are inside the body, and the points that they use."""
    cells: Ints = np.zeros((0, points.shape[1] + 1), np.int64)
    if len(points) > points.shape[1]:
        try:
            centred = points - np.median(points, axis=0)
            cells = Delaunay(centred / abs(centred).max()).simplices.astype(np.int64)
        except QhullError:  # all in one line or plane: the window only grazes the body
            pass
    measures = Grid(points, cells).measures
    cells[measures < 0, :2] = cells[measures < 0, 1::-1]
    sizes = np.ptp(points[cells], axis=1).max(axis=1)
    grid = Grid(cut.lift(points) if cut else points, cells)
    kept = abs(measures) > 1e-9 * sizes ** points.shape[1]
    kept &= nearest(mesh, grid.centroids).depth > 0
    used, numbers = np.unique(cells[kept], return_inverse=True)
    return parted(Grid(grid.points[used], numbers.reshape(-1, cells.shape[1])), mesh)


def fill(mesh: Mesh, real: Bools) -> Grid:
    """Tetrahedra in the `window`."""
    box = window(mesh, real)
    room = float(np.prod(box[1] - box[0]))
    volume = max(mass_properties(mesh).volume, room / 20) if mesh.bounded else room
    # The fields hold no detail much finer than the elements, but a thin body needs a few rows.
    finest = min(mesh.sizes[real].max() / 2, volume / mesh.measures[real].sum())
    spacing = max((volume / _POINTS) ** (1 / 3), 0.7 * finest)
    outer = mesh.points[np.unique(mesh.elements[real & ~mesh.crack_elements])]
    cracked = mesh.points[mesh.crack_nodes]
    if len(cracked) > _POINTS:  # one in each small cube
        cubes = np.floor(3 * (cracked - box[0]) / spacing)
        cracked = cracked[np.unique(cubes, axis=0, return_index=True)[1]]
    return _joined(mesh, np.vstack([outer, cracked, _lattice(mesh, box, spacing)]))


def section(corners: Floats, cut: Cut) -> Floats:
    """The segments (count, 2, 2) in which a cut meets triangles with `corners` (..., 3, 3)."""
    start = corners
    end = np.roll(corners, -1, axis=1)
    crossing = (start[..., cut.axis] > cut.level) != (end[..., cut.axis] > cut.level)
    start = start[crossing]
    end = end[crossing]
    along = (cut.level - start[:, cut.axis]) / (end - start)[:, cut.axis]
    return np.asarray((start + along[:, None] * (end - start))[:, cut.axes].reshape(-1, 2, 2))


def _along(segments: Floats, box: Floats, spacing: float) -> Floats:
    """Points on the parts of the segments that lie in the box, at most `spacing` apart."""
    start = segments[:, 0]
    way = segments[:, 1] - segments[:, 0]
    bounds = np.sort((box[:, None] - start) / np.where(way == 0, 1e-200, way), axis=0)
    entry = bounds[0].max(axis=1).clip(0)
    leave = bounds[1].min(axis=1).clip(None, 1)
    found = [np.zeros((0, 2))]
    for i in np.flatnonzero(entry < leave):
        pieces = int(np.linalg.norm(way[i]) * (leave[i] - entry[i]) / spacing) + 2
        found.append(start[i] + np.outer(np.linspace(entry[i], leave[i], pieces + 1), way[i]))
    return np.vstack(found)


def fill_cut(mesh: Mesh, cut: Cut, box: Floats) -> Grid:
    """Triangles on a cut, over a `box` in its two coordinates. There may be none."""
    # A cut along a face or through nodes moves a little into the body.
    tiny = 1e-7 * mesh.diameters.min()
    inward = (
        mesh.points.mean(axis=0) - cut.level - mesh.measures @ mesh.normals / mesh.measures.sum()
    )
    cut = Cut(cut.axis, cut.level + np.copysign(tiny, inward[cut.axis]))
    segments = section(mesh.points[mesh.elements], cut)
    if mesh.bounded and len(segments):
        box = box.clip(segments.min(axis=(0, 1)), segments.max(axis=(0, 1)))
    extent = box[1] - box[0]
    if not extent.all() or (mesh.bounded and not len(segments)):
        return _joined(mesh, np.zeros((0, 2)), cut)
    spacing = float(max(np.sqrt(extent.prod() / _POINTS), extent.max() / _POINTS))
    box = box + np.array([[-spacing], [spacing]])  # so that the centres of its cells cover it
    outline = _along(segments, box, spacing)
    twins = KDTree(outline).query_pairs(min(3000 * tiny, spacing / 100), output_type="ndarray")
    outline = np.delete(outline, twins[:, 1], axis=0)
    return _joined(mesh, np.vstack([outline, _lattice(mesh, box, spacing, cut)]), cut)
