"""The integrals of the 3D kernels, with their geometric factors, over one pair of triangles.

Elements that do not touch are split into pieces until a Gauss rule suits each pair of pieces.

Where elements share a vertex, an edge or all three corners, a point of each is written as
w z + (1 - w) m, with m on the shared simplex and z on a face of the element: a corner, an edge or
the whole. Each shared corner belongs to the face of one element or to that of the other, which
gives 2, 4 or 6 pairs of faces that do not touch. Those are split into pieces in the same way.

A piece is given by the barycentric coordinates of three corners; a point or an edge repeats its
last.
"""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.bem.dim3.kernel_tables import (
    KernelFits,
    KernelTable,
    find_table,
    rounded_range,
)
from tdbem_mpi.bem.dim3.moments import (
    MOMENTS,
    POINT_COLUMNS,
    Intervals,
    Piece,
    SharedSimplex,
    add_expansion,
    add_separated,
    add_touching,
    clear_moments,
    interval_end,
    prefetch_table,
)
from tdbem_mpi.bem.dim3.rules import (
    LEVELS,
    MANY_FRONTS,
    MAX_POINTS,
    Accuracy,
    Rules,
    earliest_distance,
    level_for,
    make_rules,
    terms_for,
)
from tdbem_mpi.mesh.vectors import (
    Triple,
    Vector,
    combined,
    cross,
    dot,
    length,
    minus,
    plus,
    times,
    triple_of,
)
from tdbem_mpi.runtime.compiled import inlined, inner, runtime_int
from tdbem_mpi.runtime.lanes import WIDTH, zero_half_lanes, zero_lanes
from tdbem_mpi.runtime.simd import MatrixView, aligned_zeros, shifted, view_of

_DEPTH = 400  # of the stack of pieces; ample, as a split that adds 15 pairs shrinks them 16 times
_SLENDER = off_round(1.8, 0.037)  # a triangle whose edges differ more is halved, not quartered
_SMALLER = off_round(0.6, 0.013)  # a piece so much smaller than the other is not split yet
# Touching elements that span very many wave fronts are integrated on so many intervals of the
# distance, or up to twice as many, with polynomials of so many terms. The Gauss rule along a ray is
# exact for those.
_INTERVALS = off_round(12, 0.37)
_INTERVAL_TERMS = 4
_CORNERS = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


class PieceStack(NamedTuple):
    """The pairs of pieces that are yet to be integrated."""

    barycentric: Floats  # (_DEPTH, 2, 3, 3): the piece at x, and that at y
    weights: Floats  # (_DEPTH,): each pair's fraction of the pair of faces that it came from


def _make_piece_stack() -> PieceStack:
    return PieceStack(np.empty((_DEPTH, 2, 3, 3)), np.empty(_DEPTH))


@inner
def _push(pieces: PieceStack, top: int, x: Triple, y: Triple, weight: float) -> int:
    """Put a pair of pieces on the stack, which holds `top` pairs. Return the new count."""
    for corner in range(3):
        for k in range(3):
            pieces.barycentric[top, 0, corner, k] = x[corner][k]
            pieces.barycentric[top, 1, corner, k] = y[corner][k]
    pieces.weights[top] = weight
    return top + 1


@inner
def _face(corner_bits: int) -> tuple[Triple, int]:
    """The corner, edge or whole triangle spanned by the corners i whose bit i is set.

    Return the barycentric coordinates of its corners, padded to three, and their true number.
    """
    first = 0 if corner_bits & 1 else 1 if corner_bits & 2 else 2
    last = 2 if corner_bits & 4 else 1 if corner_bits & 2 else 0
    count = (corner_bits & 1) + (corner_bits >> 1 & 1) + (corner_bits >> 2)
    return (_CORNERS[first], _CORNERS[1 if count == 3 else last], _CORNERS[last]), count


@inlined
def _positions(barycentric: Triple, element: Triple) -> Triple:
    """The corners of a piece in space, from their barycentric coordinates in an element."""
    return (
        combined(barycentric[0], element),
        combined(barycentric[1], element),
        combined(barycentric[2], element),
    )


@inlined
def _bounding_ball(corners: Triple, count: int) -> tuple[Vector, float]:
    """The centre and the radius of a piece that has `count` corners."""
    a, b, c = corners
    centre = times(1 / 3, plus(plus(a, b), c)) if count == 3 else times(0.5, plus(a, b))
    return centre, max(length(minus(a, centre)), length(minus(b, centre)), length(minus(c, centre)))


