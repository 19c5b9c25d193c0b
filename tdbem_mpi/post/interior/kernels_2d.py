"""The kernels of u = V psi - K u and of its derivatives, as polynomials in r on thin shells.

Units: density, cS and the time step are 1. Vectors are complex numbers, and x - y = r e. With
b = psi - 2i u' and w = conj(n) u, the integrand of the representation formula is

    u = a b + d e^2 conj(b) - e (E_P Re w + i E_S Im w)

where a, d and E depend on r and time alone. The mean stress is 2 (cP^2 - 1) Re du/dz and the
deviator (xx - yy)/2 + i xy is 2 du/dconj(z); both are again such functions times powers of e.

The integral along one element, split where it passes from shell to shell about a point.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.polynomial import legendre
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.bem.dim2.kernels import curvature, integrated
from tdbem_mpi.runtime.compiled import cached, kernel

POWERS = 4  # the polynomials are cubic
SHELL = 1.0  # the widest shell, in steps of the S front
_LATE = 32.0  # steps behind the S front from which kernels are sampled, not differenced
_NEAR = 5.0  # steps about a front within which the quadrature in r follows it

# The radial functions: those of u, of du/dz, and of du/dconj(z).
A, D, EP, ES, A_DZ, EP_DZ, A_DZBAR, D_DZBAR, EP_DZBAR, ES_DZBAR = range(10)


class Term(NamedTuple):
    """A radial function, convolved in time with one of the boundary densities."""

    function: int
    density: str


class Channel(NamedTuple):
    """Adds e^harmonic times the sum of its terms to an output."""

    output: str
    harmonic: int
    terms: tuple[Term, ...]


def _forces(function: int, suffix: str = "") -> tuple[Term, Term]:
    return Term(function, "traction" + suffix), Term(function, "slope" + suffix)


CHANNELS = (
    *(
        channel
        for output in ("displacement", "velocity")
        for channel in (
            Channel(output, 0, _forces(A)),
            Channel(output, 1, (Term(EP, "normal"), Term(ES, "tangent"))),
            Channel(output, 2, _forces(D, "*")),
        )
    ),
    Channel("dz", -1, _forces(A_DZ)),
    Channel("dz", 0, (Term(EP_DZ, "normal"),)),
    Channel("dzbar", 1, _forces(A_DZBAR)),
    Channel("dzbar", 2, (Term(EP_DZBAR, "normal"), Term(ES_DZBAR, "tangent"))),
    Channel("dzbar", 3, _forces(D_DZBAR, "*")),
)

# How often the response to a traction is integrated in time, and then differenced. Velocity and
# stress are means over one step centred on their time. A displacement needs one more of each.
_TIME_OPERATORS = {"displacement": (1, 1), "velocity": (1, 2), "dz": (2, 2), "dzbar": (2, 2)}


def shell_edges(nearest: float, farthest: float) -> Floats:
    """Radii that cover the distances: geometric up to three shell widths, then evenly spaced."""
    below = max(0, math.ceil(2 * math.log2(3 * SHELL / nearest))) + 1
    inner = 3 * 2 ** (-np.arange(below, 0, -1) / 2)
    return SHELL * np.concatenate([inner, np.arange(3.0, max(farthest / SHELL, 3) + 2)])


@kernel
def _add(
    order: int, late: bool, time: float, r: float, cp: float, weight: float, total: Floats
) -> None:
    """Add r^2 times the radial functions, integrated `order` times in time, to `total` (10,).

    A function is right only at the orders where a channel uses it.
    """
    if late:
        p = curvature(r, cp * time)
        s = curvature(r, time)
        k = order + 1
    else:
        p = integrated(r, cp * time, time > r)
        s = integrated(r, time, time > r)
        k = order - 1
    slow = 1 / cp ** (order + 1)
    fp = p[k] * slow
    dp = p[3 + k] * slow
    ep = p[5 + k] * slow / r
    lp = p[0] * slow * cp**2
    fs, ds, es, ls = s[k], s[3 + k], s[5 + k] / r, s[0]  # l is f_(k-2), the Laplacian of f_k
    weight *= r * r / (4 * math.pi)
    total[A] += weight * (fp + fs)
    total[D] += weight * (dp - ds)
    total[EP] -= weight * 2 * cp**2 * ep
    total[ES] -= weight * 2 * es
    total[A_DZ] -= weight * ep
    total[EP_DZ] += weight * lp
    total[A_DZBAR] -= weight * (ep + es) / 2
    total[D_DZBAR] -= weight * ((ep - es) / 2 + 2 * (dp - ds) / r)
    total[EP_DZBAR] += weight * (lp + 2 * cp**2 * ep / r)
    total[ES_DZBAR] += weight * (ls + 2 * es / r)


@kernel
def _differences(order: int, count: int, times: Floats, radii: Floats, cp: float) -> Floats:
    """Central differences of order `count` about `times`: (times, radii, 10).

    Such a difference is the mean of a derivative under a B-spline. Late, where differencing
    would cancel, the spline's three-point Gauss rule gives that mean.
    """
    values = np.zeros((len(times), len(radii), 10))
    spread = math.sqrt(count / 4 - 0.1)
    side = count / (24 * spread**2)
    for i, time in enumerate(times):
        for j, r in enumerate(radii):
            if time - r > _LATE:
                for m in range(-1, 2):
                    weight = side if m else 1 - 2 * side
                    _add(order - count, True, time + m * spread, r, cp, weight, values[i, j])
            elif cp * (time + count / 2) > r:
                weight = 1.0
                for m in range(count + 1):
                    _add(order, False, time + count / 2 - m, r, cp, weight, values[i, j])
                    weight *= (m - count) / (m + 1)
    return values


_NODES, _WEIGHTS = legendre.leggauss(POWERS)
_PIECE_NODES, _PIECE_WEIGHTS = legendre.leggauss(12)
_GRAM = (_NODES ** np.arange(POWERS)[:, None] * _WEIGHTS) @ _NODES[:, None] ** np.arange(POWERS)


def _front_rule(inner: float, outer: float, cp: float) -> tuple[Floats, Floats]:
    """Points and weights on [-1, 1] for a shell, split where a front stands at a half step."""
    fronts = [c / 2 * np.arange(math.ceil(2 * inner / c), 2 * outer / c) for c in (1.0, cp)]
    cuts = np.unique(np.concatenate([[inner, outer], *fronts]))
    cuts = 2 * (cuts - inner) / (outer - inner) - 1
    s = (_PIECE_NODES + 1) / 2
    width = np.diff(cuts)[:, None]
    points = cuts[:-1, None] + width * s**2 * (3 - 2 * s)  # removes the square roots at the cuts
    return points.ravel(), (width * 3 * s * (1 - s) * _PIECE_WEIGHTS).ravel()


def shell_kernels(
    inner: float, outer: float, cp: float, lags: int, channels: list[Channel]
) -> Floats:
    """L2 projections of r^2 times each term's kernel: (terms, POWERS, lags), from lag -1 on.

    They are coefficients of the powers of a variable that runs from -1 to 1 across the shell.
    """
    middle = (inner + outer) / 2
    half = (outer - inner) / 2
    rules = [
        (middle + half * x, np.linalg.solve(_GRAM, x ** np.arange(POWERS)[:, None] * weights))
        for x, weights in ((_NODES, _WEIGHTS), _front_rule(inner, outer, cp))
    ]
    times = np.arange(lags) - 0.5
    near = np.minimum(abs(times - middle), abs(times - middle / cp)) < _NEAR

    @cache
    def table(order: int, count: int, nodal: bool) -> Floats:
        values = np.empty((lags, POWERS, 10))
        for chosen, (radii, projection) in zip((~near, near), rules, strict=True):
            values[chosen] = projection @ _differences(
                order + nodal, count, times[chosen], radii, cp
            )
        # A displacement is a hat in time, not a box. Its further difference comes last, so that
        # the errors of the rules telescope and a large steady displacement does not amplify them.
        return np.diff(values, axis=0, prepend=0) if nodal else values

    return np.array(
        [
            table(*_TIME_OPERATORS[channel.output], "traction" not in density)[..., function].T
            for channel in channels
            for function, density in channel.terms
        ]
    )


# Four points for a piece that is short for its distance, then ten for the others.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.hstack([leggauss(4), leggauss(10)])


@cached
@njit(fastmath=True, error_model="numpy")
def _moments(
    z: complex,
    tangent: complex,
    length: float,
    piece: tuple[float, float],
    shell: tuple[float, float],
    moments: Complexes,
) -> None:
    """Fill `moments` (5, POWERS, 2) with the integrals of e^m x^power shape / r^2, m = -1 .. 3.

    `piece` holds two distances from the element's start, and x runs from -1 to 1 over `shell`.
    """
    moments[:] = 0
    half = (piece[1] - piece[0]) / 2
    middle = (piece[0] + piece[1]) / 2
    for g in range(4) if abs(half) < 0.04 * shell[0] else range(4, 14):
        s = middle + half * _GAUSS_NODES[g]
        offset = z - s * tangent
        r = math.sqrt(offset.real**2 + offset.imag**2)
        e = offset * (1 / r)
        x = (2 * r - shell[0] - shell[1]) / (shell[1] - shell[0])
        end = s / length
        turn = e.conjugate() * (abs(half) * _GAUSS_WEIGHTS[g] / (r * r))
        for m in range(5):
            power = 1.0
            for k in range(POWERS):
                moments[m, k, 0] += turn * (power * (1 - end))
                moments[m, k, 1] += turn * (power * end)
                power *= x
            turn *= e


@cached
@njit(fastmath=True, error_model="numpy")
def _apply(moments: Complexes, history: Floats, routes: Ints, total: Floats) -> None:
    for channel in range(len(routes)):
        real = total[routes[channel, 0], 0]
        imag = total[routes[channel, 0], 1]
        for k in range(POWERS):
            start, end = moments[routes[channel, 1] + 1, k]
            h = history[channel, k]
            for f in range(len(real)):
                a = h[0, f]
                b = h[1, f]
                c = h[2, f]
                d = h[3, f]
                real[f] += start.real * a - start.imag * b + end.real * c - end.imag * d
                imag[f] += start.real * b + start.imag * a + end.real * d + end.imag * c


@cached
@njit(error_model="numpy")
def integrate_element(
    points: Complexes,
    chosen: Ints,
    tangent: complex,
    length: float,
    edges: Floats,
    history: Floats,
    routes: Ints,
    totals: Floats,
) -> None:
    """Add what lies between the radii `edges[0]` and `edges[-1]` to the `chosen` points' totals.

    points:  (points,), measured from the element's start
    history: (shells, channels, POWERS, 4, columns), kernels already convolved with densities;
             the 4 are the real and imaginary part at the element's start, then at its end
    routes:  (channels, 2), the row of `totals` and the harmonic
    totals:  (points, outputs, 2, columns), real and imaginary parts
    """
    moments = np.empty((5, POWERS, 2), dtype=np.complex128)
    for p in chosen:
        local = points[p] * tangent.conjugate()
        foot = float(local.real)
        height = abs(float(local.imag))
        for sign in (-1.0, 1.0):  # r grows on either side of the foot of the perpendicular
            first = -sign * foot
            last = sign * (length - foot)
            low = max(min(first, last), 0.0)
            high = max(first, last)
            low = max(low, math.sqrt(max((edges[0] - height) * (edges[0] + height), 0.0)))
            shell = max(int(np.searchsorted(edges, math.hypot(low, height))) - 1, 0)
            while low < high and shell < len(history):
                inner = edges[shell]
                outer = edges[shell + 1]
                stop = min(high, math.sqrt(max((outer - height) * (outer + height), 0.0)))
                if stop > low:
                    piece = (foot + sign * low, foot + sign * stop)
                    _moments(points[p], tangent, length, piece, (inner, outer), moments)
                    _apply(moments, history[shell], routes, totals[p])
                    low = stop
                shell += 1
