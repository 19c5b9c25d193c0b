"""Moments of an element pair on the radial cells: quadrature that follows both wave fronts.

Points of the plane are complex numbers. With x on the first element, y on the second, r = |x - y|
and e = (x - y)/r, the moments are the double integrals of

    N_a(x) N_b(y) g T_j(cell variable of r),    g = 1, e^2, e/r,

for the linear shape functions N and the Chebyshev polynomials T. Rows 0..3 hold g = 1 at 2a + b,
rows 4..11 the real and imaginary parts for e^2, and rows 12..19 those for e/r.

The inner integral is cut at the cell edges, and mapped so that the square root at the next front
becomes smooth. The outer one is cut where an edge passes an end of the other element or touches
it. Cells shrink toward r = 0, so the same rule serves touching and nearly touching elements.
"""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.plane.radial import Accuracy, Cells, gauss
from tdbem_mpi.runtime.blas import gemm, window
from tdbem_mpi.runtime.compiled import kernel, whole

WEIGHTS = 20
_BATCH = 248  # points gathered before their moments are taken
Segment = tuple[complex, complex]  # start, and end minus start


class Workspace(NamedTuple):
    rules: tuple[Floats, Floats, Floats, Floats]  # outer and inner; then the same for near pairs
    breaks: Floats
    outer: Floats  # (points, 5): position, weight, foot, height, and 1 if the roles are swapped
    points: Floats  # (5, batch): position on each element, x - y, and weight
    factors: Floats  # (WEIGHTS, batch)
    chebyshev: Floats  # (terms, batch)
    moments: Floats  # (WEIGHTS, cells * terms)


def _outer_rule(count: int) -> Floats:
    """Given enough points, the map 3s^2 - 2s^3 pays: it smooths the ends of each piece."""
    s, weights = gauss(count)
    if count < 10:
        return gauss(count)
    return np.array([s * s * (3 - 2 * s), 6 * s * (1 - s) * weights])


def make_workspace(cells: Cells, longest: float, accuracy: Accuracy) -> Workspace:
    """Room for any pair of elements no longer than `longest`."""
    reached = np.searchsorted(cells.edges, cells.edges + 2 * longest) - np.arange(cells.edges.size)
    count = int(reached.max()) + 3
    outer, inner = accuracy.outer, accuracy.inner
    return Workspace(
        (_outer_rule(outer), gauss(inner), _outer_rule(outer + 2), gauss(inner + 2)),
        np.empty(6 * count + 2),
        np.empty((2 * (6 * count + 1) * (outer + 2), 5)),
        np.empty((5, _BATCH)),
        np.empty((WEIGHTS, _BATCH)),
        np.empty((accuracy.terms, _BATCH)),
        np.empty((WEIGHTS, count * accuracy.terms)),
    )


@kernel
def _flush(count: int, cells: Cells, cell: int, slot: int, work: Workspace) -> None:
    """Add the moments of the first `count` gathered points to the cell's `slot`."""
    points, factors, chebyshev = work.points, work.factors, work.chebyshev
    front, low, high = cells.fronts[cell], cells.edges[cell], cells.edges[cell + 1]
    start = math.sqrt(front - low)
    stretch = 2 * (start + math.sqrt(front - high)) / (high - low)
    for i in range(count):
        r = math.sqrt(points[2, i] ** 2 + points[3, i] ** 2)
        chebyshev[1, i] = stretch * (r - low) / (start + math.sqrt(abs(front - r))) - 1
    for i in range(count):
        chebyshev[0, i] = 1.0
    for j in range(2, chebyshev.shape[0]):
        now, last, before, first = chebyshev[j], chebyshev[j - 1], chebyshev[j - 2], chebyshev[1]
        for i in range(count):
            now[i] = 2 * first[i] * last[i] - before[i]
    for a in range(2):
        for b in range(2):
            row = factors[2 * a + b]
            for i in range(count):
                on_x, on_y = points[0, i], points[1, i]
                row[i] = points[4, i] * (on_x if a else 1 - on_x) * (on_y if b else 1 - on_y)
    for i in range(count):  # the gathered points give way to e^2 and e/r
        x, y = points[2, i], points[3, i]
        inverse = 1 / (x * x + y * y)
        points[0, i], points[1, i] = (x * x - y * y) * inverse, 2 * x * y * inverse
        points[2, i], points[3, i] = x * inverse, y * inverse
    for g in range(4):
        for ab in range(4):
            row, shape, factor = factors[4 + 4 * g + ab], factors[ab], points[g]
            for i in range(count):
                row[i] = shape[i] * factor[i]
    terms = chebyshev.shape[0]
    out = window(work.moments, slot * terms, work.moments.shape[1])
    left, right = window(factors, 0, _BATCH), window(chebyshev, 0, _BATCH)
    gemm((False, True), (WEIGHTS, terms, count), left, right, 1.0, out)


