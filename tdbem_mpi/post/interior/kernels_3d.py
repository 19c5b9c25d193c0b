"""The kernels of u = V psi - K u in 3D and of its strain, and their integral on a triangle.

Units: density, cS and the time step are 1. With x - y = r e and b = psi - 2 D u, the integrand is

    4 pi u = alpha b + beta e (e . b) - gamma_P (n . u) e - gamma_S (n x u) x e
    alpha = (S - J) / r,    beta = (3 J + a^2 P - S) / r,    gamma_P = P / r^2 + a P' / r

where a = 1 / cP, and gamma_S is like gamma_P. For a density f, P = f(t - a r) and S = f(t - r), and
r^2 J is the integral of s f(t - s) from a r to r. psi is the traction, n the normal, and D u the
Guenter derivative grad (n . u) - n div u within the surface.

In time a traction is a sum of boxes, and a displacement of hats. A mean over a step raises the
order of these B-splines by one. So each of P, S and J is a few values of a B-spline.

`integrate_triangle` bisects a triangle into patches toward each field point, applies a Gauss rule
to each patch for all lags at once, and then sums over the lags.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim3.rules import make_rules
from tdbem_mpi.runtime.compiled import inner, kernel

PAD = 4  # the index of lag 0 in arrays over the lags
GROUPS = 5  # of three densities each: the traction, -2 D u, and the displacement at each corner
DENSITIES = 3 * GROUPS
_P, _S, _J = range(3)  # the indices of P, S and J in `splines`
# The tensor entry of each of the strain's components xx, yy, zz, xy, xz, yz.
_ROWS = 0, 1, 2, 0, 0, 1
_COLUMNS = 0, 1, 2, 1, 2, 2
_GAUSS = 0.5 - 12**-0.5, 0.5 + 12**-0.5  # the two-point rule on [0, 1]

_RULE_SIZES, _RULES = (table[2] for table in make_rules())  # on triangles, with 3, 6 and 12 points
# For each of those rules, the limits of a patch's longest edge: over its distance from the field
# point, and in steps of the S front. A triangle holds no wave too short for the last rule.
_MAX_SIZE_OVER_DISTANCE = (0.27, 0.57, 0.97)
_MAX_SIZE = (3.3, 4.9, math.inf)
_POINT_SPACING = (0.4, 0.27, 0.18)  # for each rule, as a fraction of the longest edge
_MAX_BISECTIONS = 160  # of a triangle toward a field point; it sizes the stack of patches


class Output(NamedTuple):
    """How one field depends on the densities in time.

    A traction acts on it through the B-spline on [lag + delay, lag + delay + order].
    """

    order: int  # 1 for a vector, 2 for the strain
    delay: float
    components: int


OUTPUTS = {
    "displacement": Output(1, 0.0, 3),
    "velocity": Output(1, 0.5, 3),  # half a step later, for the densities' increments
    "stress": Output(2, -0.5, 6),  # the mean strain over a step
}


class _WorkArrays(NamedTuple):
    """The work arrays for the integral over one triangle, for one field point."""

    splines: Floats  # (P S J, orders 1 to 3, lags)
    directions: Floats  # (6, 3 components): the tensors in e and n that the radial factors multiply
    block: Floats  # (lags, GROUPS, 3 components): the sum so far


@inner
def _add_splines(splines: Floats, wave: int, x: float, weight: float, smoothing: float) -> None:
    """Add `weight` times the B-splines of orders 1 to 3 that start at each lag, evaluated at `x`.

    `wave` is _P, _S or _J. The box (order 1) is averaged over the width `smoothing`, at most 1,
    since a Gauss rule cannot integrate its jumps.
    """
    cell = math.floor(x)
    f = x - cell
    i = cell + PAD
    early = max(0.5 - f / smoothing, 0.0)
    late = max(0.5 - (1 - f) / smoothing, 0.0)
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
    splines: Floats, output: Output, r: float, a: float, smoothing: float
) -> tuple[int, int]:
    """Fill `splines` with P, S and J at the distance `r`. Return their range of lag indices.

    P and S weight the density at the arrival of the P and the S wave, and J between the two. `a` is
    1 / cP, and `smoothing` is the range of r that the Gauss point stands for.
    """
    first = math.floor(a * (r - smoothing / 2) - output.delay) + 1 - output.order + PAD
    stop = math.floor(r + smoothing / 2 - output.delay) + 2 + PAD
    for wave in range(3):
        for order in range(3):
            for i in range(first - 2, stop + 1):
                splines[wave, order, i] = 0.0
    _add_splines(splines, _P, a * r - output.delay, 1.0, a * smoothing)
    _add_splines(splines, _S, r - output.delay, 1.0, smoothing)
    for cell in range(math.floor(a * r - output.delay), math.floor(r - output.delay) + 1):
        low = max(a * r, cell + output.delay)
        high = min(r, cell + 1 + output.delay)
        for abscissa in _GAUSS:  # exact
            s = low + abscissa * (high - low)
            _add_splines(splines, _J, s - output.delay, s * (high - low) / (2 * r * r), 1e-30)
    return first, stop


@inner
def _fill_directions(directions: Floats, output: Output, e: Floats, n: Floats) -> None:
    """Fill `directions` with the kernels' tensors in the direction `e` and the normal `n`.

    Rows 0 to 2 act on the density b = psi - 2 D u, and rows 3 to 5 on the displacement u. A
    column's index is 3 times the field's component, plus the density's axis.
    """
    cosine = e[0] * n[0] + e[1] * n[1] + e[2] * n[2]
    for component in range(output.components):
        i = _ROWS[component]
        k = _COLUMNS[component]
        for j in range(3):
            m = 3 * component + j
            if output.order == 1:
                directions[0, m] = i == j
                directions[1, m] = e[i] * e[j]
                directions[3, m] = e[i] * n[j]
                directions[5, m] = cosine * (i == j) - n[i] * e[j]
            else:
                directions[0, m] = (e[i] * (k == j) + e[k] * (i == j)) / 2
                directions[1, m] = (i == k) * e[j]
                directions[2, m] = e[i] * e[k] * e[j]
                directions[3, m] = (i == k) * n[j]
                directions[4, m] = e[i] * e[k] * n[j]
                directions[5, m] = (
                    cosine * directions[0, m] - e[j] * (n[i] * e[k] + n[k] * e[i]) / 2
                )


@inner
def _force_factors(
    splines: Floats, output: Output, hat: int, i: int, inverse: float, a: float
) -> tuple[float, float, float]:
    """Return the radial factors of `directions` 0 to 2, which act on b, at the lag index `i`.

    b is the density psi - 2 D u. `hat` is 0 for a density that is constant in each step, and 1 for
    one that is linear. `inverse` is 1 / r, and `a` is 1 / cP.
    """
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
def _gamma_factors(
    splines: Floats, output: Output, wave: int, i: int, inverse: float, a: float
) -> tuple[float, float]:
    """Return one wave's radial factors that act on u, at the lag index `i`.

    They are gamma and, for the strain, gamma / r - gamma'. `a` is this wave's slowness.
    """
    row = output.order
    rate = splines[wave, row - 1, i] - splines[wave, row - 1, i - 1]
    gamma = (splines[wave, row, i - 1] * inverse + a * rate) * inverse
    if output.order == 1:
        return gamma, 0.0
    second = splines[wave, 0, i + 1] - 2 * splines[wave, 0, i] + splines[wave, 0, i - 1]
    return gamma, (3 * gamma + a * a * second) * inverse


@inner
def _add_gauss_point(
    work: _WorkArrays,
    output: Output,
    a: float,
    r: float,
    e: Floats,
    n: Floats,
    barycentric: Floats,
    weight: float,
    smoothing: float,
) -> tuple[int, int]:
    """Add one Gauss point's kernels to `work.block`, and return their range of lag indices.

    The field point lies at the distance `r` in the direction `e`. `n` is the normal, and
    `a` is 1 / cP. `barycentric` (3,) locates the Gauss point in the triangle, and `smoothing` is
    the range of r that it stands for.
    """
    splines, directions, block = work
    first, stop = _fill_splines(splines, output, r, a, min(smoothing, r, 1.0))
    _fill_directions(directions, output, e, n)
    inverse = 1 / r
    scale = weight / (4 * np.pi)
    for i in range(first, stop):
        for hat in range(2):  # the traction is a box in time, and -2 D u is a hat
            f0, f1, f2 = _force_factors(splines, output, hat, i, inverse, a)
            f0 = scale * f0
            f1 = scale * f1
            f2 = scale * f2
            row = block[i, hat]
            for m in range(len(row)):
                row[m] += f0 * directions[0, m] + f1 * directions[1, m] + f2 * directions[2, m]
        gamma_p, slope_p = _gamma_factors(splines, output, _P, i, inverse, a)
        gamma_s, slope_s = _gamma_factors(splines, output, _S, i, inverse, 1.0)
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
            corner_weight = scale * barycentric[corner]
            row = block[i, 2 + corner]
            for m in range(len(row)):
                row[m] += corner_weight * (
                    f0 * directions[3, m] + f1 * directions[4, m] + f2 * directions[5, m]
                )
    return first, stop


@njit(fastmath=True)
def _dot(first: Floats, second: Floats) -> float:
    """Return the dot product over the length of `first`. The sum may be reordered, to vectorise."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inner
