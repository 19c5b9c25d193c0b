"""The integrals of the kernels, with their geometric factors, over one pair of triangles.

Pairs of pieces that wait to be integrated, and how a piece is split.

A piece is a point, an edge or a triangle within an element, given by the barycentric coordinates
of three corners. Those that it lacks repeat the last.

The rules, tables and scratch of the integrals, and their use on pieces that lie apart.
"""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim3.kernel_tables import Radial, Table, find_table, next_front, rounded_range
from tdbem_mpi.bem.dim3.moments import (
    LEVELS,
    MANY_FRONTS,
    MOMENTS,
    MOST_POINTS,
    ROOM,
    TERMS,
    Accuracy,
    Piece,
    Rules,
    Shared,
    add_apart,
    add_expansion,
    add_touching,
    clear_moments,
    fetch_table,
    level_for,
    make_rules,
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
from tdbem_mpi.runtime.lanes import WIDTH, half_leading, leading
from tdbem_mpi.runtime.simd import Stack, aligned_zeros, shifted, stack

_DEPTH = 400  # of the stack; a split adds at most 15 pairs, and divides the share by 16 then
_SLENDER = 1.837  # a triangle whose edges differ by more is halved, and not quartered
WHOLE = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


class Waiting(NamedTuple):
    barycentric: Floats  # (_DEPTH, 2, 3, 3): the piece at x, and that at y
    weights: Floats  # (_DEPTH,): the pair's share of the one that it was split from


def make_waiting() -> Waiting:
    return Waiting(np.empty((_DEPTH, 2, 3, 3)), np.empty(_DEPTH))


@inner
def push(waiting: Waiting, top: int, x: Triple, y: Triple, weight: float) -> int:
    for corner in range(3):
        for k in range(3):
            waiting.barycentric[top, 0, corner, k] = x[corner][k]
            waiting.barycentric[top, 1, corner, k] = y[corner][k]
    waiting.weights[top] = weight
    return top + 1


@inner
def face(members: int) -> tuple[Triple, int]:
    """The piece on those corners of an element whose bits are set, and how many they are."""
    first = 0 if members & 1 else 1 if members & 2 else 2
    last = 2 if members & 4 else 1 if members & 2 else 0
    count = (members & 1) + (members >> 1 & 1) + (members >> 2)
    return (WHOLE[first], WHOLE[1 if count == 3 else last], WHOLE[last]), count


@inlined
def corners_of(shares: Triple, element: Triple) -> Triple:
    return combined(shares[0], element), combined(shares[1], element), combined(shares[2], element)


@inlined
def ball(corners: Triple, count: int) -> tuple[Vector, float]:
    """The centre and the radius of a piece."""
    a, b, c = corners
    centre = times(1 / 3, plus(plus(a, b), c)) if count == 3 else times(0.5, plus(a, b))
    return centre, max(length(minus(a, centre)), length(minus(b, centre)), length(minus(c, centre)))


@inner
def split(
    shares: Triple, corners: Triple, count: int
) -> tuple[int, tuple[Triple, Triple, Triple, Triple]]:
    """How many equal parts an edge or a triangle falls into, and these parts."""
    a, b, c = shares
    ab = times(0.5, plus(a, b))
    bc = times(0.5, plus(b, c))
    ca = times(0.5, plus(c, a))
    if count == 2:
        return 2, ((a, ab, ab), (ab, b, b), shares, shares)
    edges = (
        length(minus(corners[0], corners[1])),
        length(minus(corners[1], corners[2])),
        length(minus(corners[2], corners[0])),
    )
    if max(edges) < _SLENDER * min(edges):
        return 4, ((a, ab, ca), (ab, b, bc), (ca, bc, c), (bc, ca, ab))
    if edges[0] == max(edges):
        return 2, ((a, ab, c), (ab, b, c), shares, shares)
    if edges[1] == max(edges):
        return 2, ((a, b, bc), (a, bc, c), shares, shares)
    return 2, ((a, b, ca), (ca, b, c), shares, shares)


class Workspace(NamedTuple):
    radial: Radial
    accuracy: Accuracy
    rules: Rules
    waiting: Waiting
    moments: Floats  # (stretches between fronts, MOMENTS, WIDTH)
    points: Floats  # scratch
    partner: Ints  # (3,): for each corner of x, the corner of y at the same place, or -1


def make_workspace(radial: Radial, accuracy: Accuracy, longest: float) -> Workspace:
    """`longest` is the longest edge of any element."""
    moments = aligned_zeros((int(2 * longest * (1 + 1 / radial.cs)) + 4, MOMENTS, WIDTH))
    scratch = np.empty((MOST_POINTS, ROOM)), np.empty(3, np.int64)
    return Workspace(radial, accuracy, make_rules(), make_waiting(), moments, *scratch)


@inlined
def sum_moments(
    x: Piece,
    y: Piece,
    weight: float,
    span: tuple[float, float],
    level: int,
    since: int,
    work: Workspace,
) -> Table:
    """Of pieces whose distances lie in the `span`. Return the table that goes with them."""
    low, high = rounded_range(span[0], span[1], work.radial.cs)
    table = find_table(work.radial, low, high, TERMS[level])
    fetch_table(table, since)
    moments = stack(work.moments, 0, WIDTH, 0)
    if table.terms <= WIDTH // 2:
        add_apart(x, y, weight, (low, high), half_leading(0), work.points, moments)
    else:
        add_apart(x, y, weight, (low, high), leading(0), work.points, moments)
    return table


@inlined
def whole_moments(
    x: Triple,
    y: Triple,
    levels: tuple[int, int],
    weight: float,
    span: tuple[float, float],
    since: int,
    work: Workspace,
) -> Table:
    """As `sum_moments`, for two elements that need not be split. `weight` is area times area."""
    points = work.rules.points[2]
    sizes = work.rules.sizes[2]
    at_x = Piece(WHOLE, x, points[levels[0], : sizes[levels[0]]])
    at_y = Piece(WHOLE, y, points[levels[1], : sizes[levels[1]]])
    return sum_moments(at_x, at_y, weight, span, max(levels), since, work)


class Integrals(NamedTuple):
    """Where they go. A column is a lag."""

    rows: Stack
    first: int  # lag
    columns: int  # the rows have room for WIDTH more
    since: int  # the first kernel that is wanted
    nearest: float  # no point pair is nearer


@inner
def _use_up(moments: Stack, table: Table, out: Integrals) -> None:
    """Add the integrals of some moments, which end as zero."""
    rows = shifted(out.rows, table.first - out.first)
    for column in range(0, min(table.columns, out.first + out.columns - table.first), WIDTH):
        add_expansion(moments, table, column, out.since, shifted(rows, column), runtime_int(0))
    clear_moments(moments)


@inlined
def distances(x: Triple, y: Triple, between: Vector) -> tuple[float, float]:
    """The gap of two pieces along the line `between` their centres, and their greatest distance."""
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
    members: tuple[int, int],
    measure: float,
    shared: Shared,
    work: Workspace,
    out: Integrals,
) -> None:
    """Over the faces of the elements that `members` name, split until the rules suit them."""
    accuracy = work.accuracy
    rules = work.rules
    cs = work.radial.cs
    whole_x, count_x = face(members[0])
    whole_y, count_y = face(members[1])
    measure /= (1 + (count_x == 3)) * (1 + (count_y == 3))
    least = 0
    moments = stack(work.moments, 0, WIDTH, 0)
    if shared.corners:
        radius = max(ball(elements[0], 3)[1], ball(elements[1], 3)[1])
        least = accuracy.touching + (2 * radius > MANY_FRONTS * cs)
    top = push(work.waiting, runtime_int(0), whole_x, whole_y, 1.0)
    while top:
        top -= 1
        share = work.waiting.weights[top]
        in_x = triple_of(work.waiting.barycentric[top, 0])
        in_y = triple_of(work.waiting.barycentric[top, 1])
        at_x = corners_of(in_x, elements[0])
        at_y = corners_of(in_y, elements[1])
        centre_x, radius_x = ball(at_x, count_x)
        centre_y, radius_y = ball(at_y, count_y)
        nearest, farthest = distances(at_x, at_y, minus(centre_x, centre_y))
        level_x = level_for(accuracy, radius_x, nearest, cs)
        level_y = level_for(accuracy, radius_y, nearest, cs)
        if max(level_x, level_y) == LEVELS and share > accuracy.smallest:
            ways_x, parts_x = split(in_x, at_x, count_x)
            ways_y, parts_y = split(in_y, at_y, count_y)
            # A piece stays whole if its rule suits it, or while the other is far larger.
            whole_at_x = level_x < LEVELS or (level_y == LEVELS and radius_x < 0.613 * radius_y)
            whole_at_y = level_y < LEVELS or (level_x == LEVELS and radius_y < 0.613 * radius_x)
            ways_x = 1 if whole_at_x else ways_x
            ways_y = 1 if whole_at_y else ways_y
            for i in range(ways_x):
                for j in range(ways_y):
                    part_x = in_x if whole_at_x else parts_x[i]
                    part_y = in_y if whole_at_y else parts_y[j]
                    top = push(work.waiting, top, part_x, part_y, share / (ways_x * ways_y))
            continue
        level_x = min(max(level_x, least), LEVELS - 1)
        level_y = min(max(level_y, least), LEVELS - 1)
        rule_x = rules.points[count_x - 1, level_x, : rules.sizes[count_x - 1, level_x]]
        rule_y = rules.points[count_y - 1, level_y, : rules.sizes[count_y - 1, level_y]]
        x = Piece(in_x, at_x, rule_x)
        y = Piece(in_y, at_y, rule_y)
        if shared.corners:
            add_touching(x, y, measure * share, shared, cs, work.points, moments)
        else:
            span = (max(nearest, out.nearest), farthest)
            level = max(level_x, level_y)
            table = sum_moments(x, y, measure * share, span, level, out.since, work)
            _use_up(moments, table, out)


