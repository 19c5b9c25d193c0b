"""Closest points, signed distances and inside tests, on flat segments and triangles.

    closest_points        on a whole mesh, with the signed distance
    closest_barycentric   on one given segment or triangle for each point
    project_on_segments   on segments in any dimension, with broadcasting
    winding_number        how often a closed boundary encloses a point

All of this is NumPy. Compiled code calls `proximity_kernels`, which also searches large meshes of
triangles for `closest_points`.

The closest-point projection of the contact search is a different thing: it projects along the
interpolated normal, on the curved true surface over an element. See `contact.search`.
"""

from functools import lru_cache
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

    from tdbem_mpi.mesh.box_tree import BoxTree

_PAIRS_AT_ONCE = 500_000  # of a point and a segment; bounds the memory
_AT_NODE = 1e-9  # a closest point within this fraction of a segment's end lies at the node


class ClosestPoints(NamedTuple):
    """The closest point of a mesh to each of some points."""

    element: Ints  # (points,)
    barycentric: Floats  # (points, d): the coordinates within that element; they sum to 1
    depth: Floats  # (points,): the distance, positive inside the body and negative outside


def bounding_diagonal(points: Floats) -> float:
    """Return the diagonal of the bounding box of `points` (count, d)."""
    return float(np.hypot.reduce(np.ptp(points, axis=0)))


def coincidence_tolerance(points: Floats) -> float:
    """Return the distance below which two points coincide, in a mesh with these `points`.

    It scales with the mesh's size, and stays above rounding errors even far from the origin.
    """
    return 1e-8 * bounding_diagonal(points) + 4e-15 * float(np.abs(points).max())


def from_barycentric(barycentric: Floats, corners: Floats) -> Floats:
    """Return the points (count, d) at barycentric coordinates (count, d) within elements that have
    these `corners` (count, d, d).
    """
    return np.asarray(np.einsum("ek,ekd->ed", barycentric, corners))


def _dot(a: Floats, b: Floats) -> Floats:
    """Return the dot product over a short last axis. This is faster than `sum` over it."""
    total = a[..., 0] * b[..., 0]
    for axis in range(1, a.shape[-1]):
        total += a[..., axis] * b[..., axis]
    return total


def project_on_segments(points: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
    """Return the closest point of each segment as a fraction of it, from 0 to 1, and the vector
    from there to the given point. The arguments are (..., d), and broadcast.
    """
    along = end - start
    offset = points - start
    fraction = np.minimum(np.maximum(_dot(offset, along) / _dot(along, along), 0.0), 1.0)
    return fraction, offset - fraction[..., None] * along


def closest_barycentric(corners: Floats, points: Floats) -> Floats:
    """Return the barycentric coordinates (count, d) of the closest point on each element.

    The elements have the `corners` (count, d, d). `points` has one row for each, or one for all.
    """
    count, d = corners.shape[:2]
    relative = corners - np.reshape(points, (-1, 1, d))
    barycentric = np.zeros((count, d))
    least = np.full(count, np.inf)
    for a, b in combinations(range(d), 2):
        fraction, offset = project_on_segments(np.zeros(d), relative[:, a], relative[:, b])
        square = _dot(offset, offset)
        closer = square < least
        least[closer] = square[closer]
        barycentric[closer] = 0
        barycentric[closer, a] = 1 - fraction[closer]
        barycentric[closer, b] = fraction[closer]
    if d == 3:
        edges = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)  # opposite each corner
        normal = np.cross(edges[:, 0], edges[:, 1])
        areas = np.einsum("ekd,ed->ek", np.cross(np.roll(relative, -1, axis=1), edges), normal)
        interior = (areas >= 0).all(axis=1)
        barycentric[interior] = areas[interior] / areas[interior].sum(axis=1, keepdims=True)
    return barycentric


def closest_points(mesh: Mesh, points: Floats) -> ClosestPoints:
    """Return the closest point of a mesh, cracks included, to each of the `points` (count, d).

    Both sides of a crack are inside the body. At a crack mouth, the crack's element is returned.
    """
    if not mesh.cracks:
        return _closest_on_elements(mesh, points)
    boundary_count = len(mesh.boundary.elements)
    element, barycentric, depth = _closest_on_elements(mesh.faces, points)
    on_crack = ClosestPoints(boundary_count + element, barycentric, np.abs(depth))
    if not boundary_count:
        return on_crack
    closest = _closest_on_elements(mesh.boundary, points)
    tolerance = coincidence_tolerance(mesh.points[mesh.crack_nodes])
    crack_is_closer = on_crack.depth <= closest.depth + tolerance
    for field, crack_field in zip(closest, on_crack, strict=True):
        field[crack_is_closer] = crack_field[crack_is_closer]
    return closest


