"""Central differences on hexahedra, with the floor's contact by projection."""

from typing import NamedTuple

import numpy as np

from fem.hexahedra import ELEMENTS, Singles, Stiffness, assemble, compiled, multiply
from fem.solids import Solid
from fem.stability import stable_step
from fem.triangles import Array, Indices


class History(NamedTuple):
    time: Array
    probes: dict[str, Array]  # (time, 3)
    force: Array  # of the floor
    pressure: Array  # its largest, as a node's force over its area
    nodes: int


@compiled
def _march(
    stiffness: Stiffness,
    row_scale: Singles,
    load: Singles,
    amplitude: Singles,
    first_move: Singles,
    lower: Indices,
    floor: Array,
    probes: Indices,
) -> tuple[Array, Array]:
    """The probes' displacements, and the floor's force and pressure, at each step.

    `row_scale` is dt^2 / mass. `floor` (nodes, 2) has the height and the area of each lower node.
    """
    u = np.zeros_like(load)
    force = np.zeros_like(load)
    move = first_move.copy()
    moved = np.zeros((len(amplitude), len(probes), 3))
    contact = np.zeros((len(amplitude), 2))
    for n in range(len(amplitude)):
        for k, node in enumerate(probes):
            moved[n, k] = u[4 * node : 4 * node + 3]
        multiply(stiffness, u, force)
        for i in range(len(u)):
            move[i] += row_scale[i] * (amplitude[n] * load[i] - force[i])
            u[i] += move[i]
        for k in range(len(lower)):
            i = 4 * lower[k] + 2
            depth = -floor[k, 0] - u[i]
            if depth > 0:
                u[i] += depth
                move[i] += depth
                contact[n, 0] += depth / row_scale[i]
                contact[n, 1] = max(contact[n, 1], depth / row_scale[i] / floor[k, 1])
    return moved, contact


def _scaled(mass: Array, stiffness: Stiffness, step: float) -> Array:
    """Return nodal masses that are stable at about this step, with the total mass unchanged."""
    sums = np.add.reduceat(np.abs(stiffness.entries), 4 * stiffness.start[:-1], axis=1)
    least = sums.max(axis=0) * step**2 / 8
    reduced = mass
    if least.sum() > mass.sum():
        raise ValueError("so few steps need more mass than the body has")
    for _ in range(10):
        heavy = least > reduced
        reduced = mass * (mass.sum() - least[heavy].sum()) / mass[~heavy].sum()
    return np.maximum(reduced, least)


def _vector(values: Array | float, count: int) -> Singles:
    vector = np.zeros((count, 4), np.float32)
    vector[:, :3] = values
    return vector.ravel()


def matrices(solid: Solid) -> tuple[Stiffness, Array, Array]:
    """The stiffness, and each node's mass and its area as seen from below."""
    element = ELEMENTS[solid.order]
    material = solid.material
    stiffness, volumes, areas = assemble(solid.points, solid.cells, element, *material.lame)
    return stiffness, volumes * (material.density * solid.volume / volumes.sum()), areas


def solve(solid: Solid, steps: int | None = None) -> History:
    """March at the stability limit. With `steps`, scale the mass to take about so many steps."""
    stiffness, mass, areas = matrices(solid)
    if steps:
        mass = _scaled(mass, stiffness, solid.end / steps)
    inverse_mass = np.outer(1 / mass, [1, 1, 1, 0]).ravel()
    count = len(mass)

    def forces(u: Array) -> Singles:
        found = np.zeros(len(u), np.float32)
        multiply(stiffness, u.astype(np.float32), found)
        return found

    dt = stable_step(forces, inverse_mass)
    time = dt * np.arange(int(solid.end / dt) + 2)
    lower = np.flatnonzero((areas > 1e-6 * areas.max()) & solid.floor)
    moved, contact = _march(
        stiffness,
        (dt * dt * inverse_mass).astype(np.float32),
        _vector(solid.load, count),
        solid.amplitude(time).astype(np.float32),
        _vector(np.array([0, 0, -solid.speed * dt]), count),
        lower,
        np.column_stack([solid.points[lower, 2], areas[lower]]),
        np.array(list(solid.probes.values()), np.int64),
    )
    probes = dict(zip(solid.probes, moved.transpose(1, 0, 2), strict=True))
    return History(time, probes, *contact.T, count)
