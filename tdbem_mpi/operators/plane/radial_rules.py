"""The rules of `quadrature.py` that have the distance r itself as a variable."""

import math

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.operators.plane.distances import Segment, magnitude
from tdbem_mpi.operators.plane.moments import BATCH, DEVIATOR, Workspace, flush, sort
from tdbem_mpi.operators.plane.radial import Cells
from tdbem_mpi.runtime.compiled import inner, whole

_STEADY = 3.1137  # lengths of an element; not round, so that rounding never picks the rule


@inner
def steady(own: Segment, other: Segment) -> int:
    """1 or -1 if r grows or falls along all of `own`, and well beyond its ends; otherwise 0."""
    square = own[1].real ** 2 + own[1].imag ** 2
    start = ((own[0] - other[0]) * own[1].conjugate()).real / square
    end = start - (other[1] * own[1].conjugate()).real / square
    return int(min(start, end) > _STEADY) - int(max(start, end) < -1 - _STEADY)


@inner
def _along_curves(
    x: Segment,
    y: Segment,
    signs: tuple[int, int],
    swapped: int,
    cells: Cells,
    first: int,
    stop: int,
    work: Workspace,
) -> None:
    """Integrate over r outside, and inside along the piece of the curve |x - y| = r."""
    # Travel along both elements in the direction in which r grows.
    flip_x, flip_y = (1 - signs[0]) // 2, (1 - signs[1]) // 2
    x, y = (x[0] + flip_x * x[1], signs[0] * x[1]), (y[0] + flip_y * y[1], signs[1] * y[1])
    length_x, length_y = magnitude(x[1]), magnitude(y[1])
    tangent, frame = y[1] / length_y, x[1].conjugate() / length_x
    from_start, from_end = (x[0] - y[0]) * frame, (x[0] - y[0] - y[1]) * frame  # in x's frame
    origin, along = (y[0] - x[0]) * tangent.conjugate(), x[1] * tangent.conjugate()  # in y's
    middle = magnitude(from_start + length_x), magnitude(from_end)
    corners = magnitude(from_start), min(middle), max(middle), magnitude(from_end + length_x)
    way = (1 - 2 * swapped) * tangent  # x - y changes its sign with the roles
    rule, level, points = work.rules[1], work.level, work.points
    for cell in range(first, stop):
        front, count = cells.fronts[cell], 0
        for piece in range(3):
            a, b = (
                max(corners[piece], cells.edges[cell]),
                min(corners[piece + 1], cells.edges[cell + 1]),
            )
            if b - a <= 1e-13 * b:
                continue
            start = math.sqrt(front - a)
            span = (b - a) / (start + math.sqrt(front - b))
            for k in range(rule.shape[1]):
                if count + level.shape[1] > BATCH:
                    flush(count, cells, cell, cell - first, work)
                    count = 0
                step = span * rule[0, k]
                r = a + step * (2 * start - step)
                low = max(math.sqrt(max(r * r - from_end.imag**2, 0.0)) - from_end.real, 0.0)
                high = min(math.sqrt(r * r - from_start.imag**2) - from_start.real, length_x)
                weight = rule[1, k] * 2 * span * (start - step) * (high - low) * r
                for j in range(level.shape[1]):
                    s = (low + (high - low) * level[0, j]) * (1 / length_x)
                    height = origin.imag - s * along.imag
                    reach = math.sqrt(r * r - height * height)
                    t = (reach - origin.real + s * along.real) * (1 / length_y)
                    at = np.uint64(count + j)
                    points[swapped, at] = flip_x + signs[0] * s
                    points[1 - swapped, at] = flip_y + signs[1] * t
                    points[2, at] = height * way.imag - reach * way.real
                    points[3, at] = -height * way.real - reach * way.imag
                    points[4, at] = weight * level[1, j] / reach
                count += level.shape[1]
        if count:
            flush(count, cells, cell, cell - first, work)


@inner
def _total(moments: Floats, row: int, columns: int, terms: int) -> float:
    """A row's moment against the constant, over all cells."""
    total = 0.0
    for column in range(0, columns, terms):
        total += moments[row, column]
    return total


