"""The problems in 3D, on hexahedra."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem.hexahedra import LOBATTO
from fem.triangles import Array, Indices


class Material(NamedTuple):
    density: float
    young: float
    poisson: float

    @property
    def lame(self) -> tuple[float, float]:
        mu = self.young / (2 + 2 * self.poisson)
        return 2 * mu * self.poisson / (1 - 2 * self.poisson), mu


STEEL = Material(7850.0, 210e9, 0.3)
RADIUS = 0.01
SPEED = 1.0
# The closed form of Hertz's impact theory, for that ball on a rigid flat.
_MODULUS = STEEL.young / (1 - STEEL.poisson**2)
DURATION = 5.08692 * RADIUS * (STEEL.density / _MODULUS) ** 0.4 * SPEED**-0.2
PEAK_FORCE = 3.02953 * RADIUS**2 * STEEL.density**0.6 * _MODULUS**0.4 * SPEED**1.2
PATCH = (RADIUS * SPEED * DURATION / 2.94328) ** 0.5  # the largest radius of the contact
PEAK_PRESSURE = 1.5 * PEAK_FORCE / (np.pi * PATCH**2)
BALL_END = 1.05 * DURATION
_BLOCK = 1.2 * PATCH  # half the width of the equal cells under the contact
_GROWTH = 4  # a shell's thickness over its radius, times the cells across that block

CUBE = Material(1.0, 2.5, 0.25)
CUBE_END = 3.0
CUBE_PROBES = dict(
    loaded=(1, 1, 1), top=(0.5, 0.5, 1), far=(0, 0, 1), side=(1, 0.5, 0.5), foot=(0, 0, 0)
)


@dataclass
class Solid:
    points: Array  # (nodes, 3)
    cells: Indices
    order: int
    material: Material
    volume: float  # of the true body; the cells' mass is scaled to it
    end: float
    speed: float = 0.0  # toward the floor
    floor: bool = True  # frictionless, z >= 0
    load: Array | float = 0.0  # (nodes, 3), times the amplitude
    amplitude: Callable[[Array], Array] = np.zeros_like
    probes: dict[str, int] = field(default_factory=dict)  # nodes


def block_cells(numbers: Indices, order: int) -> Indices:
    """Return the cells of a structured block of node numbers, indexed (x, y, z)."""
    windows = sliding_window_view(numbers, (order + 1,) * 3)[::order, ::order, ::order]
    return windows.reshape(-1, (order + 1) ** 3).astype(np.int32)


def grid(*axes: Array) -> Array:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)


def cube(n: int, order: int) -> Solid:
    """The unit cube with n cells a side, loaded on a quarter of its top."""
    line = np.linspace(0, 1, order * n + 1)
    points = grid(line, line, line)
    lengths = np.zeros(len(line))  # tributary, within the loaded half
    for cell in range(n // 2, n):
        lengths[order * cell : order * (cell + 1) + 1] += LOBATTO[order] / (2 * n)
    return Solid(
        points,
        block_cells(np.arange(len(points)).reshape((len(line),) * 3), order),
        order,
        CUBE,
        volume=1.0,
        end=CUBE_END,
        load=np.outer(np.kron(np.kron(lengths, lengths), line == 1), [0, 0, -1]),
        amplitude=lambda t: 0.01 * np.sin(np.pi * t) ** 2 * (t < 1),
        probes={k: int(np.abs(points - at).sum(axis=1).argmin()) for k, at in CUBE_PROBES.items()},
    )


def _rounded(points: Array, fraction: Array) -> Array:
    """Move the points of cubes around the origin toward the spheres within them."""
    cubic = np.abs(points).max(axis=-1)
    spherical = np.linalg.norm(points, axis=-1)
    return points * (1 + fraction * (cubic / np.maximum(spherical, 1e-300) - 1))[..., None]


def _into_ball(points: Array) -> Array:
    """An inversion, which keeps angles, takes the half-space z >= 0 to the ball on the floor.

    Lengths at the origin stay. The hemisphere of twice the radius becomes the equator's plane.
    """
    top = np.array([0, 0, 2 * RADIUS])
    arms = points * [1, 1, -1] - top
    return top + arms * (2 * RADIUS) ** 2 / (arms**2).sum(axis=-1, keepdims=True)


def ball(n: int) -> Solid:
    """n x n x n/2 linear cells under the contact, growing shells around, and a block on top."""
    line = np.linspace(-1, 1, n + 1)
    block = grid(line, line, line[line > -1e-9])
    numbers = np.arange(len(block)).reshape(len(line), len(line), -1)
    skin = np.flatnonzero(np.abs(block).max(axis=1) > 1 - 1e-9)
    count = round(np.log(2 * RADIUS / _BLOCK) / np.log(1 + _GROWTH / n))
    radii = np.geomspace(_BLOCK, 2 * RADIUS, count + 1)[1:]
    shells = _rounded(block[skin], np.arange(1, count + 1)[:, None] / count) * radii[:, None, None]
    inside = np.setdiff1d(numbers, skin)
    cap = _rounded(block[inside], np.abs(block[inside]).max(axis=1)) * 2 * RADIUS
    lower = _into_ball(np.concatenate([block * _BLOCK, *shells]))
    upper = _into_ball(cap) * [1, 1, -1] + [0, 0, 2 * RADIUS]

    layers = np.tile(numbers.ravel(), (count + 1, 1))  # each shell's number for a skin node
    layers[1:, skin] = len(block) + np.arange(count * len(skin)).reshape(count, -1)
    layers[-1, inside] = len(lower) + np.arange(len(inside))
    faces = numbers[0], numbers[-1].T, numbers[:, 0].T, numbers[:, -1], numbers[:, :, -1].T
    blocks = [numbers, *(layers[:, face.T] for face in faces), layers[-1, numbers[:, :, ::-1]]]
    cells = np.concatenate([block_cells(own, 1) for own in blocks])
    volume = 4 / 3 * np.pi * RADIUS**3
    return Solid(np.concatenate([lower, upper]), cells, 1, STEEL, volume, BALL_END, SPEED)
