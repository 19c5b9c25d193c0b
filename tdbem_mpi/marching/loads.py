"""Applied tractions and prescribed displacements, as nodal values for a range of steps."""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.case.problem import Body, Field

# Lobatto's rule, with its ends drawn in: it sees any jump inside a step, and none between steps.
_POINTS = 0.5 + 0.5 * np.array([-1 + 1e-9, -(0.2**0.5), 0.2**0.5, 1 - 1e-9])
_WEIGHTS = np.array([1, 5, 5, 1]) / 12
_WHOLE_AND_HALVES = np.r_[_POINTS, _POINTS / 2, 0.5 + _POINTS / 2]
_GAUSS = np.array([0.5 + 0.5 * 0.6**0.5 * np.array([-1, 0, 1]), np.array([5, 8, 5]) / 18])
_FINE = np.array([(np.arange(32)[:, None] + _GAUSS[0]).ravel(), np.tile(_GAUSS[1], 32)]) / 32
_MOST_PIECES = 32  # of one step, at one depth


def step_means(
    function: Callable[[Floats], Floats], starts: Floats, step: float, depths: int
) -> Floats:
    """Means over [start, start + step], by bisection wherever the function jumps or kinks.

    `function` maps times (count, 1) to values that broadcast to (count, points).
    """
    owner: Ints = np.arange(starts.size)
    width = step
    means = scale = np.zeros(0)
    for depth in range(depths):
        times = (starts[:, None] + width * _WHOLE_AND_HALVES).reshape(-1, 1)
        values = np.atleast_2d(function(times))
        if values.shape[0] == 1:  # constant in time
            return values
        values = values.reshape(starts.size, 3, 4, -1)
        rules = _WEIGHTS @ values
        fine = (rules[:, 1] + rules[:, 2]) / 2
        if depth == 0:
            means, scale = np.zeros(fine.shape), np.abs(values).max(axis=(1, 2, 3))
        rough = np.abs(fine - rules[:, 0]).max(axis=1) * width > 1e-8 * step * scale[owner]
        rough &= (np.bincount(owner)[owner] <= _MOST_PIECES) & (depth < depths - 1)
        np.add.at(means, owner[~rough], fine[~rough] * (width / step))
        if not rough.any():
            break
        width /= 2
        starts, owner = np.r_[starts[rough], starts[rough] + width], np.tile(owner[rough], 2)
    return means


def _along(body: Body, elements: Ints, field: Field, places: Floats) -> Callable[[Floats], Floats]:
    """The field at the same `places` along each element, as a function of time."""
    mesh = body.mesh
    start, end = mesh.points[mesh.elements[elements].T]
    x, y = (start[:, None] + places[:, None] * (end - start)[:, None]).reshape(-1, 2).T
    nx, ny = np.repeat(mesh.normals[elements], places.size, axis=0).T
    return lambda t: field(x, y, t, nx, ny)


def _by_rule(
    body: Body, elements: Ints, field: Field, steps: tuple[Floats, float, int], rule: Floats
) -> Floats:
    """The field's means against both shape functions, (steps, elements, 2)."""
    places, weights = rule
    means = step_means(_along(body, elements, field, places), *steps)
    means = np.broadcast_to(means, (steps[0].size, elements.size * places.size))
    return (
        means.reshape(-1, elements.size, places.size) @ (np.array([1 - places, places]) * weights).T
    )


def _element_loads(body: Body, elements: Ints, field: Field, time: Floats) -> Floats:
    """As `_by_rule`, with many points where a second rule shows a jump inside an element."""
    starts, step = time[:-1], time[1] - time[0]
    loads = _by_rule(body, elements, field, (starts, step, 28), _GAUSS)
    times = (starts[:, None] + step * _POINTS).reshape(-1, 1)
    values = np.atleast_2d(_along(body, elements, field, np.r_[_GAUSS[0], _POINTS])(times))
    if values.shape[1] > 1:
        values = np.broadcast_to(values, (times.size, values.shape[1])).reshape(
            starts.size, 4, -1, 7
        )
        error = np.abs(values @ np.r_[_GAUSS[1], -_WEIGHTS]).max(axis=1)
        rough = error > 1.3e-4 * np.abs(values).max(axis=(1, 2, 3))[:, None]
        for i in np.flatnonzero(rough.any(axis=0)):
            steps = starts[rough[:, i]], step, 10
            loads[rough[:, i], i] = _by_rule(body, elements[i : i + 1], field, steps, _FINE)[:, 0]
    return loads


def nodal_forces(body: Body, time: Floats) -> Floats:
    """The load vector, averaged over each step between the `time`s: (steps, nodes, 2)."""
    mesh = body.mesh
    forces = np.zeros((time.size - 1, len(mesh.points), 2))
    for traction in body.tractions:
        elements = traction.elements
        for axis, field in enumerate(traction.components):
            local = _element_loads(body, elements, field, time)
            for end in range(2):  # no node starts, or ends, two elements
                nodes = mesh.elements[elements, end]
                forces[:, nodes, axis] += local[..., end] * mesh.lengths[elements]
    return forces


def _conditions(body: Body) -> list[tuple[Ints, int, Field]]:
    return [
        (np.unique(body.mesh.elements[condition.elements]), axis, field)
        for condition in body.displacements
        for axis, field in enumerate(condition.components)
        if field is not None
    ]


def prescribed_displacements(body: Body, time: Floats) -> Floats:
    """(times, nodes, 2), zero where nothing is prescribed. The body starts undeformed."""
    values = np.zeros((time.size, len(body.mesh.points), 2))
    for nodes, axis, field in _conditions(body):
        x, y = body.mesh.points[nodes].T
        values[:, nodes, axis] = field(x, y, time[:, None])
    values[time == 0] = 0
    return values


def supports(body: Body, time: Floats) -> tuple[Bools, Bools]:
    """Which displacements (nodes, 2) stay zero, and which others are prescribed."""
    held, moving = np.zeros((2, len(body.mesh.points), 2), dtype=bool)
    for nodes, axis, field in _conditions(body):
        held[nodes, axis] = True
        x, y = body.mesh.points[nodes].T
        times = np.array_split(time[1:, None], 1 + time.size // 1024)
        flying = body.velocity[axis] or body.gravity[axis]
        moving[nodes, axis] |= bool(flying) or any(np.any(field(x, y, t)) for t in times)
    return held & ~moving, moving