@inner
def by_distance(
    x: Segment,
    y: Segment,
    signs: tuple[int, int],
    cells: Cells,
    first: int,
    stop: int,
    work: Workspace,
) -> None:
    """For elements along which r is `steady`, with these `signs`."""
    # The curves are followed along the element on which r varies less. In a tie each takes a
    # turn, so the numbering cannot matter.
    apart = (x[0] + x[1] / 2 - y[0] - y[1] / 2).conjugate()
    ratio = abs((apart * x[1]).real / (apart * y[1]).real)
    if ratio < 1 + 1e-7:
        _along_curves(x, y, signs, whole(0), cells, first, stop, work)
    if ratio > 1 - 1e-7:
        _along_curves(y, x, signs[::-1], whole(1), cells, first, stop, work)
    # The shape functions' own integrals are known. Restoring them takes out most of the error
    # for the smooth kernels of late lags, which W differences twice in space.
    moments, terms, area = work.moments, work.chebyshev.shape[0], magnitude(x[1]) * magnitude(y[1])
    columns = (stop - first) * terms
    factor = area / _total(moments, whole(0), columns, terms)
    for row in range(len(moments)):
        for column in range(columns):
            moments[row, column] *= factor
    for row in range(1, DEVIATOR):
        excess = _total(moments, row, columns, terms) / area
        for column in range(columns):
            moments[row, column] -= excess * moments[0, column]


@inner
def _triangle(
    sides: tuple[complex, complex],
    swapped: int,
    flips: tuple[int, int],
    cells: Cells,
    cell: int,
    work: Workspace,
) -> None:
    """One cell's part of the points p (sides[0] - v sides[1]) = +-(x - y), with p and v in [0, 1].

    With v - foot = height sinh(w), the integrand is smooth in w at any angle of the corner.
    """
    (a, b), points, breaks = sides, work.points, work.breaks
    foot, height = (a / b).real, abs((a / b).imag)
    least, area = height * magnitude(b), magnitude(a) * magnitude(b)  # of |a - v b|; the Jacobian
    low, high, front = cells.edges[cell], cells.edges[cell + 1], cells.fronts[cell]
    breaks[0], breaks[1] = math.asinh(-foot / height), math.asinh((1 - foot) / height)
    for i, edge in enumerate((low, high)):
        w = math.acosh(max(edge / least, 1.0))
        breaks[2 + i] = min(max(w, breaks[0]), breaks[1])
        breaks[4 + i] = min(max(-w, breaks[0]), breaks[1])
    sort(breaks, whole(6))
    outer, rule, count, start = work.rules[2], work.rules[3], 0, math.sqrt(front - low)
    for piece in range(5):
        width = breaks[piece + 1] - breaks[piece]
        parts = int(width / 0.7137) + 1
        for part, k in np.ndindex(parts if width > 1e-13 else 0, outer.shape[1]):
            w = breaks[piece] + width * (part + outer[0, k]) / parts
            v = foot + height * math.sinh(w)
            way = a - v * b
            reach = magnitude(way)
            if reach <= low:
                continue
            if count + rule.shape[1] > BATCH:
                flush(count, cells, cell, cell, work)
                count = 0
            weight = area * outer[1, k] * width / parts * height / (least * reach)
            span = (min(high, reach) - low) / (start + math.sqrt(front - min(high, reach)))
            way *= 1 - 2 * swapped
            for j in range(rule.shape[1]):
                step = span * rule[0, j]
                p = (low + step * (2 * start - step)) / reach
                points[swapped, count] = 1 - p if flips[swapped] else p
                points[1 - swapped, count] = 1 - p * v if flips[1 - swapped] else p * v
                points[2, count], points[3, count] = p * way.real, p * way.imag
                points[4, count] = weight * p * reach * rule[1, j] * 2 * span * (start - step)
                count += 1
    if count:
        flush(count, cells, cell, cell, work)


@inner
def about_vertex(x: Segment, y: Segment, cells: Cells, stop: int, work: Workspace) -> None:
    """For elements that share a vertex and are not collinear: Duffy's two triangles."""
    flip_x, flip_y, least = 0, 0, np.inf
    for end_x, end_y in np.ndindex(2, 2):
        apart = magnitude(x[0] + end_x * x[1] - y[0] - end_y * y[1])
        if apart < least:
            flip_x, flip_y, least = end_x, end_y, apart
    a, b = (1 - 2 * flip_x) * x[1], (1 - 2 * flip_y) * y[1]
    for cell in range(stop):
        _triangle((a, b), whole(0), (flip_x, flip_y), cells, cell, work)
        _triangle((b, a), whole(1), (flip_x, flip_y), cells, cell, work)