@kernel
def _sort(values: Floats, count: int) -> None:
    for i in range(1, count):
        value, j = values[i], i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value


@kernel
def _outer_points(
    x: Segment, y: Segment, edges: Floats, rule: Floats, swapped: int, at: int, work: Workspace
) -> int:
    """Append the outer points on `x` from row `at` on, and return the next free row."""
    length_x, length_y = abs(x[1]), abs(y[1])
    frame = y[1].conjugate() / length_y  # turns y onto the real axis
    origin, along = (x[0] - y[0]) * frame, x[1] * frame
    breaks, outer, count = work.breaks, work.outer, 2
    breaks[0], breaks[1] = 0.0, 1.0
    for end in (0.0, length_y):
        seen = (end - origin) * along.conjugate() / length_x
        for radius in edges:
            if radius > abs(seen.imag) * (1 + 1e-9):  # rounding must not decide on a tangent
                half = math.sqrt(radius * radius - seen.imag**2)
                for s in ((seen.real - half) / length_x, (seen.real + half) / length_x):
                    if 0 < s < 1:
                        breaks[count] = s
                        count += 1
    if abs(along.imag) > 1e-12 * length_x:
        for radius in edges:
            for height in (-radius, radius):
                s = (height - origin.imag) / along.imag
                if 0 < s < 1 and 0 < origin.real + s * along.real < length_y:
                    breaks[count] = s
                    count += 1
    _sort(breaks, count)
    for piece in range(count - 1):
        width = breaks[piece + 1] - breaks[piece]
        if width > 1e-13:
            for k in range(rule.shape[1]):
                s = breaks[piece] + width * rule[0, k]
                outer[at, 0], outer[at, 1] = s, width * rule[1, k] * length_x / 2
                outer[at, 2] = origin.real + s * along.real
                outer[at, 3] = origin.imag + s * along.imag
                outer[at, 4] = swapped
                at += 1
    return at


@kernel
def _general(
    x: Segment, y: Segment, cells: Cells, first: int, stop: int, near: bool, work: Workspace
) -> None:
    """Each element is the outer one for half the weight, so the numbering cannot matter."""
    outer_rule, rule = (work.rules[2], work.rules[3]) if near else (work.rules[0], work.rules[1])
    edges = cells.edges[first + 1 : stop]
    total = _outer_points(x, y, edges, outer_rule, whole(0), whole(0), work)
    total = _outer_points(y, x, edges, outer_rule, whole(1), total, work)
    outer, points, order = work.outer, work.points, rule.shape[1]
    lengths = abs(y[1]), abs(x[1])
    tangents = y[1] / lengths[0], -x[1] / lengths[1]
    for cell in range(first, stop):
        count = 0
        low, high, front = cells.edges[cell], cells.edges[cell + 1], cells.fronts[cell]
        for i in range(total):
            foot, height, swapped = outer[i, 2], outer[i, 3], int(outer[i, 4])
            if abs(height) >= high:
                continue
            length, tangent, square = lengths[swapped], tangents[swapped], height * height
            inside = math.sqrt(max(low * low - square, 0.0))
            outside = math.sqrt(high * high - square)
            for sign in (-1.0, 1.0):  # the two sides of the foot of the perpendicular
                ends = -sign * foot, sign * (length - foot)
                a, b = max(inside, min(ends)), min(outside, max(ends))
                if b <= a:
                    continue
                if count + order > _BATCH:
                    _flush(count, cells, cell, cell - first, work)
                    count = 0
                pole = outside if front == high else math.sqrt(front * front - square)
                start = math.sqrt(pole - a)
                span = (b - a) / (start + math.sqrt(max(pole - b, 0.0)))
                for k in range(order):
                    step = span * rule[0, k]
                    offset = sign * (a + step * (2 * start - step))
                    points[swapped, count] = outer[i, 0]
                    points[1 - swapped, count] = (foot + offset) / length
                    points[2, count] = -offset * tangent.real - height * tangent.imag
                    points[3, count] = height * tangent.real - offset * tangent.imag
                    points[4, count] = outer[i, 1] * rule[1, k] * 2 * span * (start - step)
                    count += 1
        if count:
            _flush(count, cells, cell, cell - first, work)


