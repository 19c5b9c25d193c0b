"""Quadrature on a pair of 2D elements that follows both wave fronts. Points are complex numbers.

Every integral over the distance r is cut at the edges of the radial cells, and mapped so that the
square root at the next front becomes smooth. `pair_moments` chooses among four rules:

- For most pairs r grows monotonically along both elements. Then r itself is the outer variable.
- Collinear elements need a single integral, over x - y.
- Elements that share a vertex take Duffy's coordinates about it.
- Otherwise the outer integral runs along one element, and is cut where the circle of a cell's edge
  passes an end of the other element or is tangent to it. The cells shrink toward r = 0, so this
  rule also serves elements that nearly touch.
"""

import math

import numpy as np

from tdbem_mpi.arrays import Floats, off_round
from tdbem_mpi.bem.dim2.kernel_tables import RadialCells
from tdbem_mpi.bem.dim2.moments import BATCH, DEVIATOR, Workspace, add_moments
from tdbem_mpi.runtime.compiled import inner, runtime_int

# The limits between the rules, chosen by trial. These two are in lengths of an element.
_MONOTONE_MARGIN = off_round(3, 0.1137)  # how far beyond its ends r must go on growing
_NEAR = off_round(2, -0.0863)  # nearer pairs take two more Gauss points
_WIDEST_PIECE = off_round(0.7, 0.0137)  # of the angular variable w about a shared vertex
_TIE = off_round(0.01, 0.0037)  # within this, r varies equally along both elements

Segment = tuple[complex, complex]  # start, and end minus start


@inner
def _sort(values: Floats, count: int) -> None:
    """Sort the first `count` values in place, by insertion."""
    for i in range(1, count):
        value = values[i]
        j = i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value


@inner
def _to_segment(point: complex, start: complex, end: complex) -> float:
    """The squared distance from a point to the segment between `start` and `end`."""
    along = end - start
    offset = point - start
    s = (offset.real * along.real + offset.imag * along.imag) / (along.real**2 + along.imag**2)
    if s > 0:
        offset = point - end if s >= 1 else offset - s * along
    return offset.real**2 + offset.imag**2


@inner
def pair_distances(x: Segment, y: Segment) -> tuple[float, float]:
    """The least and greatest distance between two elements that do not cross."""
    nearest = math.inf
    farthest = 0.0
    for a in range(2):
        nearest = min(nearest, _to_segment(x[0] + a * x[1], y[0], y[0] + y[1]))
        nearest = min(nearest, _to_segment(y[0] + a * y[1], x[0], x[0] + x[1]))
        for b in range(2):
            between = x[0] + a * x[1] - y[0] - b * y[1]
            farthest = max(farthest, between.real**2 + between.imag**2)
    return math.sqrt(nearest), math.sqrt(farthest)


@inner
def _magnitude(z: complex) -> float:
    """|z|. This is quicker than abs, which guards against overflow."""
    return math.sqrt(z.real * z.real + z.imag * z.imag)


@inner
def _monotone_sign(own: Segment, other: Segment) -> int:
    """Whether the distance from any point of `other` is monotone along the element `own`.

    Return 1 if it grows and -1 if it falls, along all of `own` and well beyond its ends; else 0.
    """
    square = own[1].real ** 2 + own[1].imag ** 2
    start = ((own[0] - other[0]) * own[1].conjugate()).real / square
    end = start - (other[1] * own[1].conjugate()).real / square
    return int(min(start, end) > _MONOTONE_MARGIN) - int(max(start, end) < -1 - _MONOTONE_MARGIN)


