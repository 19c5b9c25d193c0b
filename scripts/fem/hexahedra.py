"""Hexahedra of order 1 or 2 with a lumped mass, and their stiffness in single precision.

A cell lists its nodes with z running fastest. A vector has four numbers for each node, the last
unused, so that a node's values move in one instruction.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.polynomial import Polynomial
from numpy.typing import NDArray

from fem.triangles import Array, Indices

Singles = NDArray[np.float32]
compiled = njit(cache=True, error_model="numpy", fastmath=True)
LOBATTO = {1: np.array([1.0, 1.0]), 2: np.array([1, 4, 1]) / 3}  # weights of the nodes on [-1, 1]


class Element(NamedTuple):
    weights: Array  # (points,)
    values: Array  # (points, nodes)
    slopes: Array  # (points, 3, nodes)


class Stiffness(NamedTuple):
    start: Indices  # (nodes + 1,): where each node's neighbours begin
    neighbours: Indices
    entries: Singles  # (3, 4 neighbours): a row for each component of the force


def _rule(order: int) -> Element:
    """The shape functions of equally spaced nodes, at the points of the full Gauss rule."""
    points, weights = np.polynomial.legendre.leggauss(order + 1)
    knots = np.linspace(-1, 1, order + 1)
    shapes = [Polynomial.fromroots(np.delete(knots, k)) for k in range(order + 1)]
    shapes = [shape / shape(knot) for shape, knot in zip(shapes, knots, strict=True)]
    f, d = (np.array([s.deriv(m)(points) for s in shapes]).T for m in (0, 1))

    def product(x: Array, y: Array, z: Array) -> Array:
        return np.kron(np.kron(x, y), z)

    slopes = np.stack([product(d, f, f), product(f, d, f), product(f, f, d)], axis=1)
    return Element(product(weights, weights, weights), product(f, f, f), slopes)


ELEMENTS = {order: _rule(order) for order in LOBATTO}


@compiled
def _pattern(cells: Indices, count: int) -> tuple[Indices, Indices, Indices]:
    """Each node's neighbours, and the place among them of each pair (cell, node, node)."""
    size = cells.shape[1]
    uses = np.argsort(cells.ravel())
    start = np.zeros(count + 1, np.int32)
    neighbours = np.empty(cells.size * size, np.int32)
    places = np.empty((len(cells), size, size), np.int32)
    latest = np.full(count, -1, np.int32)
    filled = 0
    for use in uses:
        cell, a = divmod(use, size)
        node = cells[cell, a]
        for b, other in enumerate(cells[cell]):
            if latest[other] < start[node]:
                latest[other] = filled
                neighbours[filled] = other
                filled += 1
            places[cell, a, b] = latest[other]
        start[node + 1] = filled
    return start, neighbours[:filled], places


@compiled
def _gradients(corners: Array, slopes: Array, out: Singles) -> float:
    """Write the shape functions' gradients at a point to `out` (4 nodes,); return the Jacobian."""
    ax = ay = az = bx = by = bz = cx = cy = cz = 0.0
    for k in range(len(corners)):
        x = corners[k, 0]
        y = corners[k, 1]
        z = corners[k, 2]
        ax = ax + slopes[0, k] * x
        ay = ay + slopes[0, k] * y
        az = az + slopes[0, k] * z
        bx = bx + slopes[1, k] * x
        by = by + slopes[1, k] * y
        bz = bz + slopes[1, k] * z
        cx = cx + slopes[2, k] * x
        cy = cy + slopes[2, k] * y
        cz = cz + slopes[2, k] * z
    cofactors = (
        (by * cz - bz * cy, cy * az - cz * ay, ay * bz - az * by),
        (bz * cx - bx * cz, cz * ax - cx * az, az * bx - ax * bz),
        (bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx),
    )
    jacobian = ax * cofactors[0][0] + ay * cofactors[1][0] + az * cofactors[2][0]
    for i, (p, q, r) in enumerate(cofactors):
        for k in range(len(corners)):
            out[4 * k + i] = (p * slopes[0, k] + q * slopes[1, k] + r * slopes[2, k]) / jacobian
    return abs(jacobian)


@compiled
def assemble(
    points: Array, cells: Indices, element: Element, lam: float, mu: float
) -> tuple[Stiffness, Array, Array]:
    """The stiffness, and each node's volume and its area as seen from below.

    K_ai,bj = lam G_ai,bj + mu G_aj,bi + mu delta_ij G_ak,bk, with G_ai,bj the integral of
    dN_a/dx_i dN_b/dx_j. The area is the integral of -dN_a/dz, by the divergence theorem.
    """
    start, neighbours, places = _pattern(cells, len(points))
    blocks = np.zeros((3, len(neighbours), 4), np.float32)
    volumes = np.zeros(len(points))
    areas = np.zeros(len(points))
    size = cells.shape[1]
    count = len(element.weights)
    plain = np.zeros((count, 4 * size), np.float32)
    weighted = np.empty((count, 4 * size), np.float32)
    products = np.empty((4 * size, 4 * size), np.float32)
    for cell, nodes in enumerate(cells):
        corners = points[nodes]
        for q in range(count):
            weight = element.weights[q] * _gradients(corners, element.slopes[q], plain[q])
            for k in range(4 * size):
                weighted[q, k] = weight * plain[q, k]
            for a in range(size):
                volumes[nodes[a]] += weight * element.values[q, a]
                areas[nodes[a]] -= weighted[q, 4 * a + 2]
        np.dot(weighted.T, plain, products)
        for a in range(size):
            for b in range(size):
                for i in range(3):
                    for j in range(3):
                        blocks[i, places[cell, a, b], j] += products[4 * a + i, 4 * b + j]
    g = np.empty((3, 3))
    for k in range(len(neighbours)):
        for i in range(3):
            for j in range(3):
                g[i, j] = blocks[i, k, j]
        trace = g[0, 0] + g[1, 1] + g[2, 2]
        for i in range(3):
            for j in range(3):
                blocks[i, k, j] = lam * g[i, j] + mu * g[j, i] + mu * trace * (i == j)
    return Stiffness(start, neighbours, blocks.reshape(3, -1)), volumes, areas


@compiled
def multiply(stiffness: Stiffness, u: Singles, force: Singles) -> None:
    """force = K u, both (4 nodes,). Neighbours are gathered first, so the sums are contiguous."""
    start, neighbours, entries = stiffness
    nodal = u.view(np.complex128)
    count = len(start) - 1
    run = 16
    gathered = np.empty(run * np.max(start[1:] - start[:-1]), np.complex128)
    values = gathered.view(np.float32)
    for first in range(0, count, run):
        last = min(first + run, count)
        base = start[first]
        near = neighbours[base : start[last]]
        for k in range(len(near)):
            gathered[k] = nodal[np.uint32(near[k])]
        for node in range(first, last):
            at = np.uint64(4 * start[node])
            own = np.uint64(4 * (start[node] - base))
            x = y = z = np.float32(0)
            for k in range(np.uint64(4 * (start[node + 1] - start[node]))):
                value = values[own + k]
                x += entries[0, at + k] * value
                y += entries[1, at + k] * value
                z += entries[2, at + k] * value
            force[4 * node] = x
            force[4 * node + 1] = y
            force[4 * node + 2] = z
