"""The example `hertz-impact` by finite elements: a steel cylinder hits a steel half-plane.

Plane strain, SI units, and the half x >= 0 of both bodies. Around the first point of contact each
body has n x n equal square cells. Beyond them the cells grow in proportion to their distance, so
doubling n halves every cell. The surface nodes of the two squares face each other, and contact is
frictionless and node to node, along y.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from skfem import MeshQuad

from fem.triangles import Array

DENSITY = 7850.0
YOUNG = 210e9
POISSON = 0.3
CS = (YOUNG / (2 * DENSITY * (1 + POISSON))) ** 0.5
CP = CS * ((2 - 2 * POISSON) / (1 - 2 * POISSON)) ** 0.5
RADIUS = 5e-3
SPEED = 0.5
END = 20e-6
FINE_WIDTH = 80e-6  # of the square of equal cells; the contact's half-width reaches 60e-6
GROUND_RADIUS = 1.1 * CP * END / 2  # the echo of its rim returns after END
SAMPLE = 50e-9  # forces are means over this time, which removes the ringing of single cells

Numbers = NDArray[np.int64]
ComplexPoints = NDArray[np.complex128]


class Impact(NamedTuple):
    """Both bodies in one mesh, and the pairs of nodes that may touch, from the axis outwards."""

    mesh: MeshQuad
    in_cylinder: NDArray[np.bool_]  # (nodes,)
    on_axis: NDArray[np.bool_]  # (nodes,)
    pairs: Numbers  # (n + 1, 2): the cylinder's node, and the ground's node under it
    gaps: Array  # (n + 1,): at t = 0


def _quadrilaterals(numbers: Numbers) -> Numbers:
    """Return the cells (count, 4) of a structured grid of node numbers."""
    corners = numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]
    return np.stack(corners, axis=-1).reshape(-1, 4)


def _quarter_disk(width: float, radius: float, n: int) -> tuple[ComplexPoints, Numbers]:
    """Return the nodes x + iy and the cells of a quarter disk in the first quadrant.

    A square of n x n cells lies at the origin. Rings of 2 n cells surround it, and change from its
    outline to the circle. The first n + 1 nodes lie along the square's side on the x axis, and the
    last 2 n + 1 at equal angles on the circle.
    """
    line = np.linspace(0, 1, n + 1)
    square = (line + 1j * line[:, None]).ravel()
    numbers = np.arange(square.size).reshape(n + 1, n + 1)
    outline = np.r_[numbers[:, -1], numbers[-1, -2::-1]]
    arc = np.exp(0.5j * np.pi * np.linspace(0, 1, 2 * n + 1))
    rings = round(n * np.log(radius / width))
    fraction = np.arange(1, rings + 1)[:, None] / rings
    shapes = (1 - fraction) * square[outline] + fraction * arc
    ring_points = width * (radius / width) ** fraction * shapes
    ring_numbers = square.size + np.arange(ring_points.size).reshape(ring_points.shape)
    cells = np.r_[_quadrilaterals(numbers), _quadrilaterals(np.vstack([outline, ring_numbers]))]
    return np.r_[width * square, ring_points.ravel()], cells


def _bent(z: ComplexPoints) -> ComplexPoints:
    """Map the quarter disk of radius 2 RADIUS conformally to the cylinder's lower right quarter.

    The x axis becomes the rim, and the arc the horizontal radius. Cells near the origin keep their
    size and shape.
    """
    return z / (1 - 0.5j * z / RADIUS)


def _half_cylinder(n: int) -> tuple[ComplexPoints, Numbers]:
    """Return the nodes and cells of a graded lower quarter, joined to a nearly even upper one."""
    lower, lower_cells = _quarter_disk(FINE_WIDTH, 2 * RADIUS, n)
    upper, upper_cells = _quarter_disk(0.8 * RADIUS, 2 * RADIUS, n)
    shared = 2 * n + 1
    numbers = lower.size + np.arange(upper.size)
    numbers[-shared:] = np.arange(lower.size)[-shared:]
    mirrored = 2j * RADIUS + _bent(upper[:-shared]).conj()
    return np.r_[_bent(lower), mirrored], np.r_[lower_cells, numbers[upper_cells]]


def impact(n: int) -> Impact:
    """Return the mesh with n cells across FINE_WIDTH."""
    cylinder, cylinder_cells = _half_cylinder(n)
    ground, ground_cells = _quarter_disk(FINE_WIDTH, GROUND_RADIUS, n)
    points = np.r_[cylinder, ground.conj()]
    cells = np.r_[cylinder_cells, cylinder.size + ground_cells]
    surface = np.arange(n + 1)
    return Impact(
        mesh=MeshQuad(np.array([points.real, points.imag]), np.ascontiguousarray(cells.T)),
        in_cylinder=np.arange(points.size) < cylinder.size,
        on_axis=points.real < 1e-9 * RADIUS,
        pairs=np.column_stack([surface, cylinder.size + surface]),
        gaps=cylinder.imag[surface],
    )


@njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
def contact_forces(
    start: NDArray[np.uint32],
    column: NDArray[np.uint32],
    blocks: Array,
    inverse_mass: Array,
    velocity: Array,
    pairs: Numbers,
    gaps: Array,
    dt: float,
    steps: int,
) -> Array:
    """Return the force of each pair at each time n dt, (steps, pairs), by central differences.

    `start`, `column` and `blocks` are the stiffness in block sparse rows. `inverse_mass` and the
    initial `velocity` are (nodes, 2). A pair that would penetrate by the end of a step gets the
    equal and opposite forces that just close its gap.
    """
    u = np.zeros_like(velocity)
    other = -dt * velocity  # the last displacement, which the next one overwrites
    forces = np.zeros((steps, len(pairs)))
    for n in range(steps):
        for i in range(len(u)):
            kx = 0.0
            ky = 0.0
            for j in range(start[i], start[i + 1]):
                ux = u[column[j], 0]
                uy = u[column[j], 1]
                kx += blocks[j, 0, 0] * ux + blocks[j, 0, 1] * uy
                ky += blocks[j, 1, 0] * ux + blocks[j, 1, 1] * uy
            other[i, 0] = 2 * u[i, 0] - other[i, 0] - dt**2 * inverse_mass[i, 0] * kx
            other[i, 1] = 2 * u[i, 1] - other[i, 1] - dt**2 * inverse_mass[i, 1] * ky
        for k in range(len(pairs)):
            above, below = pairs[k]
            penetration = other[below, 1] - other[above, 1] - gaps[k]
            if penetration > 0:
                force = penetration / (dt**2 * (inverse_mass[above, 1] + inverse_mass[below, 1]))
                other[above, 1] += dt**2 * inverse_mass[above, 1] * force
                other[below, 1] -= dt**2 * inverse_mass[below, 1] * force
                forces[n, k] = force
        u, other = other, u
    return forces