@inner
def _bits(members: int, weight: float) -> tuple[float, float, float]:
    return times(weight, (float(members & 1), float(members >> 1 & 1), float(members >> 2)))


@inner
def _product_means(partner: int, at_y: int, unit: float) -> tuple[float, float, float]:
    """Of v_a u_b over the shared simplex, for the corner a that lies at y's corner `partner`."""
    if partner < 0:
        return 0.0, 0.0, 0.0
    return plus(_bits(at_y, unit), _bits(1 << partner, unit))


@inner
def _twice_area(corners: Triple) -> float:
    return length(cross(minus(corners[1], corners[0]), minus(corners[2], corners[0])))


@inlined
def add_integrals(x: Triple, y: Triple, near: bool, work: Workspace, out: Integrals) -> None:
    """Add those of two elements to `out`. Only `near` ones can touch."""
    partner = work.partner
    at_x = 0
    at_y = 0
    count = 0
    for a in range(3):
        partner[a] = -1
        for b in range(3 * near):
            if x[a] == y[b]:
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
    shared = Shared(count, _bits(at_x, mean), _bits(at_y, mean), products)
    measure = _twice_area(x) * _twice_area(y) / (1 + (count == 3))
    # Each shared corner goes to the face of x or to that of y.
    for given in range(at_x + 1):
        taken = 0
        for a in range(3):
            if given >> a & 1 and partner[a] >= 0:
                taken |= 1 << partner[a]
        members = 7 & ~at_x | given, 7 & ~taken
        if not given & ~at_x and members[0] and members[1]:
            _integrate((x, y), members, measure, shared, work, out)
    if count:
        moments = stack(work.moments, 0, WIDTH, 0)
        low = 0.0
        farthest = distances(x, y, x[0])[1]
        while low < farthest:
            high = next_front(low, work.radial.cs)
            _use_up(moments, find_table(work.radial, low, high, runtime_int(WIDTH)), out)
            moments = shifted(moments, MOMENTS * WIDTH)
            low = high
