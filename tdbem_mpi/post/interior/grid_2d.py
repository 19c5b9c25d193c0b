"""The representation formula and the grids in two dimensions.

Triangles that fill a body, or a window on an unbounded one.
"""

import numpy as np
from scipy.spatial import Delaunay

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.mesh.mesh import Mesh
from tdbem_mpi.mesh.polygons import norm, project
from tdbem_mpi.mesh.proximity import nearest
from tdbem_mpi.mesh.rigid_body import mass_properties
from tdbem_mpi.post.interior.cells import Grid, parted

_POINTS = 3000  # about the most inside one body, before those by refined elements
_LEVELS, _RINGS = 9, 4  # how often the spacing halves toward such elements, and after how many rows


def _interpolate(mesh: Mesh, nodal: Floats, element: Ints, fraction: Floats) -> Floats:
    start, end = (nodal[..., nodes, :] for nodes in mesh.elements[element].T)
    return np.where(fraction[:, None] == 1, end, start + fraction[:, None] * (end - start))


def window(mesh: Mesh) -> Floats:
    """The lower left and upper right corner of what is shown of a body."""
    points = mesh.points
    outer = mesh.boundary
    if not mesh.bounded:
        closed = outer.points.size and not mesh.rim.size
        reach = np.ptp(points, axis=0).max() * (1.0 if closed else 0.4)
        beyond = points[outer.elements[:, 0]] - reach * outer.normals
        cracked = points[mesh.crack_nodes]
        around = [cracked - reach, cracked + reach]
        if mesh.rim.size:
            around = [cracked - reach / 2 * (outer.lengths @ outer.normals) / outer.lengths.sum()]
        points = np.concatenate([points, beyond, *around])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _spacing(mesh: Mesh, box: Floats | None) -> float:
    """The distance between the points that fill the body, or the part of it in a `box`."""
    if box is not None:
        extent = box[1] - box[0]
        return float(max(np.sqrt(extent.prod() / _POINTS), extent.max() / _POINTS))
    low, high = window(mesh)
    area = np.prod(high - low)
    if mesh.bounded:
        area = mass_properties(mesh).volume
    # The fields hold no detail much finer than the elements, but a thin body needs a few rows.
    finest = min(mesh.lengths.max() / 2, area / mesh.lengths.sum() / 2)
    return float(max(np.sqrt(area / _POINTS), finest))


def _lattice(mesh: Mesh, box: Floats, spacing: float) -> Floats:
    """Evenly spaced points that keep clear of the boundary, and closer ones by refined elements."""
    low, high = box
    cells = np.ceil((high - low) / spacing - 1e-6).clip(1).astype(int)
    pitch = (high - low) / cells
    indices = np.stack(np.meshgrid(*(np.arange(n + 1) for n in cells)), axis=-1).reshape(-1, 2)
    levels = [low + pitch * indices]
    around = np.mgrid[-_RINGS : _RINGS + 1, -_RINGS : _RINGS + 1].reshape(2, -1).T
    starts = mesh.points[mesh.elements[:, 0]]
    refined = mesh.lengths < mesh.lengths.max() / 3
    refined |= np.isin(mesh.elements, mesh.tips).any(axis=1)
    for level in range(1, _LEVELS):
        fine = starts[refined & (mesh.lengths < 1.5 * spacing / 2**level)]
        centres = np.rint((fine - low) / pitch * 2**level).astype(np.int64)
        indices = np.unique((centres[:, None] + around).reshape(-1, 2), axis=0)
        new = (indices % 2).any(axis=1) & ((indices >= 0) & (indices <= cells * 2**level)).all(1)
        if not new.any() or sum(map(len, levels[1:])) + new.sum() > 2 * _POINTS:
            break
        levels.append(low + pitch / 2**level * indices[new])
    clear = [p[nearest(mesh, p).depth > 0.6 * spacing / 2**k] for k, p in enumerate(levels)]
    return np.concatenate(clear)


def _boundary_points(mesh: Mesh, box: Floats, spacing: float) -> tuple[Ints, Floats]:
    """The element and fraction of each node, and of evenly spaced points between those near
    the `box`.
    """
    pieces = np.ceil(mesh.lengths / spacing - 1e-6).clip(1).astype(int)
    start, end = mesh.points[mesh.elements.T]
    middle, away = project(box.mean(axis=0), start, end)
    radius = norm(box[1] - box[0]) / 2
    reach = np.where(norm(away) <= radius, radius / mesh.lengths, 0.0)
    first, stop = np.ceil(pieces * np.clip([middle - reach, middle + reach], 0, 1)).astype(int)
    kept = [np.union1d([0], np.arange(*ends)) for ends in zip(first, stop, strict=True)]
    element = np.repeat(np.arange(len(pieces)), [len(indices) for indices in kept])
    return element, np.concatenate(kept) / pieces[element]


def make_grid(mesh: Mesh, box: Floats | None = None) -> Grid:
    """A Delaunay triangulation; pieces of the boundary are halved until each is an edge of it.

    With a `box` (its lower left and upper right corner), all the points inside go there.
    """
    spacing = _spacing(mesh, box)
    box = window(mesh) if box is None else box
    lattice = _lattice(mesh, box, spacing)
    element, fraction = _boundary_points(mesh, box, spacing)
    for last in np.flatnonzero(~np.isin(mesh.elements[:, 1], mesh.elements[:, 0])):
        element, fraction = np.append(element, last), np.append(fraction, 1.0)  # a line's end
    for _ in range(24):
        order = np.lexsort((fraction, element))
        element = element[order]
        fraction = fraction[order]
        points = np.concatenate([_interpolate(mesh, mesh.points, element, fraction), lattice])
        # Three nodes lie at the mouth of a crack. The first stands for all.
        _, firsts, twin = np.unique(points, axis=0, return_index=True, return_inverse=True)
        kept = np.sort(firsts)
        same = firsts[twin.ravel()]
        triangles = kept[Delaunay((points[kept] - box.mean(axis=0)) / spacing).simplices]
        start, end, middle = _boundary_edges(mesh, element, fraction)
        a = triangles.ravel()
        b = np.roll(triangles, -1, axis=1).ravel()
        missing = ~np.isin(same[start] * len(points) + same[end], a * len(points) + b)
        if not missing.any():
            break
        element = np.append(element, element[start[missing]])
        fraction = np.append(fraction, middle[missing])
    centroids = Grid(points, triangles).centroids
    inside = nearest(mesh, centroids).depth > 1e-6 * min(spacing, mesh.lengths.min())
    return parted(Grid(points, triangles[inside]), mesh)


def _boundary_edges(mesh: Mesh, element: Ints, fraction: Floats) -> tuple[Ints, Ints, Floats]:
    """The start and end point of each piece of the boundary, and the fraction at its middle."""
    start = np.flatnonzero(fraction < 1)
    at_node = np.zeros(len(mesh.points), dtype=np.int64)
    first = np.flatnonzero(fraction == 0)
    at_node[mesh.elements[element[first], 0]] = first
    last = np.append(np.diff(element) != 0, True)[start]
    end = np.where(last, at_node[mesh.elements[element[start], 1]], start + 1)
    return start, end, (fraction[start] + np.where(last, 1.0, fraction[end])) / 2