def _patch_size(patch: Floats) -> tuple[int, float, float]:
    """Return the first corner and the length of a subtriangle's longest edge, and its distance.

    The distance is from the centroid of the subtriangle `patch` to the field point.
    """
    longest = 0
    size = 0.0
    distance = 0.0
    for k in range(3):
        square = 0.0
        for axis in range(3):
            square += (patch[(k + 1) % 3, axis] - patch[k, axis]) ** 2
        if square > size * (1 + 1e-6):  # rounding must not choose among equal edges
            longest = k
            size = square
        distance += (patch[0, k] + patch[1, k] + patch[2, k]) ** 2
    return longest, math.sqrt(size), math.sqrt(distance) / 3


@inner
def _bisect(stack: Floats, top: int, edge: int) -> None:
    """Replace the patch `stack[top]` by its two halves, split at the middle of an `edge`."""
    end = (edge + 1) % 3
    for column in range(6):
        for k in range(3):
            stack[top + 1, k, column] = stack[top, k, column]
        middle = (stack[top, edge, column] + stack[top, end, column]) / 2
        stack[top, edge, column] = middle
        stack[top + 1, end, column] = middle
    stack[top, 0, 6] /= 2
    stack[top + 1, 0, 6] = stack[top, 0, 6]


@inner
def _integrate_patches(
    work: _WorkArrays, output: Output, a: float, normal: Floats, stack: Floats, source: Floats
) -> tuple[int, int]:
    """Integrate the triangle in `stack[0]` into `work.block`; return the range of lag indices.

    `a` is 1 / cP, and `source` (6,) is a work array. A patch is a subtriangle, stored as (3, 7).
    Each corner's row holds x - y and its barycentric coordinates in the whole triangle. The last
    entry of the first row is the patch's area.
    """
    top = 0
    first = len(work.block)
    stop = 0
    while top >= 0:
        patch = stack[top]
        edge, size, distance = _patch_size(patch)
        if size > _MAX_SIZE_OVER_DISTANCE[2] * distance and top < _MAX_BISECTIONS:
            _bisect(stack, top, edge)
            top += 1
            continue
        level = 0
        while level < 2 and size > min(_MAX_SIZE_OVER_DISTANCE[level] * distance, _MAX_SIZE[level]):
            level += 1
        for g in range(_RULE_SIZES[level]):
            for column in range(6):
                source[column] = 0.0
                for k in range(3):
                    source[column] += _RULES[level, g, k] * patch[k, column]
            r = math.sqrt(source[0] ** 2 + source[1] ** 2 + source[2] ** 2)
            for axis in range(3):
                source[axis] /= r
            weight = _RULES[level, g, 3] * patch[0, 6]
            smoothing = size * _POINT_SPACING[level]
            low, high = _add_gauss_point(
                work, output, a, r, source, normal, source[3:], weight, smoothing
            )
            first = min(first, low)
            stop = max(stop, high)
        top -= 1
    return first, stop


