"""The single layer V, the double layer K and the hypersingular operator W in 3D.

On a pair of flat triangles each is a linear combination of the integrals of the kernels of
kernels.py. Eight lags are handled at a time, as `Lanes`.

Write II for the double integral over x and y, and mu = cS^2. For u = phi e_j on a triangle with the
normal n, let c = n x grad phi. Then the Guenter derivative is D u = c x e_j, and the surface curl
is c . e_j. The forms are built from

    V[k](a, b) = II a . G[k] b
    B[k](a, u) = II a . (gamma_P[k] (n_y . u) e + gamma_S[k] (n_y x u) x e)

A 3 x 3 matrix is a Triple of columns: a column belongs to a component at y.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim3.kernels import A1, A2, A3, CURL, EP2, EP3, FP, FS
from tdbem_mpi.bem.dim3.moments import INTEGRAL_ROWS, load_vector, store_vector
from tdbem_mpi.bem.dim3.tile_batch import (
    BatchElements,
    ShapeFunction,
    Target,
    add_block,
    has_dofs,
    shape_function,
)
from tdbem_mpi.mesh.vectors import Triple, Vector, cross, dot, plus, times, triple_of
from tdbem_mpi.runtime.compiled import inlined, inner, runtime_int
from tdbem_mpi.runtime.lanes import Lanes, load
from tdbem_mpi.runtime.simd import MatrixView

W_WORK_ROWS = 27  # of the work array of `add_hypersingular`: three 3 x 3 matrices


class ElementGeometry(NamedTuple):
    """What the integrals need of one flat triangle, computed once."""

    corners: Triple
    curls: Triple  # n x grad phi, for the shape function phi of each corner
    normal: Vector
    centre: Vector
    radius: float  # the greatest distance of a corner from the centre
    area: float


def pack_geometry(corners: Floats) -> Floats:
    """Pack the geometry of triangles with `corners` (elements, 3, 3) for `element_at` to read."""
    opposite = corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]]
    normals = np.cross(opposite[:, 0], opposite[:, 1])
    twice_area = np.linalg.norm(normals, axis=1, keepdims=True)
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1, keepdims=True)
    rest = np.hstack([normals / twice_area, centres, radii, twice_area / 2, 0 * radii])
    return np.stack([corners, opposite / twice_area[:, None], rest.reshape(-1, 3, 3)], axis=1)


def centres_of(table: Floats) -> Floats:
    """The centres (elements, 3) in a table from `pack_geometry`."""
    return table[:, 2, 1]


@inlined
def element_at(table: Floats, index: int) -> ElementGeometry:
    """The geometry of one triangle, from a table made by `pack_geometry`."""
    corners = triple_of(table[index, 0])
    curls = triple_of(table[index, 1])
    normal, centre, (radius, area, _) = triple_of(table[index, 2])
    return ElementGeometry(corners, curls, normal, centre, radius, area)


class Triangle(NamedTuple):
    """One element of a pair as the forms see it: its orientation, and the dofs of its functions."""

    normal: Vector
    curls: Triple  # n x grad phi, for the shape function phi of each corner
    traction: ShapeFunction
    nodes: tuple[ShapeFunction, ShapeFunction, ShapeFunction]


@inlined
def make_triangle(element: ElementGeometry, members: BatchElements, index: int) -> Triangle:
    """Combine an element's geometry with its dofs. It is number `index` of a batch's `members`."""
    traction = shape_function(members, index, runtime_int(0))
    nodes = (
        shape_function(members, index, runtime_int(1)),
        shape_function(members, index, runtime_int(2)),
        shape_function(members, index, runtime_int(3)),
    )
    return Triangle(element.normal, element.curls, traction, nodes)


@inlined
def _transposed(m: Triple) -> Triple:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inlined
def _sum(a: Triple, b: Triple) -> Triple:
    return plus(a[0], b[0]), plus(a[1], b[1]), plus(a[2], b[2])


@inlined
def _scaled(factor: Lanes, m: Triple) -> Triple:
    return times(factor, m[0]), times(factor, m[1]), times(factor, m[2])


@inlined
def _outer(a: Vector, b: Vector) -> Triple:
    return times(b[0], a), times(b[1], a), times(b[2], a)


@inlined
def _with_diagonal(m: Triple, value: Lanes) -> Triple:
    """m + value I."""
    (a, b, c), (d, e, f), (g, h, i) = m
    return (a + value, b, c), (d, e + value, f), (g, h, i + value)


@inlined
def _against_derivative(m: Triple, c: Vector) -> Triple:
    """The matrix of the form (D v) . m u, for a test function v with n x grad phi = c.

    D is the Guenter derivative, and phi the scalar shape function of v.
    """
    return cross(m[0], c), cross(m[1], c), cross(m[2], c)


@inlined
def _single_layer(integrals: MatrixView, kernel: int) -> Triple:
    """The 3 x 3 single-layer matrix V[k] between constant functions, from a pair's `integrals`.

    `kernel` is A1, A2 or A3, for the fundamental solution integrated k = 1, 2 or 3 times in time.
    """
    xx, yy, zz = load_vector(integrals, INTEGRAL_ROWS[kernel + 1])
    yz, zx, xy = load_vector(integrals, INTEGRAL_ROWS[kernel + 1] + 3)
    return _with_diagonal(
        ((xx, xy, zx), (xy, yy, yz), (zx, yz, zz)), load(integrals, INTEGRAL_ROWS[kernel])
    )


@inlined
def _normal_part(integrals: MatrixView, kernel: int, hat: int, n: Vector) -> Triple:
    """The 3 x 3 matrix B[k]: the part of the double layer that contains the normal `n`.

    `kernel` is EP2 or EP3, for k = 2 or 3. `hat` selects the linear shape function: 0 to 2 for the
    corners at x, 3 to 5 for those at y.
    """
    p = load_vector(integrals, INTEGRAL_ROWS[kernel] + 3 * hat)
    s = load_vector(integrals, INTEGRAL_ROWS[kernel + 1] + 3 * hat)
    return _with_diagonal(_sum(_outer(p, n), _outer(times(-1.0, n), s)), dot(n, s))


@inlined
def _double_layer(integrals: MatrixView, kernel: int, hat: int, n: Vector, c: Vector) -> Triple:
    """The 3 x 3 matrix of the regularised double layer, B[k](a, u) + V[k](a, D u).

    `kernel` is A2 or A3, for k = 2 or 3, and `hat` selects u as in `_normal_part`. The first term
    is linear in the normal `n` and the second in `c` = n x grad phi, so callers scale these two
    vectors to scale the terms.
    """
    derivative = _transposed(_against_derivative(_single_layer(integrals, kernel), c))
    return _sum(_normal_part(integrals, kernel + EP2 - A2, hat, n), derivative)


@inner
def add_single_and_double_layer(
    x: Triangle, y: Triangle, mu: float, integrals: MatrixView, out: Target
) -> None:
    """Add the single layer V and the double layers -K and -K^T of a pair to the tiles.

    V(a, b) = V[1](a, b),    K(a, u) = B[2](a, u) + 2 mu V[2](a, D u)
    """
    at_x = has_dofs(x.traction)
    at_y = has_dofs(y.traction)
    if at_x and at_y:
        add_block(out, x.traction, y.traction, _single_layer(integrals, A1))
    for b in range(3):
        if at_x and has_dofs(y.nodes[b]):
            n = times(-1.0, y.normal)
            c = times(-2 * mu, y.curls[b])
            add_block(out, x.traction, y.nodes[b], _double_layer(integrals, A2, 3 + b, n, c))
        if at_y and has_dofs(x.nodes[b]):  # the reversed pair has -e for e
            block = _double_layer(integrals, A2, b, x.normal, times(-2 * mu, x.curls[b]))
            add_block(out, x.nodes[b], y.traction, _transposed(block))


@inlined
def add_hypersingular(
    x: Triangle, y: Triangle, mu: float, integrals: MatrixView, out: Target, work_rows: MatrixView
) -> None:
    """Add W of a pair to the tiles. It is integrated by parts, so no integral is hypersingular:

    W(v, u) = -II (g_P[1] (n_x . v)(n_y . u) + g_S[1] (n_x x v) . (n_y x u))
              - mu II g_S[3] curl v curl u
              + 2 mu (B[3](D v, u) + B[3](D u, v)) + 4 mu^2 V[3](D v, D u)
    """
    for a in range(3):
        if has_dofs(x.nodes[a]):
            reversed_b = _normal_part(integrals, EP3, a, times(-2 * mu, x.normal))
            for j in range(3):
                store_vector(work_rows, 9 * a + 3 * j, reversed_b[j])
    normals = _outer(times(-1.0, x.normal), y.normal)
    tangents = _with_diagonal(_outer(y.normal, x.normal), -dot(x.normal, y.normal))
    for b in range(3):
        if not has_dofs(y.nodes[b]):
            continue
        c = y.curls[b]
        derivative_terms = _double_layer(
            integrals, A3, 3 + b, times(2 * mu, y.normal), times(4 * mu * mu, c)
        )
        curl = times(load(integrals, INTEGRAL_ROWS[CURL]), times(-mu, c))
        for a in range(3):
            if not has_dofs(x.nodes[a]):
                continue
            first = 9 * a
            reversed_b = (
                load_vector(work_rows, first),
                load_vector(work_rows, first + 3),
                load_vector(work_rows, first + 6),
            )
            p = load(integrals, INTEGRAL_ROWS[FP] + 3 * a + b)
            s = load(integrals, INTEGRAL_ROWS[FS] + 3 * a + b)
            block = _sum(_scaled(p, normals), _scaled(s, tangents))
            block = _sum(block, _outer(x.curls[a], curl))
            block = _sum(block, _against_derivative(derivative_terms, x.curls[a]))
            block = _sum(block, _transposed(_against_derivative(reversed_b, c)))
            add_block(out, x.nodes[a], y.nodes[b], block)
