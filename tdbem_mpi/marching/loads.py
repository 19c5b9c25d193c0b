"""Applied tractions and prescribed displacements, as nodal values for a range of steps."""

from collections.abc import Callable

import numpy as np

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.model.case import Body, Field

# Lobatto's rule, with its ends drawn in: it sees any jump inside a step, and none between steps.
_POINTS = 0.5 + 0.5 * np.array([-1 + 1e-9, -(0.2**0.5), 0.2**0.5, 1 - 1e-9])
_WEIGHTS = np.array([1, 5, 5, 1]) / 12
_WHOLE_AND_HALVES = np.r_[_POINTS, _POINTS / 2, 0.5 + _POINTS / 2]
_ALONG = 0.5 + 0.5 * 0.6**0.5 * np.array([-1, 0, 1])
_SHAPES = np.array([1 - _ALONG, _ALONG]) * np.array([5, 8, 5]) / 18
_MOST_PIECES = 32  # of one step, at one depth


def step_means(function: Callable[[Floats], Floats], starts: Floats, step: float) -> Floats:
    """Means over [start, start + step], by bisection wherever the function jumps or kinks.

    `function` maps times (count, 1) to values that broadcast to (count, points).
    """
    owner, width = np.arange(starts.size), step
    means = scale = np.zeros(0)
    for depth in range(28):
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
        rough &= (np.bincount(owner)[owner] <= _MOST_PIECES) & (depth < 27)
        np.add.at(means, owner[~rough], fine[~rough] * (width / step))
        if not rough.any():
            break
        width /= 2
        starts, owner = np.r_[starts[rough], starts[rough] + width], np.tile(owner[rough], 2)
    return means


def _traction_means(body: Body, elements: Ints, field: Field, time: Floats) -> Floats:
    """(steps, elements, points along the element)"""
    mesh = body.mesh
    start, end = mesh.points[mesh.elements[elements].T]
    x, y = (start[:, None] + _ALONG[:, None] * (end - start)[:, None]).reshape(-1, 2).T
    nx, ny = np.repeat(mesh.normals[elements], _ALONG.size, axis=0).T
    means = step_means(lambda t: field(x, y, t, nx, ny), time[:-1], time[1] - time[0])
    return np.broadcast_to(means, (time.size - 1, x.size)).reshape(time.size - 1, -1, _ALONG.size)


def nodal_forces(body: Body, time: Floats) -> Floats:
    """The load vector, averaged over each step between the `time`s: (steps, nodes, 2)."""
    mesh = body.mesh
    forces = np.zeros((time.size - 1, len(mesh.points), 2))
    for traction in body.tractions:
        elements = traction.elements
        for axis, field in enumerate(traction.components):
            local = _traction_means(body, elements, field, time) @ _SHAPES.T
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
