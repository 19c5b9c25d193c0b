"""V, K and W on a pair of elements, as linear combinations of the kernels' integrals.

With A the quarter turn, u' the derivative along the boundary and mu = cs^2,

    V[k](a, b) = II a . G[k] b
    B[k](a, u) = II a . (e_k^P (n_y . u) e + e_k^S / cs^(k-1) (t_y . u) A e) / (2 pi)

A 2 x 2 matrix is written as the map z -> alpha z + beta conj(z) of the complex plane. Turning a
pair by an angle leaves alpha alone, and turns beta by twice the angle.
"""

from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim2.kernels import A1, A2, A3, B1, B2, B3, EP2, EP3, ES2, ES3, FP, FS
from tdbem_mpi.runtime.compiled import inner

Linear = tuple[float, float]  # a function on an element, by its Legendre coefficients
CONSTANT = 1.0, 0.0
ORDER = A1, B1, A2, B2, EP2, ES2, A3, B3, FP, FS, EP3, ES3  # of the integrals: V's, K's, W's


class Layout(NamedTuple):
    """Which integrals the forms read. Each kernel needs only its first few moments."""

    first: Ints  # (12,): the place of each kernel's first integral
    counts: Ints  # (12,)
    total: int


def make_layout(linear_tractions: bool) -> Layout:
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
    return Layout(first, count, int(count.sum()))


class Pair(NamedTuple):
    """Two elements, in the frame in which the integrals were taken."""

    normal_x: complex  # half the unit normal
    normal_y: complex
    slope_x: float  # 2 mu over the length
    slope_y: float
    turn: complex  # from that frame to the mesh's, squared


@inner
def _put(out: Floats, integral: int, alpha: complex, beta: complex) -> None:
    out[0, integral] += alpha.real + beta.real
    out[1, integral] += beta.imag - alpha.imag
    out[2, integral] += beta.imag + alpha.imag
    out[3, integral] += alpha.real - beta.real


@inner
def _real(out: Floats, first: int, a: Linear, b: Linear, alpha: complex, beta: complex) -> None:
    """Add (alpha, beta) times the integral of a real kernel against a(x) b(y)."""
    for m in range(4):
        weight = a[m >> 1] * b[m & 1]
        if weight:
            _put(out, first + m, weight * alpha, weight * beta)


@inner
def _complex(
    out: Floats, first: int, a: Linear, b: Linear, factors: tuple[complex, complex, complex]
) -> None:
    """The same for a complex integral I: alpha = f[0] I + f[1] conj(I), and beta = f[2] I."""
    plain, conjugate, beta = factors
    for m in range(4):
        weight = a[m >> 1] * b[m & 1]
        if weight:
            _put(out, first + 2 * m, weight * (plain + conjugate), weight * beta)
            _put(out, first + 2 * m + 1, 1j * weight * (plain - conjugate), 1j * weight * beta)


@inner
def hat(node: int) -> Linear:
    return 0.5, node - 0.5


@inner
def single_layer(pair: Pair, a: Linear, b: Linear, first: Ints, out: Floats) -> None:
    """Add V = V[1](a, b) to `out` (the 4 entries, integrals). `first` is the Layout's."""
    _real(out, first[A1], a, b, 1 + 0j, 0j)
    _complex(out, first[B1], a, b, (0j, 0j, pair.turn))


@inner
def double_layer(pair: Pair, a: Linear, node: int, first: Ints, out: Floats) -> None:
    """Subtract K(a, u) = B[2](a, u) + 2 mu V[2](a, A u'), for the hat function u of y's `node`."""
    n = pair.normal_y
    pull = 1j * (2 * node - 1) * pair.slope_y
    _complex(out, first[EP2], a, hat(node), (-n.conjugate(), 0j, -n * pair.turn))
    _complex(out, first[ES2], a, hat(node), (-n.conjugate(), 0j, n * pair.turn))
    _real(out, first[A2], a, CONSTANT, -pull, 0j)
    _complex(out, first[B2], a, CONSTANT, (0j, 0j, pull * pair.turn))


@inner
def adjoint_double_layer(pair: Pair, node: int, b: Linear, first: Ints, out: Floats) -> None:
    """Subtract K^T: K(b, v) of the reversed pair, for the hat function v of x's `node`."""
    n = pair.normal_x
    pull = 1j * (2 * node - 1) * pair.slope_x
    _complex(out, first[EP2], hat(node), b, (0j, n, n * pair.turn))
    _complex(out, first[ES2], hat(node), b, (0j, n, -n * pair.turn))
    _real(out, first[A2], CONSTANT, b, pull, 0j)
    _complex(out, first[B2], CONSTANT, b, (0j, 0j, pull * pair.turn))


@inner
def hypersingular(pair: Pair, node_x: int, node_y: int, first: Ints, out: Floats) -> None:
    """Add W for the hat functions v and u of two nodes. No integral in it is hypersingular:

    W(v, u) = -II (f_1^P (n_x . v)(n_y . u) + f_1^S (t_x . v)(t_y . u)) / (2 pi)
              + 2 mu (B[3](A v', u) + B[3](A u', v)) + 4 mu^2 V[3](A v', A u')
    """
    v = hat(node_x)
    u = hat(node_y)
    nx = pair.normal_x
    ny = pair.normal_y
    turn = pair.turn
    dv = (2 * node_x - 1) * pair.slope_x
    du = (2 * node_y - 1) * pair.slope_y
    _real(out, first[FP], v, u, 2 * nx * ny.conjugate(), 2 * nx * ny * turn)
    _real(out, first[FS], v, u, 2 * nx * ny.conjugate(), -2 * nx * ny * turn)
    for wave, sign in ((EP3, 1j), (ES3, -1j)):
        factors = -1j * dv * ny.conjugate(), 0j, -sign * dv * ny * turn
        _complex(out, first[wave], CONSTANT, u, factors)
        _complex(out, first[wave], v, CONSTANT, (0j, -1j * du * nx, sign * du * nx * turn))
    _real(out, first[A3], CONSTANT, CONSTANT, dv * du + 0j, 0j)
    _complex(out, first[B3], CONSTANT, CONSTANT, (0j, 0j, -dv * du * turn))
