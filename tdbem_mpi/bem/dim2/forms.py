"""The single layer V, the double layer K and the hypersingular operator W in 2D.

On a pair of elements each is a linear combination of the integrals of the kernels of kernels.py.
The functions here give the coefficients of those combinations, as `out` (4, integrals): one row for
each entry of the 2 x 2 matrix between a shape function at x and one at y.

Write II for the double integral over x and y, A for the rotation by 90 degrees, u' for the
derivative along the boundary, n and t for the normal and the tangent, and mu = cs^2. The forms are
built from

    V[k](a, b) = II a . G[k] b
    B[k](a, u) = II a . (e_k^P (n_y . u) e + e_k^S / cs^(k-1) (t_y . u) A e) / (2 pi)

A 2 x 2 matrix is written as the map z -> alpha z + beta conj(z) of the complex plane. Rotating a
pair by an angle leaves alpha alone, and rotates beta by twice the angle.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim2.kernels import A1, A2, A3, B1, B2, B3, EP2, EP3, ES2, ES3, FP, FS
from tdbem_mpi.runtime.compiled import inner

Linear = tuple[float, float]  # a function on an element, by its Legendre coefficients
CONSTANT = 1.0, 0.0
ORDER = A1, B1, A2, B2, EP2, ES2, A3, B3, FP, FS, EP3, ES3  # of the integrals: V's, K's, W's


class IntegralIndex(NamedTuple):
    """Where each kernel's integrals stand in the list of all integrals of a pair of elements.

    A kernel is integrated against products of Legendre polynomials on the two elements, and only
    against those that the forms need.
    """

    first: Ints  # (12,): the index of each kernel's first integral
    counts: Ints  # (12,)
    total: int


def make_integral_index(linear_tractions: bool) -> IntegralIndex:
    """The index of the integrals, for tractions that are linear or constant on each element."""
    shapes = np.zeros(len(ORDER), dtype=np.int64)  # products P_a P_b, in the order of 2a + b
    shapes[[A1, B1]] = 4 if linear_tractions else 1
    shapes[[A2, B2]] = 3 if linear_tractions else 1
    shapes[[EP2, ES2]] = 4 if linear_tractions else 3
    shapes[[A3, B3]] = 1
    shapes[[FP, FS]] = 4
    shapes[[EP3, ES3]] = 3
    count = shapes * np.where(np.arange(len(ORDER)) < B1, 1, 2)  # real, or complex
    first = np.zeros_like(count)
    first[list(ORDER)] = np.cumsum(count[list(ORDER)]) - count[list(ORDER)]
    return IntegralIndex(first, count, int(count.sum()))


class PairGeometry(NamedTuple):
    """The normals and lengths of two elements, in the frame in which they were integrated."""

    normal_x: complex  # half the unit normal
    normal_y: complex
    slope_x: float  # 2 mu over the length
    slope_y: float
    rotation: complex  # exp(2 i angle), for the angle from that frame to the axes of the mesh


@inner
def _add_matrix(out: Floats, integral: int, alpha: complex, beta: complex) -> None:
    """Add the real 2 x 2 matrix of z -> alpha z + beta conj(z) to column `integral` of `out`."""
    out[0, integral] += alpha.real + beta.real
    out[1, integral] += beta.imag - alpha.imag
    out[2, integral] += beta.imag + alpha.imag
    out[3, integral] += alpha.real - beta.real


@inner
def _add_real(out: Floats, first: int, a: Linear, b: Linear, alpha: complex, beta: complex) -> None:
    """Add the coefficients of a real kernel's integral against a(x) b(y), times a 2 x 2 matrix.

    The matrix is that of z -> alpha z + beta conj(z). The kernel's integrals start at the column
    `first` of `out`.
    """
    for m in range(4):  # the products P_0 P_0, P_0 P_1, P_1 P_0 and P_1 P_1
        weight = a[m >> 1] * b[m & 1]
        if weight:
            _add_matrix(out, first + m, weight * alpha, weight * beta)


@inner
def _add_complex(
    out: Floats, first: int, a: Linear, b: Linear, factors: tuple[complex, complex, complex]
) -> None:
    """Add the matrix that the complex integral I of a kernel against a(x) b(y) contributes.

    It is the map z -> alpha z + beta conj(z), with alpha = f[0] I + f[1] conj(I) and beta = f[2] I
    for the `factors` f. The kernel's integrals start at the column `first` of `out`.
    """
    plain, conjugate, beta = factors
    for m in range(4):  # the products P_0 P_0, P_0 P_1, P_1 P_0 and P_1 P_1
        weight = a[m >> 1] * b[m & 1]
        if weight:
            _add_matrix(out, first + 2 * m, weight * (plain + conjugate), weight * beta)
            _add_matrix(
                out, first + 2 * m + 1, 1j * weight * (plain - conjugate), 1j * weight * beta
            )


@inner
def hat(node: int) -> Linear:
    """The Legendre coefficients of the linear shape function of the first or the second node."""
    return 0.5, node - 0.5


@inner
def single_layer(pair: PairGeometry, a: Linear, b: Linear, first: Ints, out: Floats) -> None:
    """Add to `out` the coefficients that turn the kernels' integrals into the single layer V.

    `a` and `b` are the traction's shape functions at x and at y. `first` gives the column of each
    kernel's first integral in `out` (4, integrals).
    """
    _add_real(out, first[A1], a, b, 1 + 0j, 0j)
    _add_complex(out, first[B1], a, b, (0j, 0j, pair.rotation))


@inner
def double_layer(pair: PairGeometry, a: Linear, node: int, first: Ints, out: Floats) -> None:
    """Add the coefficients of -K, where K(a, u) = B[2](a, u) + 2 mu V[2](a, A u').

    a is a traction's shape function at x, and u that of the `node` of the element at y. B, V and A
    are defined at the top of this file; `first` and `out` are as in `single_layer`.
    """
    n = pair.normal_y
    derivative = 1j * (2 * node - 1) * pair.slope_y
    _add_complex(out, first[EP2], a, hat(node), (-n.conjugate(), 0j, -n * pair.rotation))
    _add_complex(out, first[ES2], a, hat(node), (-n.conjugate(), 0j, n * pair.rotation))
    _add_real(out, first[A2], a, CONSTANT, -derivative, 0j)
    _add_complex(out, first[B2], a, CONSTANT, (0j, 0j, derivative * pair.rotation))


@inner
def adjoint_double_layer(
    pair: PairGeometry, node: int, b: Linear, first: Ints, out: Floats
) -> None:
    """Add the coefficients of -K^T, which is -K(b, v) with the two elements exchanged.

    v is the shape function of the `node` of the element at x, and b a traction's at y.
    """
    n = pair.normal_x
    derivative = 1j * (2 * node - 1) * pair.slope_x
    _add_complex(out, first[EP2], hat(node), b, (0j, n, n * pair.rotation))
    _add_complex(out, first[ES2], hat(node), b, (0j, n, -n * pair.rotation))
    _add_real(out, first[A2], CONSTANT, b, derivative, 0j)
    _add_complex(out, first[B2], CONSTANT, b, (0j, 0j, derivative * pair.rotation))


@inner
def hypersingular(pair: PairGeometry, node_x: int, node_y: int, first: Ints, out: Floats) -> None:
    """Add the coefficients of W, for the shape functions v and u of two nodes.

    The form is integrated by parts, so that no integral in it is hypersingular:

    W(v, u) = -II (f_1^P (n_x . v)(n_y . u) + f_1^S (t_x . v)(t_y . u)) / (2 pi)
              + 2 mu (B[3](A v', u) + B[3](A u', v)) + 4 mu^2 V[3](A v', A u')
    """
    v = hat(node_x)
    u = hat(node_y)
    nx = pair.normal_x
    ny = pair.normal_y
    rotation = pair.rotation
    dv = (2 * node_x - 1) * pair.slope_x
    du = (2 * node_y - 1) * pair.slope_y
    _add_real(out, first[FP], v, u, 2 * nx * ny.conjugate(), 2 * nx * ny * rotation)
    _add_real(out, first[FS], v, u, 2 * nx * ny.conjugate(), -2 * nx * ny * rotation)
    for wave, sign in ((EP3, 1j), (ES3, -1j)):
        factors = -1j * dv * ny.conjugate(), 0j, -sign * dv * ny * rotation
        _add_complex(out, first[wave], CONSTANT, u, factors)
        _add_complex(out, first[wave], v, CONSTANT, (0j, -1j * du * nx, sign * du * nx * rotation))
    _add_real(out, first[A3], CONSTANT, CONSTANT, dv * du + 0j, 0j)
    _add_complex(out, first[B3], CONSTANT, CONSTANT, (0j, 0j, -dv * du * rotation))