@inner
def _along_contours(
    x: Segment,
    y: Segment,
    signs: tuple[int, int],
    swapped: int,
    cells: RadialCells,
    first: int,
    stop: int,
    work: Workspace,
) -> None:
    """Add a pair's moments with r as the outer variable, in the radial cells `first` to `stop`.

    The inner integral follows the contour |x - y| = r in the square of the elements' parameters.
    `swapped` is 1 if the caller has exchanged the elements. `signs` say for each element whether r
    grows (1) or falls (-1) along it.
    """
    # Travel along both elements in the direction in which r grows.
    flip_x = (1 - signs[0]) // 2
    flip_y = (1 - signs[1]) // 2
    x = (x[0] + flip_x * x[1], signs[0] * x[1])
    y = (y[0] + flip_y * y[1], signs[1] * y[1])
    length_x = _magnitude(x[1])
    length_y = _magnitude(y[1])
    tangent = y[1] / length_y
    frame = x[1].conjugate() / length_x
    from_start = (x[0] - y[0]) * frame  # these two are in the frame of x
    from_end = (x[0] - y[0] - y[1]) * frame
    origin = (y[0] - x[0]) * tangent.conjugate()  # and these two in the frame of y
    along = x[1] * tangent.conjugate()
    middle = _magnitude(from_start + length_x), _magnitude(from_end)
    corners = _magnitude(from_start), min(middle), max(middle), _magnitude(from_end + length_x)
    direction = (1 - 2 * swapped) * tangent  # x - y changes its sign with the roles
    rule = work.rules[1]
    contour_rule = work.contour_rule
    points = work.points
    for cell in range(first, stop):
        front = cells.fronts[cell]
        count = 0
        for piece in range(3):
            a = max(corners[piece], cells.edges[cell])
            b = min(corners[piece + 1], cells.edges[cell + 1])
            if b - a <= 1e-13 * b:
                continue
            start = math.sqrt(front - a)
            span = (b - a) / (start + math.sqrt(front - b))
            for k in range(rule.shape[1]):
                if count + contour_rule.shape[1] > BATCH:
                    add_moments(count, cells, cell, cell - first, work)
                    count = 0
                step = span * rule[0, k]
                r = a + step * (2 * start - step)
                low = max(math.sqrt(max(r * r - from_end.imag**2, 0.0)) - from_end.real, 0.0)
                high = min(math.sqrt(r * r - from_start.imag**2) - from_start.real, length_x)
                weight = rule[1, k] * 2 * span * (start - step) * (high - low) * r
                for j in range(contour_rule.shape[1]):
                    s = (low + (high - low) * contour_rule[0, j]) * (1 / length_x)
                    height = origin.imag - s * along.imag
                    reach = math.sqrt(r * r - height * height)
                    t = (reach - origin.real + s * along.real) * (1 / length_y)
                    at = np.uint64(count + j)
                    points[swapped, at] = flip_x + signs[0] * s
                    points[1 - swapped, at] = flip_y + signs[1] * t
                    points[2, at] = height * direction.imag - reach * direction.real
                    points[3, at] = -height * direction.real - reach * direction.imag
                    points[4, at] = weight * contour_rule[1, j] / reach
                count += contour_rule.shape[1]
        if count:
            add_moments(count, cells, cell, cell - first, work)


@inner
def _total(moments: Floats, row: int, columns: int, terms: int) -> float:
    """The sum of one row of moments against the constant Chebyshev polynomial, over all cells.

    The row has `columns` entries in use, `terms` for each radial cell.
    """
    total = 0.0
    for column in range(0, columns, terms):
        total += moments[row, column]
    return total