@kernel
def integrate_triangle(
    points: Floats,
    selected: Ints,
    corners: Floats,
    normal: Floats,
    area: float,
    slowness: float,
    reach: float,
    output: Output,
    past: Floats,
    steps: Ints,
    steady: Floats,
    totals: Floats,
) -> None:
    """Add the integral over one triangle to the `totals` of the `selected` points.

    All of the triangle lies within `reach` of these points, and `slowness` is 1 / cP.

    past:   (N + 2, DENSITIES) flattened, the densities from time N + 1 back to time 0
    steady: (count, DENSITIES), densities that are constant for all time
    totals: (points, components, steps + count)
    """
    lags = int(reach) + 2 * PAD + 1
    width = 3 * output.components
    work = _WorkArrays(
        np.zeros((3, 3, lags)), np.zeros((6, width)), np.zeros((lags, GROUPS, width))
    )
    stack = np.zeros((_MAX_BISECTIONS + 1, 3, 7))
    source = np.zeros(6)  # of one Gauss point: e, and the barycentric coordinates
    row = np.zeros(lags * DENSITIES)
    static = np.zeros(DENSITIES)  # the kernels' sum over all lags
    for p in selected:
        for k in range(3):
            for axis in range(3):
                stack[0, k, axis] = points[p, axis] - corners[k, axis]
                stack[0, k, 3 + axis] = k == axis
        stack[0, 0, 6] = area
        first, stop = _integrate_patches(work, output, slowness, normal, stack, source)
        for component in range(output.components):
            for density in range(DENSITIES):
                group = density // 3
                column = 3 * component + density % 3
                static[density] = 0.0
                for i in range(first, stop):
                    row[(i - first) * DENSITIES + density] = work.block[i, group, column]
                    static[density] += work.block[i, group, column]
                    work.block[i, group, column] = 0.0
            for t, step in enumerate(steps):
                start = len(past) - (step + 1 - (first - PAD)) * DENSITIES
                count = min((stop - first) * DENSITIES, len(past) - start)
                if count > 0:
                    totals[p, component, t] += _dot(row[:count], past[start:])
            for k in range(len(steady)):
                totals[p, component, len(steps) + k] += _dot(static, steady[k])
