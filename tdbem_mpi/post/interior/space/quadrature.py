"""The integral over one triangle, which is bisected toward each point, and its sum over lags."""

import math

import numpy as np
from numba import njit

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.space.rules import make_rules
from tdbem_mpi.post.interior.space.kernels import GROUPS, PAD, Output, Work, add_source
from tdbem_mpi.runtime.compiled import inner, kernel

DENSITIES = 3 * GROUPS
_SIZES, _RULES = (table[2] for table in make_rules())  # on triangles, with 3, 6 and 12 points
# For each rule: the longest edge over the distance and in steps of the S front, and the share of
# that edge which a point stands for. A triangle holds no wave too short for the last rule.
_NEARNESS, _STEPS, _SPACING = (0.27, 0.57, 0.97), (3.3, 4.9, math.inf), (0.4, 0.27, 0.18)
_DEEPEST = 160  # bisections


@njit(fastmath=True)
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@inner
def _measure(patch: Floats) -> tuple[int, float, float]:
    """The corner at which the longest edge starts, its length, and the centre's distance."""
    longest, size, distance = 0, 0.0, 0.0
    for k in range(3):
        square = 0.0
        for axis in range(3):
            square += (patch[(k + 1) % 3, axis] - patch[k, axis]) ** 2
        if square > size * (1 + 1e-6):  # rounding must not choose among equal edges
            longest, size = k, square
        distance += (patch[0, k] + patch[1, k] + patch[2, k]) ** 2
    return longest, math.sqrt(size), math.sqrt(distance) / 3


@inner
def _bisect(stack: Floats, top: int, edge: int) -> None:
    """Replace the patch on top by its two halves."""
    end = (edge + 1) % 3
    for column in range(6):
        for k in range(3):
            stack[top + 1, k, column] = stack[top, k, column]
        middle = (stack[top, edge, column] + stack[top, end, column]) / 2
        stack[top, edge, column] = stack[top + 1, end, column] = middle
    stack[top, 0, 6] = stack[top + 1, 0, 6] = stack[top, 0, 6] / 2


@inner
def _integrate(
    work: Work, output: Output, a: float, normal: Floats, stack: Floats, source: Floats
) -> tuple[int, int]:
    """Fill `work.block` from the triangle in `stack[0]`, and return the range of its places.

    Each corner of a patch (3, 7) holds x - y and the shape functions; the first, the area too.
    """
    top, first, stop = 0, len(work.block), 0
    while top >= 0:
        patch = stack[top]
        edge, size, distance = _measure(patch)
        if size > _NEARNESS[2] * distance and top < _DEEPEST:
            _bisect(stack, top, edge)
            top += 1
            continue
        level = 0
        while level < 2 and size > min(_NEARNESS[level] * distance, _STEPS[level]):
            level += 1
        for g in range(_SIZES[level]):
            for column in range(6):
                source[column] = 0.0
                for k in range(3):
                    source[column] += _RULES[level, g, k] * patch[k, column]
            r = math.sqrt(source[0] ** 2 + source[1] ** 2 + source[2] ** 2)
            for axis in range(3):
                source[axis] /= r
            weight, blur = _RULES[level, g, 3] * patch[0, 6], size * _SPACING[level]
            low, high = add_source(work, output, a, r, source, normal, source[3:], weight, blur)
            first, stop = min(first, low), max(stop, high)
        top -= 1
    return first, stop


@kernel
def integrate_triangle(
    points: Floats,
    chosen: Ints,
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
    """Add one triangle's share to the totals of the `chosen` points, all within `reach` of it.

    past:   (N + 2) DENSITIES values, from time N + 1 back to time 0
    steady: (count, DENSITIES), densities that have always been the same
    totals: (points, components, steps + count)
    """
    lags, width = int(reach) + 2 * PAD + 1, 3 * output.components
    work = Work(np.zeros((3, 3, lags)), np.zeros((6, width)), np.zeros((lags, GROUPS, width)))
    stack, source = np.zeros((_DEEPEST + 1, 3, 7)), np.zeros(6)
    row, static = np.zeros(lags * DENSITIES), np.zeros(DENSITIES)
    for p in chosen:
        for k in range(3):
            for axis in range(3):
                stack[0, k, axis] = points[p, axis] - corners[k, axis]
                stack[0, k, 3 + axis] = k == axis
        stack[0, 0, 6] = area
        first, stop = _integrate(work, output, slowness, normal, stack, source)
        for component in range(output.components):
            for density in range(DENSITIES):
                group, column = density // 3, 3 * component + density % 3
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