@inner
def _by_distance(
    x: Segment,
    y: Segment,
    signs: tuple[int, int],
    cells: RadialCells,
    first: int,
    stop: int,
    work: Workspace,
) -> None:
    """Find the moments of two elements along each of which the distance r is monotone.

    `signs` say for each element whether r grows (1) or falls (-1) along it. The distances lie in
    the radial cells `first` to `stop`.
    """
    # The curves are followed along the element on which r varies less. In a tie both are
    # used and averaged, so that the result does not depend on the numbering.
    separation = (x[0] + x[1] / 2 - y[0] - y[1] / 2).conjugate()
    ratio = abs((separation * x[1]).real / (separation * y[1]).real)
    if ratio < 1 + 1e-7:
        _along_contours(x, y, signs, runtime_int(0), cells, first, stop, work)
    if ratio > 1 - 1e-7:
        _along_contours(y, x, signs[::-1], runtime_int(1), cells, first, stop, work)
    # The shape functions' own integrals are known. Scaling to them removes most of the error
    # for the smooth kernels of late lags, which W differences twice in space.
    moments = work.moments
    terms = work.chebyshev.shape[0]
    area = _magnitude(x[1]) * _magnitude(y[1])
    columns = (stop - first) * terms
    factor = area / _total(moments, runtime_int(0), columns, terms)
    for row in range(len(moments)):
        for column in range(columns):
            moments[row, column] *= factor
    for row in range(1, DEVIATOR):
        excess = _total(moments, row, columns, terms) / area
        for column in range(columns):
            moments[row, column] -= excess * moments[0, column]


@inner
def _duffy_triangle(
    sides: tuple[complex, complex],
    swapped: int,
    flips: tuple[int, int],
    cells: RadialCells,
    cell: int,
    work: Workspace,
) -> None:
    """Add the moments of one of Duffy's two triangles about a shared vertex, in one radial cell.

    Its points are +-(x - y) = p (sides[0] - v sides[1]), with p and v in [0, 1]. With v - foot =
    height sinh(w), the integrand is smooth in w at any angle between the elements. `sides` are the
    two elements as vectors from the vertex, with y's first if `swapped` is 1. `flips` are 1 for
    each of x and y that ends at the vertex, and 0 if it starts there.
    """
    a, b = sides
    points = work.points
    breaks = work.breaks
    foot = (a / b).real
    height = abs((a / b).imag)
    least = height * _magnitude(b)  # of |a - v b|
    area = _magnitude(a) * _magnitude(b)  # the Jacobian
    low = cells.edges[cell]
    high = cells.edges[cell + 1]
    front = cells.fronts[cell]
    breaks[0] = math.asinh(-foot / height)
    breaks[1] = math.asinh((1 - foot) / height)
    for i, edge in enumerate((low, high)):
        w = math.acosh(max(edge / least, 1.0))
        breaks[2 + i] = min(max(w, breaks[0]), breaks[1])
        breaks[4 + i] = min(max(-w, breaks[0]), breaks[1])
    _sort(breaks, runtime_int(6))
    outer = work.rules[2]
    rule = work.rules[3]
    count = 0
    start = math.sqrt(front - low)
    for piece in range(5):
        width = breaks[piece + 1] - breaks[piece]
        if width <= 1e-13:
            continue
        parts = int(width / _WIDEST_PIECE) + 1
        for part, k in np.ndindex(parts, outer.shape[1]):
            w = breaks[piece] + width * (part + outer[0, k]) / parts
            v = foot + height * math.sinh(w)
            direction = a - v * b
            reach = _magnitude(direction)
            if reach <= low:
                continue
            if count + rule.shape[1] > BATCH:
                add_moments(count, cells, cell, cell, work)
                count = 0
            weight = area * outer[1, k] * width / parts * height / (least * reach)
            span = (min(high, reach) - low) / (start + math.sqrt(front - min(high, reach)))
            direction *= 1 - 2 * swapped
            for j in range(rule.shape[1]):
                step = span * rule[0, j]
                p = (low + step * (2 * start - step)) / reach
                points[swapped, count] = 1 - p if flips[swapped] else p
                points[1 - swapped, count] = 1 - p * v if flips[1 - swapped] else p * v
                points[2, count] = p * direction.real
                points[3, count] = p * direction.imag
                points[4, count] = weight * p * reach * rule[1, j] * 2 * span * (start - step)
                count += 1
    if count:
        add_moments(count, cells, cell, cell, work)