@inner
def _split(
    barycentric: Triple, corners: Triple, count: int
) -> tuple[int, tuple[Triple, Triple, Triple, Triple]]:
    """Split an edge or a triangle into equal parts. Return how many, and their corners.

    The piece has `count` corners, given both as `barycentric` coordinates in its element and as
    points `corners`. The parts are returned in barycentric coordinates, padded to four parts.
    """
    a, b, c = barycentric
    ab = times(0.5, plus(a, b))
    bc = times(0.5, plus(b, c))
    ca = times(0.5, plus(c, a))
    if count == 2:
        return 2, ((a, ab, ab), (ab, b, b), barycentric, barycentric)
    edges = (
        length(minus(corners[0], corners[1])),
        length(minus(corners[1], corners[2])),
        length(minus(corners[2], corners[0])),
    )
    if max(edges) < _SLENDER * min(edges):
        return 4, ((a, ab, ca), (ab, b, bc), (ca, bc, c), (bc, ca, ab))
    if edges[0] == max(edges):
        return 2, ((a, ab, c), (ab, b, c), barycentric, barycentric)
    if edges[1] == max(edges):
        return 2, ((a, b, bc), (a, bc, c), barycentric, barycentric)
    return 2, ((a, b, ca), (ca, b, c), barycentric, barycentric)


class Workspace(NamedTuple):
    """The rules, tables and work arrays for the integration of pairs of triangles."""

    fits: KernelFits
    accuracy: Accuracy
    rules: Rules
    pieces: PieceStack
    moments: Floats  # (intervals between fronts, MOMENTS, WIDTH)
    points: Floats  # the Gauss points of one piece
    partner: Ints  # (3,): for each corner of x, the corner of y at the same point, or -1


def make_workspace(fits: KernelFits, accuracy: Accuracy, longest: float) -> Workspace:
    """Allocate the work arrays for a mesh whose longest edge is `longest`."""
    moments = aligned_zeros((int(2 * longest * (1 + 1 / fits.cs)) + 4, MOMENTS, WIDTH))
    points = np.empty((MAX_POINTS, POINT_COLUMNS))
    partner = np.empty(3, np.int64)
    return Workspace(fits, accuracy, make_rules(), _make_piece_stack(), moments, points, partner)


@inlined
def _piece_moments(
    x: Piece,
    y: Piece,
    weight: float,
    span: tuple[float, float],
    terms: int,
    first_kernel: int,
    work: Workspace,
) -> KernelTable:
    """Add the moments of two pieces that do not touch to `work.moments`.

    Their distances lie within `span`. Return the kernel table that goes with those moments, which
    has so many `terms`. The kernels before `first_kernel` are not needed.
    """
    low, high = rounded_range(span[0], span[1], work.fits.cs)
    table = find_table(work.fits, low, high, terms, False)
    prefetch_table(table, first_kernel)
    moments = view_of(work.moments, 0, WIDTH, 0)
    if table.terms <= WIDTH // 2:
        add_separated(x, y, weight, (low, high), zero_half_lanes(), work.points, moments)
    else:
        add_separated(x, y, weight, (low, high), zero_lanes(), work.points, moments)
    return table


@inlined
def element_moments(
    x: Triple,
    y: Triple,
    levels: tuple[int, int],
    terms: int,
    weight: float,
    span: tuple[float, float],
    first_kernel: int,
    work: Workspace,
) -> KernelTable:
    """Add the moments of two elements that need no splitting to `work.moments`.

    `levels` choose their Gauss rules, `weight` is the product of their areas, and `span` the range
    of the fit. Return the kernel table of so many `terms` that goes with those moments.
    """
    points = work.rules.points[2]
    sizes = work.rules.sizes[2]
    at_x = Piece(_CORNERS, x, points[levels[0], : sizes[levels[0]]])
    at_y = Piece(_CORNERS, y, points[levels[1], : sizes[levels[1]]])
    return _piece_moments(at_x, at_y, weight, span, terms, first_kernel, work)


