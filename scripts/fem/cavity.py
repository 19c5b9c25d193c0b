"""A spherical cavity of radius 1 in an unbounded body, whose pressure rises and then stays.

The rise is smooth: after a jump the finite elements would ring, and converge at first order.
"""

import numpy as np
from scipy.integrate import trapezoid

from fem.hexahedra import LOBATTO
from fem.solids import Material, Solid, block_cells, grid
from fem.triangles import Array

ROCK = Material(1.0, 5 / 6, 0.25)  # cP = 1, and mu = 1/3
END = 8.0
RISE = 2.0
PRESSURE = 0.01
FORMULA = f"{PRESSURE} * (1 - cos(pi * t / {2 * RISE})^2 * H({RISE} - t))"
_ASPECT = 0.6  # a cell's thickness over its width; 0.35 and 1 take longer to the same error


def pressure(time: Array) -> Array:
    return PRESSURE * np.sin(np.pi / 2 * np.minimum(time / RISE, 1)) ** 2


def wall_motion(time: Array) -> Array:
    """The exact radial displacement: the response to a step, summed over the pressure's rise."""
    starts = np.linspace(0, RISE, 2001)
    decay = 2 / 3
    omega = 8**0.5 / 3
    age = np.maximum(time[:, None] - starts, 0)
    step = 1 - np.exp(-decay * age) * (np.cos(omega * age) - decay / omega * np.sin(omega * age))
    return np.asarray(trapezoid(step, pressure(starts)) / (4 * ROCK.lame[1]))


def shells(n: int, order: int) -> Solid:
    """Growing shells of 6 n^2 cells, so far out that no echo comes back in time.

    As with the boundary elements, the meshed cavity has the true volume. The probes are the wall's
    nodes, which come first.
    """
    line = np.tan(np.linspace(-1, 1, order * n + 1) * np.pi / 4)
    weights = np.zeros(order * n + 1)
    for cell in range(n):
        weights[order * cell : order * (cell + 1) + 1] += LOBATTO[order]
    block = grid(line, line, line)
    on_skin = np.abs(block).max(axis=1) > 1 - 1e-9
    numbers = (np.cumsum(on_skin) - 1).reshape((len(line),) * 3)
    skin = block[on_skin]
    faces = [numbers.take(end, axis) for axis in range(3) for end in (0, -1)]
    lengths = np.linalg.norm(skin, axis=1)
    weights = weights * (1 + line**2)
    areas = (
        np.bincount(np.ravel(faces), np.tile(np.outer(weights, weights).ravel(), 6)) / lengths**3
    )
    wall = skin / lengths[:, None]
    if order == 1:
        side = wall[faces[0]]
        a = side[:-1, :-1]
        b = side[1:, :-1]
        c = side[1:, 1:]
        d = side[:-1, 1:]
        volume = abs(np.sum((a + b + c + d) * np.cross(c - a, d - b))) / 4
        wall *= (4 / 3 * np.pi / volume) ** (1 / 3)

    outer = 1 + END / 2
    count = max(round(np.log(outer) / np.log(1 + _ASPECT * np.pi / (2 * n))), 1)
    bounds = np.geomspace(1, outer, count + 1)
    radii = np.interp(np.arange(order * count + 1) / order, np.arange(count + 1), bounds)
    layers = len(skin) * np.arange(len(radii))[:, None, None]
    load = np.zeros((len(radii) * len(skin), 3))
    load[: len(skin)] = skin * (4 * np.pi * areas / areas.sum() / lengths)[:, None]
    return Solid(
        (radii[:, None, None] * wall).reshape(-1, 3),
        np.concatenate([block_cells(layers + face, order) for face in faces]),
        order,
        ROCK,
        volume=4 / 3 * np.pi * (outer**3 - 1),
        end=END,
        floor=False,
        load=load,
        amplitude=pressure,
        probes={f"wall {node}": node for node in range(len(skin))},
    )
