"""Triangles that fill a body, or a window on an unbounded one, and the fields on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import Delaunay

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.geometry.planar import cross, nearest, successors
from tdbem_mpi.post.interior.fields import body_fields, von_mises
from tdbem_mpi.results.result import Result
from tdbem_mpi.runtime.parallel import Comm, on_root

_POINTS = 3000  # about the most inside one body


@dataclass(frozen=True, eq=False)
class Grid:
    """The points on the boundary come first."""

    points: Floats  # (points, 2)
    triangles: Ints  # (triangles, 3), anticlockwise
    element: Ints  # (boundary points,): the element that each lies on
    fraction: Floats  # (boundary points,): how far along it

    @property
    def centroids(self) -> Floats:
        return self.points[self.triangles].mean(axis=1)

    @property
    def areas(self) -> Floats:
        a, b, c = self.points[self.triangles.T]
        return cross(b - a, c - a) / 2

    def along_boundary(self, mesh: Mesh, nodal: Floats) -> Floats:
        """Interpolate (..., nodes, 2) to the boundary points."""
        return _interpolate(mesh, nodal, self.element, self.fraction)


Interior = Sequence[tuple[Grid, dict[str, Floats]]]  # for each body; (times, points, ...) fields


def _interpolate(mesh: Mesh, nodal: Floats, element: Ints, fraction: Floats) -> Floats:
    start, end = (nodal[..., nodes, :] for nodes in mesh.elements[element].T)
    return start + fraction[:, None] * (end - start)


def window(mesh: Mesh) -> Floats:
    """The lower left and upper right corner of what is shown of a body."""
    points = mesh.points
    if not mesh.bounded:
        closed = len(mesh.points) == len(mesh.elements)
        reach = np.ptp(points, axis=0).max() * (1.0 if closed else 0.4)
        points = np.concatenate([points, points[mesh.elements[:, 0]] - reach * mesh.normals])
    return np.array([points.min(axis=0), points.max(axis=0)])


def _lattice(mesh: Mesh) -> tuple[Floats, float]:
    """Evenly spaced points that keep clear of the boundary, and their spacing."""
    low, high = window(mesh)
    area = np.prod(high - low)
    if mesh.bounded:
        arms = mesh.points[mesh.elements[:, 0]] - low
        area = np.einsum("e,ek,ek", mesh.lengths, arms, mesh.normals) / 2
    # The fields hold no detail much finer than the elements, but a thin body needs a few rows.
    finest = min(mesh.lengths.max() / 2, area / mesh.lengths.sum() / 2)
    spacing = float(max(np.sqrt(area / _POINTS), finest))
    counts = np.ceil((high - low) / spacing - 1e-6).astype(int) + 1
    lines = [np.linspace(*ends) for ends in zip(low, high, counts, strict=True)]
    points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    return points[nearest(mesh, points).depth > 0.6 * spacing], spacing


def make_grid(mesh: Mesh) -> Grid:
    """A Delaunay triangulation; pieces of the boundary are halved until each is an edge of it."""
    lattice, spacing = _lattice(mesh)
    pieces = np.ceil(mesh.lengths / spacing - 1e-6).clip(1).astype(int)
    element = np.repeat(np.arange(len(pieces)), pieces)
    fraction = np.concatenate([np.arange(n) / n for n in pieces])
    for last in np.flatnonzero(~np.isin(mesh.elements[:, 1], mesh.elements[:, 0])):
        element, fraction = np.append(element, last), np.append(fraction, 1.0)  # a line's end
    for _ in range(12):
        order = np.lexsort((fraction, element))
        element, fraction = element[order], fraction[order]
        points = np.concatenate([_interpolate(mesh, mesh.points, element, fraction), lattice])
        triangles = Delaunay((points - points.mean(axis=0)) / spacing).simplices.astype(np.int64)
        grid = Grid(points, triangles, element, fraction)
        start, end, middle = _boundary_edges(mesh, grid)
        a, b = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
        missing = ~np.isin(start * len(points) + end, a * len(points) + b)
        if not missing.any():
            break
        element = np.append(element, element[start[missing]])
        fraction = np.append(fraction, middle[missing])
    inside = nearest(mesh, grid.centroids).depth > 1e-6 * min(spacing, mesh.lengths.min())
    return Grid(points, triangles[inside], grid.element, grid.fraction)


def _boundary_edges(mesh: Mesh, grid: Grid) -> tuple[Ints, Ints, Floats]:
    """The start and end point of each piece of the boundary, and the fraction at its middle."""
    start = np.flatnonzero(grid.fraction < 1)
    at_node = np.zeros(len(mesh.points), dtype=np.int64)
    first = np.flatnonzero(grid.fraction == 0)
    at_node[mesh.elements[grid.element[first], 0]] = first
    last = np.append(np.diff(grid.element) != 0, True)[start]
    end = np.where(last, at_node[mesh.elements[grid.element[start], 1]], start + 1)
    return start, end, (grid.fraction[start] + np.where(last, 1.0, grid.fraction[end])) / 2


def _samples(mesh: Mesh, grid: Grid) -> Floats:
    """The grid's points, with those on the boundary moved a little way into the body.

    The stress of a piecewise linear displacement is singular at the nodes themselves.
    """
    count = len(grid.element)
    neighbour = np.where(grid.fraction == 0, successors(mesh)[0][grid.element], grid.element)
    normal = mesh.normals[grid.element] + mesh.normals[neighbour]
    normal /= np.hypot(*normal.T)[:, None]
    reach = np.minimum(mesh.lengths[grid.element], 2 * np.sqrt(2 * grid.areas.max())) / 4
    samples = grid.points.copy()
    pending = np.arange(count)
    while len(pending):  # where the body is thin or sharp, the move must be shorter
        samples[pending] = grid.points[pending] - reach[pending, None] * normal[pending]
        pending = pending[nearest(mesh, samples[pending]).depth < 1e-3 * reach[pending]]
        reach[pending] /= 2
        pending = pending[reach[pending] > 1e-6 * mesh.lengths.min()]
    return samples


def grid_fields(result: Result, steps: Ints, comm: Comm, names: Sequence[str]) -> Interior:
    """For each body its grid and the named fields at its points; `stress` brings `von_mises`."""
    grids = []
    for part in result._parts:
        mesh = part.body.mesh
        grid = on_root(comm, partial(make_grid, mesh))
        fields = body_fields(result, part, _samples(mesh, grid), steps, comm, names)
        if "displacement" in fields:
            exact = grid.along_boundary(mesh, result.displacement[steps, part.nodes])
            fields["displacement"][:, : len(grid.element)] = exact
        if "stress" in fields:
            fields["von_mises"] = von_mises(fields["stress"], part.body.material)
        grids.append((grid, fields))
    return grids
