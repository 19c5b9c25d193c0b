"""The kernels of u = V psi - K u in 2D and of its derivatives, and their integral on an element.

Units: density, cS and the time step are 1. Vectors are complex numbers, and x - y = r e. With
b = psi - 2i u' and w = conj(n) u, where psi is the traction, n the normal and u' the derivative of
u along the boundary, the integrand of the representation formula is

    u = a b + d e^2 conj(b) - e (E_P Re w + i E_S Im w)

where the radial functions a, d and E depend on r and time alone. The mean stress is
2 (cP^2 - 1) Re du/dz and the deviator (xx - yy)/2 + i xy is 2 du/dconj(z); both are again such
functions times powers of e.

The range of r is divided into thin shells. `shell_kernels` approximates the radial functions by
polynomials in r on each. `integrate_element` splits an element where it passes from one shell about
a point to the next, and integrates the pieces.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.bem.dim2.kernels import second_derivatives, time_integrals
from tdbem_mpi.runtime.compiled import kernel

POWERS = 4  # the polynomials in r are cubic
SHELL_WIDTH = 1.0  # of the widest shell, in steps of the S front: accuracy, against time
_LATE = 32.0  # steps behind the S front from which kernels are sampled, not differenced
_NEAR_FRONT = 5.0  # steps about a wave front within which the quadrature in r is split at it

# Gauss rules in r: for a shell without a wave front, and for each piece of a shell with one.
_SHELL_NODES, _SHELL_WEIGHTS = leggauss(POWERS)
_PIECE_NODES, _PIECE_WEIGHTS = leggauss(12)
# The Gram matrix of the powers of x on [-1, 1], for L2 projections onto them.
_GRAM = (_SHELL_NODES ** np.arange(POWERS)[:, None] * _SHELL_WEIGHTS) @ (
    _SHELL_NODES[:, None] ** np.arange(POWERS)
)
# Gauss rules along an element: 4 points for a piece that is short for its distance, then 10.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.hstack([leggauss(4), leggauss(10)])

# The indices of the radial functions: a, d, E_P and E_S of u, then those of du/dz and du/dconj(z).
A, D, EP, ES, A_DZ, EP_DZ, A_DZBAR, D_DZBAR, EP_DZBAR, ES_DZBAR = range(10)


class Term(NamedTuple):
    """A radial function, convolved in time with one of the boundary densities."""

    function: int  # one of A, D, EP, ...
    # b has the parts "traction" (psi) and "slope" (-2i u'), where a "*" takes the conjugate.
    # w has the parts "normal" (Re w) and "tangent" (Im w).
    density: str


class Channel(NamedTuple):
    """The terms of one output that share the factor e^harmonic.

    e is the unit vector from the boundary point to the field point, as a complex number.
    """

    output: str  # "displacement", "velocity", "dz" for du/dz or "dzbar" for du/dconj(z)
    harmonic: int
    terms: tuple[Term, ...]


def _force_terms(function: int, suffix: str = "") -> tuple[Term, Term]:
    """Return the two terms in which a radial function acts on b, or with suffix "*" on conj(b).

    b = psi - 2i u' combines the traction psi and the displacement's derivative along the boundary.
    """
    return Term(function, "traction" + suffix), Term(function, "slope" + suffix)


CHANNELS = (
    *(
        channel
        for output in ("displacement", "velocity")
        for channel in (
            Channel(output, 0, _force_terms(A)),
            Channel(output, 1, (Term(EP, "normal"), Term(ES, "tangent"))),
            Channel(output, 2, _force_terms(D, "*")),
        )
    ),
    Channel("dz", -1, _force_terms(A_DZ)),
    Channel("dz", 0, (Term(EP_DZ, "normal"),)),
    Channel("dzbar", 1, _force_terms(A_DZBAR)),
    Channel("dzbar", 2, (Term(EP_DZBAR, "normal"), Term(ES_DZBAR, "tangent"))),
    Channel("dzbar", 3, _force_terms(D_DZBAR, "*")),
)

# How often the response to a traction is integrated in time, and then differenced. Velocity and
# stress are means over one step centred on their time. A displacement needs one more of each.
_TIME_OPERATORS = {"displacement": (1, 1), "velocity": (1, 2), "dz": (2, 2), "dzbar": (2, 2)}


def shell_edges(nearest: float, farthest: float) -> Floats:
    """Return the radii between shells that cover the distances from `nearest` to `farthest`.

    A shell is an annulus about a field point. The radii grow geometrically up to three shell
    widths, and are evenly spaced from there.
    """
    inner_count = max(0, math.ceil(2 * math.log2(3 * SHELL_WIDTH / nearest))) + 1
    inner = 3 * 2 ** (-np.arange(inner_count, 0, -1) / 2)
    return SHELL_WIDTH * np.concatenate([inner, np.arange(3.0, max(farthest / SHELL_WIDTH, 3) + 2)])


@kernel
def _add_radial_functions(
    order: int, late: bool, time: float, r: float, cp: float, weight: float, total: Floats
) -> None:
    """Add `weight` r^2 times the radial functions, integrated `order` times in time, to `total`.

    `total` (10,) is indexed by A, D, EP and so on. `late` selects the formulas for long after the S
    front, where `order` may be 0 or negative. A function is right only at the orders where a
    channel uses it.
    """
    if late:
        p = second_derivatives(r, cp * time)
        s = second_derivatives(r, time)
        k = order + 1
    else:
        p = time_integrals(r, cp * time, time > r)
        s = time_integrals(r, time, time > r)
        k = order - 1
    p_scale = 1 / cp ** (order + 1)
    fp = p[k] * p_scale
    dp = p[3 + k] * p_scale
    ep = p[5 + k] * p_scale / r
    lp = p[0] * p_scale * cp**2  # l is f_(k-2), the Laplacian of f_k
    fs = s[k]
    ds = s[3 + k]
    es = s[5 + k] / r
    ls = s[0]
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
def _time_differences(order: int, count: int, times: Floats, radii: Floats, cp: float) -> Floats:
    """Return central differences in time (times, radii, 10) of r^2 times the radial functions.

    The functions are integrated `order` times, and then differenced `count` times. Such a
    difference is the mean of a derivative under a B-spline. Long after the front, where
    differencing would cancel, the spline's three-point Gauss rule gives that mean.
    """
    values = np.zeros((len(times), len(radii), 10))
    gauss_offset = math.sqrt(count / 4 - 0.1)
    outer_weight = count / (24 * gauss_offset**2)
    for i, time in enumerate(times):
        for j, r in enumerate(radii):
            if time - r > _LATE:
                for m in range(-1, 2):
                    weight = outer_weight if m else 1 - 2 * outer_weight
                    _add_radial_functions(
                        order - count, True, time + m * gauss_offset, r, cp, weight, values[i, j]
                    )
            elif cp * (time + count / 2) > r:
                weight = 1.0
                for m in range(count + 1):
                    _add_radial_functions(
                        order, False, time + count / 2 - m, r, cp, weight, values[i, j]
                    )
                    weight *= (m - count) / (m + 1)
    return values


def _front_rule(inner: float, outer: float, cp: float) -> tuple[Floats, Floats]:
    """Return a quadrature rule on [-1, 1] for the shell between the radii `inner` and `outer`.

    The rule is split at each radius that the P or S front reaches at a multiple of half a step.
    """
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
    """Return r^2 times each term's kernel on one shell, as polynomials: (terms, POWERS, lags).

    These are L2 projections, as coefficients of the powers of a variable that runs from -1 to 1
    across the shell. The shell lies between the radii `inner` and `outer`. There are `lags` time
    lags, starting at -1.
    """
    middle = (inner + outer) / 2
    half = (outer - inner) / 2
    rules = [
        (middle + half * x, np.linalg.solve(_GRAM, x ** np.arange(POWERS)[:, None] * weights))
        for x, weights in ((_SHELL_NODES, _SHELL_WEIGHTS), _front_rule(inner, outer, cp))
    ]
    times = np.arange(lags) - 0.5
    near = np.minimum(abs(times - middle), abs(times - middle / cp)) < _NEAR_FRONT

    @cache
    def table(order: int, count: int, of_displacement: bool) -> Floats:
        """Return the polynomials (lags, POWERS, 10) of all radial functions for a time operator.

        They are integrated `order` times in time and differenced `count` times, or once more each
        if the density comes from the displacement (`of_displacement`).
        """
        values = np.empty((lags, POWERS, 10))
        if of_displacement:
            order += 1
        for mask, (radii, projection) in zip((~near, near), rules, strict=True):
            values[mask] = projection @ _time_differences(order, count, times[mask], radii, cp)
        # A displacement is a hat in time, not a box. Its further difference comes last, so that
        # the errors of the rules telescope and a large steady displacement does not amplify them.
        return np.diff(values, axis=0, prepend=0) if of_displacement else values

    return np.array(
        [
            table(*_TIME_OPERATORS[channel.output], "traction" not in density)[..., function].T
            for channel in channels
            for function, density in channel.terms
        ]
    )


# The next two may reorder their sums, to vectorise. They are cached within `integrate_element`.
@njit(fastmath=True, error_model="numpy")
def _fill_moments(
    z: complex,
    tangent: complex,
    length: float,
    piece: tuple[float, float],
    shell: tuple[float, float],
    moments: Complexes,
) -> None:
    """Fill `moments` (5, POWERS, 2) with the integrals of e^m x^power shape / r^2, m = -1 .. 3.

    The integrals run over a `piece` of an element, given by two distances from the element's start.
    `z` is the field point relative to that start, r and e are its distance and direction from the
    integration point, x runs from -1 to 1 between the radii `shell`, and shape is either of the two
    linear shape functions.
    """
    moments[:] = 0
    half = (piece[1] - piece[0]) / 2
    middle = (piece[0] + piece[1]) / 2
    is_short = abs(half) < 0.04 * shell[0]
    rule = range(4) if is_short else range(4, 14)
    for g in rule:
        s = middle + half * _GAUSS_NODES[g]
        offset = z - s * tangent
        r = math.sqrt(offset.real**2 + offset.imag**2)
        e = offset * (1 / r)
        x = (2 * r - shell[0] - shell[1]) / (shell[1] - shell[0])
        end = s / length  # the shape function of the element's end
        factor = e.conjugate() * (abs(half) * _GAUSS_WEIGHTS[g] / (r * r))
        for m in range(5):
            power = 1.0
            for k in range(POWERS):
                moments[m, k, 0] += factor * (power * (1 - end))
                moments[m, k, 1] += factor * (power * end)
                power *= x
            factor *= e


@njit(fastmath=True, error_model="numpy")
def _add_moments(moments: Complexes, history: Floats, routes: Ints, total: Floats) -> None:
    """Add the products of a piece's `moments` with its shell's `history` to one point's `total`.

    See `integrate_element` for the layouts of `history`, `routes` and `total`.
    """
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


@kernel
def integrate_element(
    points: Complexes,
    selected: Ints,
    tangent: complex,
    length: float,
    edges: Floats,
    history: Floats,
    routes: Ints,
    totals: Floats,
) -> None:
    """Add the integral over one element to the `totals` of the `selected` points.

    It covers the part of the element that lies from `edges[0]` to `edges[-1]` away from a point.

    points:  (points,), measured from the element's start
    history: (shells, channels, POWERS, 4, columns), kernels already convolved with densities;
             the 4 are the real and imaginary part at the element's start, then at its end
    routes:  (channels, 2), the row of `totals` and the harmonic
    totals:  (points, outputs, 2, columns), real and imaginary parts
    """
    moments = np.empty((5, POWERS, 2), dtype=np.complex128)
    for p in selected:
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
                    _fill_moments(points[p], tangent, length, piece, (inner, outer), moments)
                    _add_moments(moments, history[shell], routes, totals[p])
                    low = stop
                shell += 1