def _closest_on_elements(mesh: Mesh, points: Floats) -> ClosestPoints:
    if mesh.dimension == 2:
        return _closest_on_segments(mesh, points)
    return _closest_on_triangles(mesh, points)


def _closest_on_segments(mesh: Mesh, points: Floats) -> ClosestPoints:
    """Find the closest points of a 2D mesh by trying every segment."""
    start, end = mesh.points[mesh.elements.T]
    rows = max(1, _PAIRS_AT_ONCE // len(start))
    blocks = []
    for first in range(0, len(points), rows):
        offsets = project_on_segments(points[first : first + rows, None], start, end)[1]
        blocks.append(np.hypot(offsets[..., 0], offsets[..., 1]).argmin(axis=1))
    element = np.concatenate(blocks)
    fraction, offset = project_on_segments(points, start[element], end[element])

    # At a node, the sum of both normals tells inside from outside, however sharp the corner is.
    connected = Mesh(mesh.points, mesh.welded, {}) if mesh.mouths.size else mesh
    before, after = connected.neighbours[element].T
    adjacent = np.where(fraction < _AT_NODE, before, element)
    adjacent = np.where(fraction > 1 - _AT_NODE, after, adjacent)
    outside = _dot(offset, mesh.normals[element] + mesh.normals[adjacent]) > 0
    depth = np.where(outside, -1.0, 1.0) * np.hypot(*offset.T)
    return ClosestPoints(element, np.column_stack([1 - fraction, fraction]), depth)


@lru_cache(maxsize=2)  # callers ask about one mesh many times in a row
def _search_trees(mesh: Mesh) -> "tuple[BoxTree, cKDTree]":
    """Return a box tree of a mesh's elements, and a k-d tree of their centres for first guesses."""
    from scipy.spatial import cKDTree

    from tdbem_mpi.mesh.box_tree import make_box_tree

    centres = mesh.points[mesh.elements].mean(axis=1)
    nearest = cKDTree(centres, leafsize=8)
    return make_box_tree(centres, order=nearest.indices.astype(np.int64)), nearest


def _closest_on_triangles(mesh: Mesh, points: Floats) -> ClosestPoints:
    """Find the closest points of a 3D mesh with a box tree, in compiled code."""
    from tdbem_mpi.mesh.proximity_kernels import signed_depths  # loads numba

    boxes, centres = _search_trees(mesh)
    element = centres.query(points, eps=0.5)[1].astype(np.int64)
    origin = mesh.points.mean(axis=0)  # far from the origin, rounding would hide the ties
    nodes = np.ascontiguousarray(mesh.points - origin)
    points = np.array(points - origin, order="C")
    elements = np.array(mesh.elements, np.int64, order="C")
    corners = nodes[elements]
    depth = signed_depths(boxes, corners, nodes, elements, points, element)
    return ClosestPoints(element, closest_barycentric(corners[element], points), depth)


def winding_number(corners: Floats, point: Floats) -> float:
    """Return how often closed loops of segments, or closed shells of triangles, enclose a point.

    `corners` is (elements, d, d). The result is the angle that the elements subtend over 2 pi, or
    in 3D the solid angle over 4 pi, by the formula of Van Oosterom and Strackee. It is 1 inside
    a boundary whose normals point outward, and 0 outside.
    """
    rays = corners - point
    if len(point) == 2:
        start, end = rays.swapaxes(0, 1)
        sines = start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]
        return float(np.arctan2(sines, _dot(start, end)).sum() / (2 * np.pi))
    rays = rays / np.linalg.norm(rays, axis=2, keepdims=True)
    cosines = (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2))
    return float(np.arctan2(np.linalg.det(rays), 1 + cosines).sum() / (2 * np.pi))


def encloses(loop: Floats, point: Floats) -> bool:
    """Return whether a point lies inside the polygon with the vertices `loop` (count, 2)."""
    segments = np.stack([loop, np.roll(loop, -1, axis=0)], axis=1)
    return abs(winding_number(segments, point)) > 0.5