class Integrals(NamedTuple):
    """The kernels' integrals over one pair of elements, with a column for each lag.

    `INTEGRAL_ROWS` gives the first row of each kernel.
    """

    rows: MatrixView
    first: int  # the lag of the first column
    columns: int  # each row has space for WIDTH more
    first_kernel: int  # the earlier kernels are not needed
    nearest: float  # a lower bound on the distance between the elements
    earliest: float  # no fit of the kernels may start nearer than this


@inner
def _moments_to_integrals(moments: MatrixView, table: KernelTable, out: Integrals) -> None:
    """Add moments times the coefficients of their table to `out`, and reset the moments to zero."""
    rows = shifted(out.rows, table.first - out.first)
    for column in range(0, min(table.columns, out.first + out.columns - table.first), WIDTH):
        add_expansion(
            moments, table, column, out.first_kernel, shifted(rows, column), runtime_int(0)
        )
    clear_moments(moments)


@inlined
def distance_range(x: Triple, y: Triple, between: Vector) -> tuple[float, float]:
    """A lower bound on the distance between two pieces, and their greatest distance.

    The bound is their gap along `between`, the vector between their centres.
    """
    nearest = math.inf
    farthest = 0.0
    for a in x:
        for b in y:
            step = minus(a, b)
            nearest = min(nearest, dot(step, between))
            farthest = max(farthest, dot(step, step))
    return nearest / length(between) if nearest > 0 else 0.0, math.sqrt(farthest)


@inlined
def _integrate(
    elements: tuple[Triple, Triple],
    corner_bits: tuple[int, int],
    measure: float,
    shared: SharedSimplex,
    intervals: Intervals,
    work: Workspace,
    out: Integrals,
) -> None:
    """Integrate over one face of each element, splitting the faces until the Gauss rules suit them.

    A face is a corner, an edge or the whole triangle; `corner_bits` has a bit set for each of its
    corners. `measure` is the Jacobian that scales the integral. Touching elements add to
    `work.moments`, others to `out`.
    """
    accuracy = work.accuracy
    rules = work.rules
    cs = work.fits.cs
    whole_x, count_x = _face(corner_bits[0])
    whole_y, count_y = _face(corner_bits[1])
    measure /= (1 + (count_x == 3)) * (1 + (count_y == 3))
    least = 0
    moments = view_of(work.moments, 0, WIDTH, 0)
    if shared.corners:
        radius = max(_bounding_ball(elements[0], 3)[1], _bounding_ball(elements[1], 3)[1])
        least = accuracy.touching + (2 * radius > MANY_FRONTS * cs)
    top = _push(work.pieces, runtime_int(0), whole_x, whole_y, 1.0)
    while top:
        top -= 1
        fraction = work.pieces.weights[top]
        in_x = triple_of(work.pieces.barycentric[top, 0])
        in_y = triple_of(work.pieces.barycentric[top, 1])
        at_x = _positions(in_x, elements[0])
        at_y = _positions(in_y, elements[1])
        centre_x, radius_x = _bounding_ball(at_x, count_x)
        centre_y, radius_y = _bounding_ball(at_y, count_y)
        nearest, farthest = distance_range(at_x, at_y, minus(centre_x, centre_y))
        level_x = level_for(accuracy, radius_x, nearest, cs)
        level_y = level_for(accuracy, radius_y, nearest, cs)
        if max(level_x, level_y) == LEVELS and fraction > accuracy.smallest:
            count_parts_x, parts_x = _split(in_x, at_x, count_x)
            count_parts_y, parts_y = _split(in_y, at_y, count_y)
            # A piece stays whole if its rule suits it, or while the other is far larger.
            whole_at_x = level_x < LEVELS or (level_y == LEVELS and radius_x < _SMALLER * radius_y)
            whole_at_y = level_y < LEVELS or (level_x == LEVELS and radius_y < _SMALLER * radius_x)
            count_parts_x = 1 if whole_at_x else count_parts_x
            count_parts_y = 1 if whole_at_y else count_parts_y
            for i in range(count_parts_x):
                for j in range(count_parts_y):
                    part_x = in_x if whole_at_x else parts_x[i]
                    part_y = in_y if whole_at_y else parts_y[j]
                    top = _push(
                        work.pieces, top, part_x, part_y, fraction / (count_parts_x * count_parts_y)
                    )
            continue
        level_x = min(max(level_x, least), LEVELS - 1)
        level_y = min(max(level_y, least), LEVELS - 1)
        rule_x = rules.points[count_x - 1, level_x, : rules.sizes[count_x - 1, level_x]]
        rule_y = rules.points[count_y - 1, level_y, : rules.sizes[count_y - 1, level_y]]
        x = Piece(in_x, at_x, rule_x)
        y = Piece(in_y, at_y, rule_y)
        if shared.corners:
            add_touching(x, y, measure * fraction, shared, intervals, work.points, moments)
        else:
            low = earliest_distance(
                accuracy, (radius_x, radius_y), max(nearest, out.nearest), farthest, cs
            )
            span = (max(low, out.earliest), farthest)
            terms = terms_for(accuracy, max(level_x, level_y), max(radius_x, radius_y), cs)
            table = _piece_moments(x, y, measure * fraction, span, terms, out.first_kernel, work)
            _moments_to_integrals(moments, table, out)


