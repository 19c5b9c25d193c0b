"""Quadrature on a pair of elements that follows both wave fronts. Points are complex numbers.

Every integral over r is cut at the cell edges, and mapped so that the square root at the next
front becomes smooth. Most pairs lie so that r grows steadily along both elements; there r itself
is the outer variable. Touching elements take polar coordinates about their vertex, and collinear
ones a single integral. Otherwise the outer integral runs along one element, and is cut where an
edge passes an end of the other element or touches it. Cells shrink toward r = 0, so that rule
also serves elements that nearly touch.
"""

import math

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.plane.distances import Segment
from tdbem_mpi.operators.plane.moments import BATCH, Workspace, flush, sort
from tdbem_mpi.operators.plane.radial import Cells
from tdbem_mpi.operators.plane.radial_rules import about_vertex, by_distance, steady
from tdbem_mpi.runtime.compiled import inner, whole

# Thresholds are not round, so that no regular mesh lets rounding pick the rule.
_APART = 1.9137  # lengths of an element


@inner
def _outer_points(
    x: Segment,
    y: Segment,
    edges: Floats,
    rule: Floats,
    share: float,
    swapped: int,
    at: int,
    work: Workspace,
) -> int:
    """Append the outer points on `x`, for a `share` of the integral, from row `at` on.

    Return the next free row.
    """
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
    sort(breaks, count)
    for piece in range(count - 1):
        width = breaks[piece + 1] - breaks[piece]
        if width > 1e-13:
            for k in range(rule.shape[1]):
                s = breaks[piece] + width * rule[0, k]
                outer[at, 0], outer[at, 1] = s, width * rule[1, k] * length_x * share
                outer[at, 2] = origin.real + s * along.real
                outer[at, 3] = origin.imag + s * along.imag
                outer[at, 4] = swapped
                at += 1
    return at


@inner
def _general(
    x: Segment, y: Segment, cells: Cells, first: int, stop: int, near: bool, work: Workspace
) -> None:
    """The outer element is the one along which r varies less. Where that is not clear, each takes
    a turn, so the numbering cannot matter.
    """
    outer_rule, rule = (work.rules[2], work.rules[3]) if near else (work.rules[0], work.rules[1])
    edges = cells.edges[first + 1 : stop]
    apart = (x[0] + x[1] / 2 - y[0] - y[1] / 2).conjugate()
    along_x, along_y = abs((apart * x[1]).real), abs((apart * y[1]).real)
    share_x, total = 0.5, whole(0)
    if abs(along_x - along_y) > 0.0137 * abs(apart) * (abs(x[1]) + abs(y[1])):
        share_x = 1.0 if along_x < along_y else 0.0
    if share_x > 0:
        total = _outer_points(x, y, edges, outer_rule, share_x, whole(0), total, work)
    if share_x < 1:
        total = _outer_points(y, x, edges, outer_rule, 1 - share_x, whole(1), total, work)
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
                if count + order > BATCH:
                    flush(count, cells, cell, cell - first, work)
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
            flush(count, cells, cell, cell - first, work)


@inner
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
        sort(breaks, whole(6))
        count = 0
        for piece in range(5):
            a, b = breaks[piece], breaks[piece + 1]
            if b - a <= 1e-13 * b:
                continue
            start = math.sqrt(front - a)
            span = (b - a) / (start + math.sqrt(front - b))
            for k in range(rule.shape[1]):
                if count + 4 > BATCH:
                    flush(count, cells, cell, cell - first, work)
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
            flush(count, cells, cell, cell - first, work)


@inner
def pair_moments(
    x: Segment, y: Segment, nearest: float, farthest: float, cells: Cells, work: Workspace
) -> tuple[int, int]:
    """Fill `work.moments` for elements that far apart. Return the first cell and the count."""
    nearest *= nearest > 1e-10 * farthest  # a shared vertex, but for rounding
    first = int(np.searchsorted(cells.edges, nearest * (1 + 1e-13), side="right")) - 1
    stop = int(np.searchsorted(cells.edges, farthest * (1 - 1e-13), side="right"))
    for row in range(len(work.moments)):
        for column in range((stop - first) * work.chebyshev.shape[0]):
            work.moments[row, column] = 0.0
    length = abs(x[1])
    start = (y[0] - x[0]) * x[1].conjugate() / length
    end = start + y[1] * x[1].conjugate() / length
    signs = steady(x, y), steady(y, x)
    if signs[0] and signs[1]:
        by_distance(x, y, signs, cells, first, stop, work)
    elif max(abs(start.imag), abs(end.imag)) < 1e-10 * farthest:
        _collinear(x, y, cells, first, stop, work)
    elif nearest == 0:
        about_vertex(x, y, cells, stop, work)
    else:
        near = nearest < _APART * max(length, abs(y[1]))
        _general(x, y, cells, first, stop, near, work)
    return first, stop - first