@inner
def _about_vertex(x: Segment, y: Segment, cells: RadialCells, stop: int, work: Workspace) -> None:
    """Find the moments of elements that share a vertex and are not collinear, by Duffy's rule."""
    flip_x = 0
    flip_y = 0
    least = np.inf
    for end_x, end_y in np.ndindex(2, 2):
        separation = _magnitude(x[0] + end_x * x[1] - y[0] - end_y * y[1])
        if separation < least:
            flip_x = end_x
            flip_y = end_y
            least = separation
    a = (1 - 2 * flip_x) * x[1]
    b = (1 - 2 * flip_y) * y[1]
    for cell in range(stop):
        _duffy_triangle((a, b), runtime_int(0), (flip_x, flip_y), cells, cell, work)
        _duffy_triangle((b, a), runtime_int(1), (flip_x, flip_y), cells, cell, work)


@inner
def _outer_points(
    x: Segment,
    y: Segment,
    edges: Floats,
    rule: Floats,
    fraction: float,
    swapped: int,
    at: int,
    work: Workspace,
) -> int:
    """List the points of the outer integral along `x` in `work.outer`, from the row `at` on.

    A row holds the position along `x`, the weight times `fraction`, the point's coordinates along
    and normal to `y`, and `swapped`: 1 if the caller has exchanged the elements. The integral is
    cut according to the radii `edges` of the radial cells. Return the next free row.
    """
    length_x = abs(x[1])
    length_y = abs(y[1])
    frame = y[1].conjugate() / length_y  # turns y onto the real axis
    origin = (x[0] - y[0]) * frame
    along = x[1] * frame
    breaks = work.breaks
    outer = work.outer
    count = 2
    breaks[0] = 0.0
    breaks[1] = 1.0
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
                outer[at, 0] = s
                outer[at, 1] = width * rule[1, k] * length_x * fraction
                outer[at, 2] = origin.real + s * along.real
                outer[at, 3] = origin.imag + s * along.imag
                outer[at, 4] = swapped
                at += 1
    return at


@inner
def _general(
    x: Segment, y: Segment, cells: RadialCells, first: int, stop: int, near: bool, work: Workspace
) -> None:
    """Find the moments of any two elements that do not touch, by an outer and an inner integral.

    The outer element is the one along which r varies less. Where that is not clear, both choices
    are averaged, so that the result does not depend on the numbering.
    """
    outer_rule, rule = (work.rules[2], work.rules[3]) if near else (work.rules[0], work.rules[1])
    edges = cells.edges[first + 1 : stop]
    separation = (x[0] + x[1] / 2 - y[0] - y[1] / 2).conjugate()
    along_x = abs((separation * x[1]).real)
    along_y = abs((separation * y[1]).real)
    fraction_x = 0.5
    total = runtime_int(0)
    if abs(along_x - along_y) > _TIE * abs(separation) * (abs(x[1]) + abs(y[1])):
        fraction_x = 1.0 if along_x < along_y else 0.0
    if fraction_x > 0:
        total = _outer_points(x, y, edges, outer_rule, fraction_x, runtime_int(0), total, work)
    if fraction_x < 1:
        total = _outer_points(y, x, edges, outer_rule, 1 - fraction_x, runtime_int(1), total, work)
    outer = work.outer
    points = work.points
    order = rule.shape[1]
    lengths = abs(y[1]), abs(x[1])
    tangents = y[1] / lengths[0], -x[1] / lengths[1]
    for cell in range(first, stop):
        count = 0
        low = cells.edges[cell]
        high = cells.edges[cell + 1]
        front = cells.fronts[cell]
        for i in range(total):
            foot = outer[i, 2]
            height = outer[i, 3]
            swapped = int(outer[i, 4])
            if abs(height) >= high:
                continue
            length = lengths[swapped]
            tangent = tangents[swapped]
            square = height * height
            inside = math.sqrt(max(low * low - square, 0.0))
            outside = math.sqrt(high * high - square)
            for sign in (-1.0, 1.0):  # the two sides of the foot of the perpendicular
                ends = -sign * foot, sign * (length - foot)
                a = max(inside, min(ends))
                b = min(outside, max(ends))
                if b <= a:
                    continue
                if count + order > BATCH:
                    add_moments(count, cells, cell, cell - first, work)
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
            add_moments(count, cells, cell, cell - first, work)