@inner
def _bits(corner_bits: int, weight: float) -> tuple[float, float, float]:
    """One value for each corner k of a triangle: `weight` if bit k is set, and otherwise 0."""
    return times(
        weight, (float(corner_bits & 1), float(corner_bits >> 1 & 1), float(corner_bits >> 2))
    )


@inner
def _product_means(partner: int, at_y: int, unit: float) -> tuple[float, float, float]:
    """The means of the products v_a u_b over the shared vertex, edge or triangle, for each b.

    v_a and u_b are the linear shape functions at x and at y. Corner a of x is the corner `partner`
    of y, or -1 if it is not shared. `at_y` has a bit set for each shared corner of y, and `unit` is
    1 / (n (n + 1)) for n shared corners.
    """
    if partner < 0:
        return 0.0, 0.0, 0.0
    return plus(_bits(at_y, unit), _bits(1 << partner, unit))


@inner
def _twice_area(corners: Triple) -> float:
    return length(cross(minus(corners[1], corners[0]), minus(corners[2], corners[0])))


@inner
def _intervals(farthest: float, cs: float) -> Intervals:
    """Cut the distances of two touching elements, up to `farthest`, into intervals.

    Between two wave fronts the kernels are polynomials, so cutting at each front is exact. With
    very many fronts, wider intervals are as good and far cheaper. Their width is a power of 2, so
    that many pairs can use the same tables.
    """
    width = math.ldexp(0.5, math.frexp(farthest / _INTERVALS)[1])
    last = max(cs * math.ceil(farthest / cs - 1e-7), farthest * (1 + 1e-14))
    return Intervals(cs, width if width > 1.5 * cs else 0.0, last)


@inlined
def add_integrals(x: Triple, y: Triple, near: bool, work: Workspace, out: Integrals) -> None:
    """Add the kernels' integrals over two elements to `out`. Only `near` elements can touch."""
    partner = work.partner
    at_x = 0
    at_y = 0
    count = 0
    for a in range(3):
        partner[a] = -1
        for b in range(3):
            if near and x[a] == y[b]:
                partner[a] = b
                at_x = at_x | 1 << a
                at_y = at_y | 1 << b
                count = count + 1
    mean = 1 / max(count, 1)
    product = 1 / max(count * (count + 1), 1)
    products = (
        _product_means(partner[0], at_y, product),
        _product_means(partner[1], at_y, product),
        _product_means(partner[2], at_y, product),
    )
    shared = SharedSimplex(count, _bits(at_x, mean), _bits(at_y, mean), products)
    measure = _twice_area(x) * _twice_area(y) / (1 + (count == 3))
    farthest = distance_range(x, y, x[0])[1]
    intervals = _intervals(farthest, work.fits.cs)
    # Each shared corner goes to the face of x or to that of y.
    for given in range(at_x + 1):
        taken = 0
        for a in range(3):
            if given >> a & 1 and partner[a] >= 0:
                taken |= 1 << partner[a]
        corner_bits = 7 & ~at_x | given, 7 & ~taken
        if not given & ~at_x and corner_bits[0] and corner_bits[1]:
            _integrate((x, y), corner_bits, measure, shared, intervals, work, out)
    if count:
        moments = view_of(work.moments, 0, WIDTH, 0)
        low = 0.0
        uniform = intervals.width > 0
        terms = _INTERVAL_TERMS if uniform else WIDTH
        while low < farthest:
            high = interval_end(intervals, low)
            _moments_to_integrals(moments, find_table(work.fits, low, high, terms, uniform), out)
            moments = shifted(moments, MOMENTS * WIDTH)
            low = high
