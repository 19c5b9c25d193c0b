"""The kernels of u = V psi - K u and of its strain at one point of a triangle, for every lag.

Units: density, cS and the time step are 1. With x - y = r e and b = psi - 2 D u, the integrand is

    4 pi u = alpha b + beta e (e . b) - gamma_P (n . u) e - gamma_S (n x u) x e
    alpha = (S - J) / r,    beta = (3 J + a^2 P - S) / r,    gamma_P = P / r^2 + a P' / r

where a = 1 / cP, and gamma_S is like gamma_P. For a density f, P = f(t - a r) and S = f(t - r), and
r^2 J is the integral of s f(t - s) from a r to r.

In time a traction is a sum of boxes, and a displacement of hats. A mean over a step raises the
order of these B-splines by one. So each of P, S and J is a few values of a B-spline.
"""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.runtime.compiled import inner

PAD = 4  # the place of lag 0 in arrays over the lags
GROUPS = 5  # of three densities: the traction, -2 D u, and the displacement at each corner
_P, _S, _J = range(3)
_ROWS, _COLUMNS = (0, 1, 2, 0, 0, 1), (0, 1, 2, 1, 2, 2)  # of the strain's components
_GAUSS = 0.5 - 12**-0.5, 0.5 + 12**-0.5


class Output(NamedTuple):
    """A traction acts through the B-spline on [lag + delay, lag + delay + order]."""

    order: int  # 1 for a vector, 2 for the strain
    delay: float
    components: int


OUTPUTS = {
    "displacement": Output(1, 0.0, 3),
    "velocity": Output(1, 0.5, 3),  # half a step later, for the densities' increments
    "stress": Output(2, -0.5, 6),  # the mean strain over a step
}


class Work(NamedTuple):
    """Scratch arrays for one point and one triangle."""

    splines: Floats  # (P S J, orders 1 to 3, lags)
    shapes: Floats  # (6, 3 components): what the radial functions multiply
    block: Floats  # (lags, GROUPS, 3 components): the sum so far


@inner
def _deposit(splines: Floats, wave: int, x: float, weight: float, blur: float) -> None:
    """Add the B-splines of orders 1 to 3 that start at each lag, at `x`.

    A box is averaged over a width `blur`, up to 1: a Gauss rule cannot integrate its jumps.
    """
    cell = math.floor(x)
    f = x - cell
    i = cell + PAD
    early = max(0.5 - f / blur, 0.0)
    late = max(0.5 - (1 - f) / blur, 0.0)
    splines[wave, 0, i - 1] += weight * early
    splines[wave, 0, i] += weight * (1 - early - late)
    splines[wave, 0, i + 1] += weight * late
    splines[wave, 1, i - 1] += weight * (1 - f)
    splines[wave, 1, i] += weight * f
    splines[wave, 2, i - 2] += weight * (1 - f) ** 2 / 2
    splines[wave, 2, i - 1] += weight * (0.5 + f - f * f)
    splines[wave, 2, i] += weight * f * f / 2


@inner
def _fill_splines(
    splines: Floats, output: Output, r: float, a: float, blur: float
) -> tuple[int, int]:
    """Returns the range of the places that the point acts at."""
    first = math.floor(a * (r - blur / 2) - output.delay) + 1 - output.order + PAD
    stop = math.floor(r + blur / 2 - output.delay) + 2 + PAD
    for wave in range(3):
        for order in range(3):
            for i in range(first - 2, stop + 1):
                splines[wave, order, i] = 0.0
    _deposit(splines, _P, a * r - output.delay, 1.0, a * blur)
    _deposit(splines, _S, r - output.delay, 1.0, blur)
    for cell in range(math.floor(a * r - output.delay), math.floor(r - output.delay) + 1):
        low = max(a * r, cell + output.delay)
        high = min(r, cell + 1 + output.delay)
        for place in _GAUSS:  # exact
            s = low + place * (high - low)
            _deposit(splines, _J, s - output.delay, s * (high - low) / (2 * r * r), 1e-30)
    return first, stop