@inner
def _collinear(
    x: Segment, y: Segment, cells: RadialCells, first: int, stop: int, work: Workspace
) -> None:
    """Find the moments of two elements on one line, by a single integral over x - y.

    Both signs of x - y use the same points, which gives the Cauchy principal value.
    """
    length = abs(x[1])
    tangent = x[1] / length
    y_start = ((y[0] - x[0]) / tangent).real
    y_step = (y[1] / tangent).real
    y_low = min(y_start, y_start + y_step)
    y_high = max(y_start, y_start + y_step)
    rule = work.rules[3]
    points = work.points
    breaks = work.breaks
    for cell in range(first, stop):
        low = cells.edges[cell]
        high = cells.edges[cell + 1]
        front = cells.fronts[cell]
        breaks[0] = low
        breaks[1] = high
        for i, corner in enumerate((y_low, y_high, length - y_low, length - y_high)):
            breaks[2 + i] = min(max(abs(corner), low), high)
        _sort(breaks, runtime_int(6))
        count = 0
        for piece in range(5):
            a = breaks[piece]
            b = breaks[piece + 1]
            if b - a <= 1e-13 * b:
                continue
            start = math.sqrt(front - a)
            span = (b - a) / (start + math.sqrt(front - b))
            for k in range(rule.shape[1]):
                if count + 4 > BATCH:
                    add_moments(count, cells, cell, cell - first, work)
                    count = 0
                step = span * rule[0, k]
                r = a + step * (2 * start - step)
                for z in (-r, r):
                    begin = max(0.0, y_low + z)
                    end = min(length, y_high + z)
                    if end <= begin:
                        continue
                    for node in (0.5 - 0.5 / math.sqrt(3), 0.5 + 0.5 / math.sqrt(3)):
                        s = begin + (end - begin) * node
                        points[0, count] = s / length
                        points[1, count] = (s - z - y_start) / y_step
                        points[2, count] = z * tangent.real
                        points[3, count] = z * tangent.imag
                        points[4, count] = (end - begin) * rule[1, k] * span * (start - step)
                        count += 1
        if count:
            add_moments(count, cells, cell, cell - first, work)


@inner
def pair_moments(
    x: Segment, y: Segment, nearest: float, farthest: float, cells: RadialCells, work: Workspace
) -> tuple[int, int]:
    """Fill `work.moments` for two elements whose distances range from `nearest` to `farthest`.

    Return the first radial cell that overlaps this range, and the number of such cells.
    """
    if nearest <= 1e-10 * farthest:  # a shared vertex, but for rounding
        nearest = 0.0
    first = int(np.searchsorted(cells.edges, nearest * (1 + 1e-13), side="right")) - 1
    stop = int(np.searchsorted(cells.edges, farthest * (1 - 1e-13), side="right"))
    for row in range(len(work.moments)):
        for column in range((stop - first) * work.chebyshev.shape[0]):
            work.moments[row, column] = 0.0
    length = abs(x[1])
    start = (y[0] - x[0]) * x[1].conjugate() / length
    end = start + y[1] * x[1].conjugate() / length
    signs = _monotone_sign(x, y), _monotone_sign(y, x)
    if signs[0] and signs[1]:
        _by_distance(x, y, signs, cells, first, stop, work)
    elif max(abs(start.imag), abs(end.imag)) < 1e-10 * farthest:
        _collinear(x, y, cells, first, stop, work)
    elif nearest == 0:
        _about_vertex(x, y, cells, stop, work)
    else:
        near = nearest < _NEAR * max(length, abs(y[1]))
        _general(x, y, cells, first, stop, near, work)
    return first, stop - first
