"""Lamb's problem, as in the example `lamb`, by explicit finite elements in single precision.

The half x >= 0 is a grid of squares, up to the probe and down to some depth. Around that, the cells
grow and damp, and the outer edges have Lysmer's dashpots. Order 1 is the bilinear element; higher
orders are spectral elements, integrated at their nodes. The mass is lumped, and the steps are
central differences.

On such a grid each term of the stiffness is a banded matrix along y times one along x, so no matrix
is assembled, and the loops over x fill the vector registers.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fem.hexahedra import Singles, compiled
from fem.triangles import Array

DENSITY = 2200.0
CP = 3200.0
CS = 1847.5
PROBE = 1280.0
END = 1.6
FORCE = -1e6
_LANES = 16  # singles in a cache line; rows are padded to a multiple of it


class Layer(NamedTuple):
    """The absorbing part of one axis."""

    start: float
    thickness: float
    doubling: float  # at this distance into it, the cells are twice as long
    damping: float  # the rate of decay at its end, from which it falls as a square


class Grid(NamedTuple):
    order: int
    cells: int  # from the force to the probe
    steps: int
    side: Layer
    bottom: Layer


class _Axis(NamedTuple):
    """The matrices are (2 order + 1, nodes): bands, with each row divided by its lumped mass."""

    lumped: Array
    decay: Array
    mass: Array
    stiffness: Array
    slope: Array  # N_a N_b'
    adjoint: Array  # N_a' N_b


def _element(order: int) -> tuple[Array, Array, list[Array]]:
    """On [0, 1]: the nodes, their weights, and the matrices of `_Axis`."""
    top = legendre.Legendre.basis(order)
    nodes = np.r_[-1, top.deriv().roots(), 1]
    weights = 1 / (order * (order + 1) * top(nodes) ** 2)
    shapes = np.linalg.inv(legendre.legvander(nodes, order))
    slopes = 2 * legendre.legval(nodes, legendre.legder(shapes)).T
    mass = (1 + np.eye(2)) / 6 if order == 1 else np.diag(weights)
    slope = weights[:, None] * slopes
    return (nodes + 1) / 2, weights, [mass, slopes.T @ slope, slope, slope.T]


def _axis(order: int, h: float, layer: Layer) -> _Axis:
    edges = [0.0]
    while edges[-1] < layer.start + layer.thickness:
        edges.append(edges[-1] + h * (1 + max(edges[-1] - layer.start, 0) / layer.doubling))
    lengths = np.diff(edges)
    nodes, weights, matrices = _element(order)
    local = np.arange(order + 1)
    numbers = order * np.arange(lengths.size)[:, None] + local
    lumped = np.bincount(numbers.ravel(), np.outer(lengths, weights).ravel())
    places = np.empty(lumped.size)
    places[numbers] = np.array(edges)[:-1, None] + np.outer(lengths, nodes)
    bands = np.zeros((4, 2 * order + 1, lumped.size))
    for band, matrix, power in zip(bands, matrices, (1, -1, 0, 0), strict=True):
        where = order + local - local[:, None], numbers[:, :, None]
        np.add.at(band, where, matrix * lengths[:, None, None] ** power)
    fraction = np.maximum(places - layer.start, 0) / (edges[-1] - layer.start)
    return _Axis(lumped, layer.damping * fraction**2, *bands / lumped)


@compiled
def _aligned(size: int, value: float) -> Singles:
    """An array that starts a cache line."""
    buffer = np.full(size + _LANES, value, np.float32)
    start = -np.int64(buffer.ctypes.data) // 4 % _LANES
    return buffer[start : start + size]


@cache
def _marcher(order: int, width: int) -> Callable[..., Any]:
    """Return the time loop, compiled with constant loop lengths so that it is unrolled."""
    band = 2 * order + 1
    padded = width + _LANES
    bilinear = order == 1
    bands = 6 * padded
    forces = bands + 3 * band * width
    # A fine grid outgrows the cache, so some steps go down its rows together, one behind another.
    sweep = 16 if bilinear else 1

    @compiled
    def march(
        down: Singles, along: Singles, edge: Singles, keep: Singles, pushes: Singles, at: Any
    ) -> Singles:
        """The probe's displacement after each step.

        For each row and component: `down` has the bands along y, `edge` the band that acts on the
        last column, and `keep` is 1 / (1 + decay dt). `along` has the bands along x, and `at` the
        columns of the probe and of the edge.
        """
        rows = len(down)
        probe, last = at
        size = (rows + 2 * order) * 2 * width  # of one of the two last steps
        states = _aligned(2 * size, 1e-10)  # zeros would turn into denormal numbers, which are slow
        found = np.empty((len(pushes), 2), np.float32)
        # With fixed places in one array, the compiler can tell that its loops are independent.
        line = _aligned(forces + 2 * width, 0.0)
        line[bands:forces] = along
        for first in range(0, len(pushes), sweep):
            for lead, later in np.ndindex(rows + sweep * order, min(sweep, len(pushes) - first)):
                n = first + later
                row = lead - later * order
                if row < 0 or row >= rows:
                    continue
                near = states[n % 2 * size + 2 * row * width :]
                new = states[(1 - n % 2) * size + 2 * (row + order) * width :]
                # Along y: for both components, the mass, the stiffness and the mixed terms.
                for c in range(2):
                    y = down[row, c]
                    for i in range(width):
                        level = bent = mixed = np.float32(0)
                        for k in range(band):
                            value = near[(2 * k + c) * width + i]
                            if bilinear or k == order:
                                level += y[k] * value
                            bent += y[band + k] * value
                            mixed += y[2 * band + k] * value
                        line[c * padded + order + i] = level
                        line[(2 + c) * padded + order + i] = bent
                        line[(5 - c) * padded + order + i] = mixed
                for i in range(width):  # along x, where a spectral mass is diagonal too
                    fx = fy = np.float32(0)
                    for k in range(band):
                        for term in range(3):
                            if bilinear or term != 1 or k == order:
                                entry = line[bands + (term * band + k) * width + i]
                                fx += entry * line[2 * term * padded + i + k]
                                fy += entry * line[(2 * term + 1) * padded + i + k]
                    line[forces + i] = fx
                    line[forces + width + i] = fy
                factors = keep[row]
                for i in range(2 * width):
                    move = near[2 * order * width + i] - new[i]
                    new[i] += factors[i] * (move + move - line[forces + i])
                for c in range(2):
                    force = np.float32(0)
                    for k in range(band):
                        force += edge[row, c, k] * near[(2 * k + 1 - c) * width + last]
                    new[c * width + last] -= factors[c * width + last] * force
                if row == 0:
                    new[width] += pushes[n]
                    found[n, 0] = new[probe]
                    found[n, 1] = new[width + probe]
        return found

    return march


def _keep(x: _Axis, y: _Axis, step: float) -> Array:
    """Return 1 / (1 + damping dt) for each row, component and column; 0 where it is fixed."""
    decay = np.repeat((y.decay[:, None] + x.decay)[:, None], 2, axis=1)
    decay[:, :, -1] += np.array([CP, CS]) / (2 * x.lumped[-1])
    decay[-1] += np.array([[CS], [CP]]) / (2 * y.lumped[-1])
    keep = 1 / (1 + step * decay)
    keep[:, 0, 0] = 0  # the plane of symmetry
    return np.asarray(keep)


def solve(grid: Grid) -> tuple[Array, Array, int]:
    """The times, the probe's displacement (times, 2), and the number of nodes."""
    h = PROBE / grid.cells
    time = np.linspace(0, END, grid.steps + 1)
    x, y = (_axis(grid.order, h, layer) for layer in (grid.side, grid.bottom))
    step = time[1]
    columns = x.lumped.size
    width = -(-columns // _LANES) * _LANES
    p = (CP * step) ** 2
    s = (CS * step) ** 2
    lame = (CP**2 - 2 * CS**2) * step**2
    # Here y is the depth. By parts, x's adjoint is minus its slope, and a term on the last column.
    down = [
        [p * y.mass, s * y.stiffness, lame * y.adjoint - s * y.slope],
        [s * y.mass, p * y.stiffness, s * y.adjoint - lame * y.slope],
    ]
    edge = np.array([lame * y.slope, s * y.slope]) / x.lumped[-1]
    along = np.zeros((3, 2 * grid.order + 1, width))
    keep = np.zeros((y.lumped.size, 2, width))
    along[..., :columns] = [x.stiffness, x.mass, x.slope]
    keep[..., :columns] = _keep(x, y, step)
    phase = (10 * np.pi * (time[:-1] - 0.15)) ** 2
    arrays = (
        np.transpose(down, (3, 0, 1, 2)).reshape(y.lumped.size, 2, -1),
        along.ravel(),
        edge.transpose(2, 0, 1),
        keep.reshape(y.lumped.size, -1),
        (1 - 2 * phase) * np.exp(-phase),
    )
    singles = (np.ascontiguousarray(array, np.float32) for array in arrays)
    found = _marcher(grid.order, width)(*singles, (grid.order * grid.cells, columns - 1))
    scale = FORCE / 2 * step**2 / (DENSITY * x.lumped[0] * y.lumped[0])
    return time, np.vstack([[0, 0], found]) * [-scale, scale], columns * y.lumped.size
