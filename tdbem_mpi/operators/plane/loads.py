"""The integrals of a load against the shape functions of straight elements."""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Field
from tdbem_mpi.geometry.mesh import Mesh
from tdbem_mpi.operators.step_means import POINTS, WEIGHTS, step_means

_GAUSS = np.array([0.5 + 0.5 * 0.6**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18])
_FINE = np.array([(np.arange(32)[:, None] + _GAUSS[0]).ravel(), np.tile(_GAUSS[1], 32)]) / 32


def _along(mesh: Mesh, elements: Ints, field: Field, places: Floats) -> Callable[[Floats], Floats]:
    """The field at the same `places` along each element, as a function of time."""
    start, end = mesh.points[mesh.elements[elements].T]
    x, y = (start[:, None] + places[:, None] * (end - start)[:, None]).reshape(-1, 2).T
    nx, ny = np.repeat(mesh.normals[elements], places.size, axis=0).T
    return lambda t: field(x, y, t, nx, ny)


def _by_rule(
    mesh: Mesh, elements: Ints, field: Field, steps: tuple[Floats, float, int], rule: Floats
) -> Floats:
    """The field's means against both shape functions, (steps, elements, 2)."""
    places, weights = rule
    means = step_means(_along(mesh, elements, field, places), *steps)
    means = np.broadcast_to(means, (steps[0].size, elements.size * places.size))
    return (
        means.reshape(-1, elements.size, places.size) @ (np.array([1 - places, places]) * weights).T
    )


def element_loads(mesh: Mesh, elements: Ints, field: Field, time: Floats) -> Floats:
    """The nodal forces (steps, elements, 2), averaged over each step between the `time`s.

    It takes many points where a second rule shows a jump inside an element.
    """
    starts, step = time[:-1], time[1] - time[0]
    loads = _by_rule(mesh, elements, field, (starts, step, 28), _GAUSS)
    times = (starts[:, None] + step * POINTS).reshape(-1, 1)
    values = np.atleast_2d(_along(mesh, elements, field, np.r_[_GAUSS[0], POINTS])(times))
    if values.shape[1] > 1:
        values = np.broadcast_to(values, (times.size, values.shape[1])).reshape(
            starts.size, 4, -1, 7
        )
        error = np.abs(values @ np.r_[_GAUSS[1], -WEIGHTS]).max(axis=1)
        rough = error > 1.3e-4 * np.abs(values).max(axis=(1, 2, 3))[:, None]
        for i in np.flatnonzero(rough.any(axis=0)):
            steps = starts[rough[:, i]], step, 10
            loads[rough[:, i], i] = _by_rule(mesh, elements[i : i + 1], field, steps, _FINE)[:, 0]
    return loads * mesh.measures[elements, None]
