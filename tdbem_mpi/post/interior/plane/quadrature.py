"""The integral along one element, split where it passes from shell to shell about a point."""

import math

import numpy as np
from numba import njit
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.post.interior.plane.radial import POWERS
from tdbem_mpi.runtime.compiled import cached

# Four points for a piece that is short for its distance, then ten for the others.
_NODES, _WEIGHTS = np.hstack([leggauss(4), leggauss(10)])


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
    half, middle = (piece[1] - piece[0]) / 2, (piece[0] + piece[1]) / 2
    for g in range(4) if abs(half) < 0.04 * shell[0] else range(4, 14):
        s = middle + half * _NODES[g]
        offset = z - s * tangent
        r = math.sqrt(offset.real**2 + offset.imag**2)
        e = offset * (1 / r)
        x = (2 * r - shell[0] - shell[1]) / (shell[1] - shell[0])
        end = s / length
        turn = e.conjugate() * (abs(half) * _WEIGHTS[g] / (r * r))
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
        real, imag = total[routes[channel, 0], 0], total[routes[channel, 0], 1]
        for k in range(POWERS):
            start, end = moments[routes[channel, 1] + 1, k]
            h = history[channel, k]
            for f in range(len(real)):
                a, b, c, d = h[0, f], h[1, f], h[2, f], h[3, f]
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
        foot, height = float(local.real), abs(float(local.imag))
        for sign in (-1.0, 1.0):  # r grows on either side of the foot of the perpendicular
            first, last = -sign * foot, sign * (length - foot)
            low, high = max(min(first, last), 0.0), max(first, last)
            low = max(low, math.sqrt(max((edges[0] - height) * (edges[0] + height), 0.0)))
            shell = max(int(np.searchsorted(edges, math.hypot(low, height))) - 1, 0)
            while low < high and shell < len(history):
                inner, outer = edges[shell], edges[shell + 1]
                stop = min(high, math.sqrt(max((outer - height) * (outer + height), 0.0)))
                if stop > low:
                    piece = (foot + sign * low, foot + sign * stop)
                    _moments(points[p], tangent, length, piece, (inner, outer), moments)
                    _apply(moments, history[shell], routes, totals[p])
                    low = stop
                shell += 1
