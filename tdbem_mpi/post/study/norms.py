"""Norms of displacements in L2 over time and the boundary of all bodies."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Field
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.results.result import Result

_VALUES_AT_ONCE = 200_000
# A wave front puts a kink along a cell's diagonal, where equal rules would place their points.
_EXACT_POINTS = 8, 9
_CANDIDATES = 16  # elements, by the distance of their midpoints, among which a node's nearest lies


def _gauss(points: int) -> tuple[Floats, Floats]:
    """The two linear shape functions (points, 2) and the weights, on the unit interval."""
    abscissas, weights = np.polynomial.legendre.leggauss(points)
    return np.stack([1 - abscissas, 1 + abscissas], axis=1) / 2, weights / 2


def _integrate(
    mesh: Mesh, time: Floats, nodal: Floats, points: tuple[int, int], square: Callable[..., Floats]
) -> float:
    """Integrate square(u, x, t) with Gauss `points` in space and in time. u is bilinear."""
    (shapes, weights), in_time = map(_gauss, points)
    x = (shapes @ mesh.points[mesh.elements]).reshape(-1, 2)
    dx = np.outer(mesh.lengths, weights).ravel()
    rows = max(1, _VALUES_AT_ONCE // len(x))
    total = 0.0
    for first in range(0, len(time) - 1, rows):
        t = time[first : first + rows + 1]
        u = (shapes @ nodal[first : first + rows + 1, mesh.elements]).reshape(len(t), -1, 2)
        for (before, after), weight in zip(*in_time, strict=True):
            values = square(before * u[:-1] + after * u[1:], x, before * t[:-1] + after * t[1:])
            total += weight * float(np.diff(t) @ values @ dx)
    return total


def _squared_norm(mesh: Mesh, time: Floats, nodal: Floats) -> float:
    return _integrate(mesh, time, nodal, (2, 2), lambda u, x, t: (u**2).sum(axis=-1))


def _nearest(mesh: Mesh, points: Floats) -> tuple[Ints, Floats]:
    """For each point, the nearest element and the fraction of the way along it."""
    ranks = list(range(1, min(_CANDIDATES, len(mesh.elements)) + 1))
    _, near = KDTree(mesh.points[mesh.elements].mean(axis=1)).query(points, ranks)
    offset = points[:, None] - mesh.points[mesh.elements[near, 0]]
    along = np.clip((offset * mesh.tangents[near]).sum(axis=-1), 0, mesh.lengths[near])
    distance = np.linalg.norm(offset - along[..., None] * mesh.tangents[near], axis=-1)
    best = np.arange(len(points)), distance.argmin(axis=1)
    return near[best], along[best] / mesh.lengths[near[best]]


def norm(result: Result) -> float:
    parts, u = result._parts, result.displacement
    return math.sqrt(sum(_squared_norm(p.body.mesh, result.time, u[:, p.nodes]) for p in parts))


def distance(coarse: Result, fine: Result) -> float:
    """The norm of the difference, on the fine mesh. It is exact where the meshes are nested."""
    position = np.interp(fine.time, coarse.time, np.arange(len(coarse.time)))
    step = np.minimum(position.astype(int), len(coarse.time) - 2)
    late = (position - step)[:, None, None]
    total = 0.0
    for part, fine_part in zip(coarse._parts, fine._parts, strict=True):
        mesh, fine_mesh = part.body.mesh, fine_part.body.mesh
        element, fraction = _nearest(mesh, fine_mesh.points)
        start, end = mesh.elements[element].T
        u = coarse.displacement[:, part.nodes]
        u = u[:, start] + fraction[:, None] * (u[:, end] - u[:, start])
        difference = (1 - late) * u[step] + late * u[step + 1]
        difference -= fine.displacement[:, fine_part.nodes]
        total += _squared_norm(fine_mesh, fine.time, difference)
    return math.sqrt(total)


def exact_error(result: Result, exact: Sequence[tuple[Field, Field]]) -> float:
    """The norm of the error against each body's exact displacement."""
    total = 0.0
    for part, (ux, uy) in zip(result._parts, exact, strict=True):

        def square(u: Floats, x: Floats, t: Floats, ux: Field = ux, uy: Field = uy) -> Floats:
            where = x[:, 0], x[:, 1], t[:, None]
            return (u[..., 0] - ux(*where)) ** 2 + (u[..., 1] - uy(*where)) ** 2

        nodal = result.displacement[:, part.nodes]
        total += _integrate(part.body.mesh, result.time, nodal, _EXACT_POINTS, square)
    return math.sqrt(total)