@inner
def _fill_shapes(shapes: Floats, output: Output, e: Floats, n: Floats) -> None:
    """Rows 0 to 2 act on b, and rows 3 to 5 on u. A column is 3 component + axis of the density."""
    cosine = e[0] * n[0] + e[1] * n[1] + e[2] * n[2]
    for component in range(output.components):
        i = _ROWS[component]
        k = _COLUMNS[component]
        for j in range(3):
            m = 3 * component + j
            if output.order == 1:
                shapes[0, m] = i == j
                shapes[1, m] = e[i] * e[j]
                shapes[3, m] = e[i] * n[j]
                shapes[5, m] = cosine * (i == j) - n[i] * e[j]
            else:
                shapes[0, m] = (e[i] * (k == j) + e[k] * (i == j)) / 2
                shapes[1, m] = (i == k) * e[j]
                shapes[2, m] = e[i] * e[k] * e[j]
                shapes[3, m] = (i == k) * n[j]
                shapes[4, m] = e[i] * e[k] * n[j]
                shapes[5, m] = cosine * shapes[0, m] - e[j] * (n[i] * e[k] + n[k] * e[i]) / 2


@inner
def _of_force(
    splines: Floats, output: Output, hat: int, i: int, inverse: float, a: float
) -> tuple[float, float, float]:
    """The factors of the shapes 0 to 2, for a box or a `hat`. `inverse` is 1 / r."""
    row = output.order - 1 + hat
    at = i - hat
    p = splines[_P, row, at]
    s = splines[_S, row, at]
    j = splines[_J, row, at]
    beta = (3 * j + a * a * p - s) * inverse
    if output.order == 1:
        return (s - j) * inverse, beta, 0.0
    p_rate = splines[_P, row - 1, at + 1] - splines[_P, row - 1, at]
    s_rate = splines[_S, row - 1, at + 1] - splines[_S, row - 1, at]
    # alpha' + beta / r, beta / r and beta' - 2 beta / r
    mixed = 2 * beta - s * inverse - s_rate
    radial = s_rate - a**3 * p_rate - 6 * beta + 3 * j * inverse
    return mixed * inverse, beta * inverse, radial * inverse


@inner
def _gamma(
    splines: Floats, output: Output, wave: int, i: int, inverse: float, a: float
) -> tuple[float, float]:
    """For a hat: gamma and, for the strain, gamma / r - gamma'. `a` is this wave's slowness."""
    row = output.order
    rate = splines[wave, row - 1, i] - splines[wave, row - 1, i - 1]
    gamma = (splines[wave, row, i - 1] * inverse + a * rate) * inverse
    if output.order == 1:
        return gamma, 0.0
    second = splines[wave, 0, i + 1] - 2 * splines[wave, 0, i] + splines[wave, 0, i - 1]
    return gamma, (3 * gamma + a * a * second) * inverse


@inner
def add_source(
    work: Work,
    output: Output,
    a: float,
    r: float,
    e: Floats,
    n: Floats,
    shares: Floats,
    weight: float,
    blur: float,
) -> tuple[int, int]:
    """Add one Gauss point to `work.block`, and return the range of its places there.

    `shares` (3,) are the corners' shape functions, and `blur` the range of r that it stands for.
    """
    splines, shapes, block = work
    first, stop = _fill_splines(splines, output, r, a, min(blur, r, 1.0))
    _fill_shapes(shapes, output, e, n)
    inverse = 1 / r
    scale = weight / (4 * np.pi)
    for i in range(first, stop):
        for hat in range(2):
            f0, f1, f2 = _of_force(splines, output, hat, i, inverse, a)
            f0 = scale * f0
            f1 = scale * f1
            f2 = scale * f2
            row = block[i, hat]
            for m in range(len(row)):
                row[m] += f0 * shapes[0, m] + f1 * shapes[1, m] + f2 * shapes[2, m]
        gamma_p, slope_p = _gamma(splines, output, _P, i, inverse, a)
        gamma_s, slope_s = _gamma(splines, output, _S, i, inverse, 1.0)
        if gamma_p == slope_p == gamma_s == slope_s == 0:  # between the fronts
            continue
        if output.order == 1:
            f0 = -gamma_p
            f1 = 0.0
            f2 = -gamma_s
        else:
            f0 = -gamma_p * inverse
            f1 = slope_p
            f2 = slope_s
        for corner in range(3):
            share = scale * shares[corner]
            row = block[i, 2 + corner]
            for m in range(len(row)):
                row[m] += share * (f0 * shapes[3, m] + f1 * shapes[4, m] + f2 * shapes[5, m])
    return first, stop
