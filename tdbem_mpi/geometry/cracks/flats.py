"""Triangles on flat shapes, in their own plane: points (count, 2), and anticlockwise elements."""

import numpy as np
from scipy.spatial import Delaunay

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry import planar
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.meshing import check_count, subdivide, whole_count
from tdbem_mpi.geometry.outline import straight_outline
from tdbem_mpi.geometry.solid.facets import sums
from tdbem_mpi.geometry.solid.rectangles import lattice, lattice_triangles
from tdbem_mpi.geometry.solid.stitching import in_order
from tdbem_mpi.runtime.messages import BadKeyError

_ROW = np.sqrt(3) / 2  # the height of an equilateral triangle
_CLEAR = 0.613  # sizes between the front and the nodes inside
_SMOOTHINGS, _MOST_SPLITS = 3, 12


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
    low, high = loop.points.min(axis=0), loop.points.max(axis=0)
    columns, rows = whole_count((high - low) / [h, _ROW * h] / 2)
    check_count(2 * columns * rows, key)
    i, j = lattice(np.arange(-columns, columns + 1), np.arange(-rows, rows + 1)).T
    points = (low + high) / 2 + h * np.column_stack([i + j % 2 / 2, _ROW * j])
    return np.asarray(points[planar.nearest(loop, points).depth > _CLEAR * h])


def _filled(loop: Mesh, front: Floats, inner: Floats, key: str) -> tuple[Floats, Ints]:
    """The front, with more nodes if an edge of it needs them, and the Delaunay triangles within."""
    far = 3 * planar.size(front) * np.array([[1, 0.1], [-0.1, 1], [-1, -0.1], [0.1, -1]])
    for _ in range(_MOST_SPLITS):
        points = np.vstack([front, inner, front.mean(axis=0) + far])  # no side is on the hull
        elements = Delaunay(points).simplices.astype(np.int64)
        edges = elements * len(points) + np.roll(elements, -1, axis=1)
        own = np.arange(len(front))
        missing = np.flatnonzero(~np.isin(own * len(points) + np.roll(own, -1), edges))
        if not missing.size:
            inside = planar.nearest(loop, points[elements].mean(axis=1)).depth > 0
            return front, in_order(elements[inside])
        middles = (front + np.roll(front, -1, axis=0)) / 2
        front = np.insert(front, missing + 1, middles[missing], axis=0)
    raise BadKeyError(key, "the polygon has a slit or a spike that is too narrow. Lower h.")


def polygon(loop: Mesh, h: float, key: str) -> tuple[Floats, Ints]:
    """Within a simple `loop` that runs anticlockwise. `key` is that of `h`."""
    inner, counts = _inner_nodes(loop, h, key), whole_count(loop.lengths / h).astype(np.int64)
    front = subdivide(straight_outline(loop), counts, 0, np.zeros(0, dtype=bool)).mesh.points
    front, elements = _filled(loop, front, inner, key)
    for _ in range(_SMOOTHINGS):
        centres = np.vstack([front, inner])[elements].mean(axis=1).repeat(3, axis=0)
        means = sums(elements.ravel(), centres) / np.bincount(elements.ravel())[:, None]
        inner = means[len(front) :]
        front, elements = _filled(loop, front, inner, key)
    return np.vstack([front, inner]), elements