@kernel
def _collinear(
    x: Segment, y: Segment, cells: Cells, first: int, stop: int, work: Workspace
) -> None:
    """One integral over x - y. Both signs share their points, which gives the principal value."""
    length = abs(x[1])
    tangent = x[1] / length
    y_start, y_step = ((y[0] - x[0]) / tangent).real, (y[1] / tangent).real
    y_low, y_high = min(y_start, y_start + y_step), max(y_start, y_start + y_step)
    rule, points, breaks = work.rules[3], work.points, work.breaks
    for cell in range(first, stop):
        low, high, front = cells.edges[cell], cells.edges[cell + 1], cells.fronts[cell]
        breaks[0], breaks[1] = low, high
        for i, corner in enumerate((y_low, y_high, length - y_low, length - y_high)):
            breaks[2 + i] = min(max(abs(corner), low), high)
        _sort(breaks, whole(6))
        count = 0
        for piece in range(5):
            a, b = breaks[piece], breaks[piece + 1]
            if b - a <= 1e-13 * b:
                continue
            start = math.sqrt(front - a)
            span = (b - a) / (start + math.sqrt(front - b))
            for k in range(rule.shape[1]):
                if count + 4 > _BATCH:
                    _flush(count, cells, cell, cell - first, work)
                    count = 0
                step = span * rule[0, k]
                r = a + step * (2 * start - step)
                for z in (-r, r):
                    begin, end = max(0.0, y_low + z), min(length, y_high + z)
                    if end <= begin:
                        continue
                    for node in (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)):
                        s = begin + (end - begin) * node
                        points[0, count], points[1, count] = s / length, (s - z - y_start) / y_step
                        points[2, count], points[3, count] = z * tangent.real, z * tangent.imag
                        points[4, count] = (end - begin) * rule[1, k] * span * (start - step)
                        count += 1
        if count:
            _flush(count, cells, cell, cell - first, work)


@kernel
def pair_moments(
    x: Segment, y: Segment, nearest: float, farthest: float, cells: Cells, work: Workspace
) -> tuple[int, int]:
    """Fill `work.moments` for elements that far apart. Return the first cell and the count."""
    first = int(np.searchsorted(cells.edges, nearest * (1 + 1e-13), side="right")) - 1
    stop = int(np.searchsorted(cells.edges, farthest * (1 - 1e-13), side="right"))
    for row in range(WEIGHTS):
        for column in range((stop - first) * work.chebyshev.shape[0]):
            work.moments[row, column] = 0.0
    length = abs(x[1])
    start = (y[0] - x[0]) * x[1].conjugate() / length
    end = start + y[1] * x[1].conjugate() / length
    if max(abs(start.imag), abs(end.imag)) < 1e-10 * farthest:
        _collinear(x, y, cells, first, stop, work)
    else:
        # No regular mesh meets this threshold exactly, so rounding never picks the rule.
        near = nearest < 1.9137 * max(length, abs(y[1]))
        _general(x, y, cells, first, stop, near, work)
    return first, stop - first
