"""Norms of displacements in L2 over time and the boundary of all bodies."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Field, field_at
from tdbem_mpi.geometry.locate import nearest
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.results.result import Result

_VALUES_AT_ONCE = 200_000
# A wave front puts a kink along a cell's diagonal, where equal rules would place their points.
_EXACT_POINTS = 8, 9


def _gauss(points: int) -> tuple[Floats, Floats]:
    """The two linear shape functions (points, 2) and the weights, on the unit interval."""
    abscissas, weights = np.polynomial.legendre.leggauss(points)
    return np.stack([1 - abscissas, 1 + abscissas], axis=1) / 2, weights / 2


def _on_triangle(points: int) -> tuple[Floats, Floats]:
    """The three shape functions and the weights of a rule as good as so many `points` on a line."""
    from tdbem_mpi.operators.space.rules import LEVELS, make_rules

    rules, level = make_rules(), min(points - 2, LEVELS - 1)
    rule = rules.points[2, level, : rules.sizes[2, level]]
    return rule[:, :3], rule[:, 3]


def _integrate(
    mesh: Mesh, time: Floats, nodal: Floats, points: tuple[int, int], square: Callable[..., Floats]
) -> float:
    """Integrate square(u, x, t) with Gauss `points` in space and in time. u is bilinear."""
    d, in_time = mesh.dimension, _gauss(points[1])
    shapes, weights = (_gauss if d == 2 else _on_triangle)(points[0])
    x = (shapes @ mesh.points[mesh.elements]).reshape(-1, d)
    dx = np.outer(mesh.measures, weights).ravel()
    rows = max(1, _VALUES_AT_ONCE // len(x))
    total = 0.0
    for first in range(0, len(time) - 1, rows):
        t = time[first : first + rows + 1]
        u = (shapes @ nodal[first : first + rows + 1, mesh.elements]).reshape(len(t), -1, d)
        for (before, after), weight in zip(*in_time, strict=True):
            values = square(before * u[:-1] + after * u[1:], x, before * t[:-1] + after * t[1:])
            total += weight * float(np.diff(t) @ values @ dx)
    return total


def _squared_norm(mesh: Mesh, time: Floats, nodal: Floats) -> float:
    return _integrate(mesh, time, nodal, (2, 2), lambda u, x, t: (u**2).sum(axis=-1))


def norm(result: Result) -> float:
    parts, u = result._parts, result.displacement
    return math.sqrt(sum(_squared_norm(p.body.mesh, result.time, u[:, p.nodes]) for p in parts))


def _told_apart(mesh: Mesh) -> Floats:
    """The nodes. Each of the three at a crack's mouth moves a little way along its element."""
    points = mesh.points.copy()
    elements, ends = np.nonzero(np.isin(mesh.elements, mesh.mouths))
    nodes, others = mesh.elements[elements, ends], mesh.elements[elements, 1 - ends]
    points[nodes] += 1e-3 * (points[others] - points[nodes])
    return points


def distance(coarse: Result, fine: Result) -> float:
    """The norm of the difference, on the fine mesh. It is exact where the meshes are nested."""
    position = np.interp(fine.time, coarse.time, np.arange(len(coarse.time)))
    step = np.minimum(position.astype(int), len(coarse.time) - 2)
    late = (position - step)[:, None, None]
    total = 0.0
    for part, fine_part in zip(coarse._parts, fine._parts, strict=True):
        mesh, fine_mesh = part.body.mesh, fine_part.body.mesh
        element, shares, _ = nearest(mesh, _told_apart(fine_mesh))
        corners = zip(mesh.elements[element].T + part.nodes.start, shares.T, strict=True)
        u = np.sum([coarse.displacement[:, at] * own[:, None] for at, own in corners], axis=0)
        difference = (1 - late) * u[step] + late * u[step + 1]
        difference -= fine.displacement[:, fine_part.nodes]
        total += _squared_norm(fine_mesh, fine.time, difference)
    return math.sqrt(total)


def exact_error(result: Result, exact: Sequence[Sequence[Field]]) -> float:
    """The norm of the error against each body's exact displacement, or on a crack its jump."""
    total = 0.0
    for part, fields in zip(result._parts, exact, strict=True):

        def square(u: Floats, x: Floats, t: Floats, fields: Sequence[Field] = fields) -> Floats:
            errors = (u[..., k] - field_at(f, x, t[:, None]) for k, f in enumerate(fields))
            return np.asarray(sum(error**2 for error in errors))

        nodal = result.displacement[:, part.nodes]
        total += _integrate(part.body.mesh, result.time, nodal, _EXACT_POINTS, square)
    return math.sqrt(total)
