"""The integrals of the kernels, with their geometric factors, over one pair of triangles."""

import math
from typing import NamedTuple

from tdbem_mpi.geometry.vectors import (
    Triple,
    Vector,
    cross,
    dot,
    length,
    minus,
    plus,
    times,
    triple_of,
)
from tdbem_mpi.operators.space.expansion import add_expansion, clear_moments
from tdbem_mpi.operators.space.moments import MOMENTS, Piece, Shared, add_touching
from tdbem_mpi.operators.space.pieces import ball, corners_of, face, push, split
from tdbem_mpi.operators.space.radial import Table, find_table, next_front
from tdbem_mpi.operators.space.rules import LEVELS, MANY_FRONTS, level_for
from tdbem_mpi.operators.space.workspace import Workspace, sum_moments
from tdbem_mpi.runtime.compiled import inlined, inner, whole
from tdbem_mpi.runtime.lanes import WIDTH
from tdbem_mpi.runtime.simd import Stack, shifted, stack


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
        add_expansion(moments, table, column, out.since, shifted(rows, column), whole(0))
    clear_moments(moments)


@inlined
def distances(x: Triple, y: Triple, between: Vector) -> tuple[float, float]:
    """The gap of two pieces along the line `between` their centres, and their greatest distance."""
    nearest, farthest = math.inf, 0.0
    for a in x:
        for b in y:
            step = minus(a, b)
            nearest, farthest = min(nearest, dot(step, between)), max(farthest, dot(step, step))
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
    accuracy, rules, cs = work.accuracy, work.rules, work.radial.cs
    (whole_x, count_x), (whole_y, count_y) = face(members[0]), face(members[1])
    measure /= (1 + (count_x == 3)) * (1 + (count_y == 3))
    least, moments = 0, stack(work.moments, 0, WIDTH, 0)
    if shared.corners:
        radius = max(ball(elements[0], 3)[1], ball(elements[1], 3)[1])
        least = accuracy.touching + (2 * radius > MANY_FRONTS * cs)
    top = push(work.waiting, whole(0), whole_x, whole_y, 1.0)
    while top:
        top -= 1
        share = work.waiting.weights[top]
        in_x, in_y = triple_of(work.waiting.shares[top, 0]), triple_of(work.waiting.shares[top, 1])
        at_x, at_y = corners_of(in_x, elements[0]), corners_of(in_y, elements[1])
        (centre_x, radius_x), (centre_y, radius_y) = ball(at_x, count_x), ball(at_y, count_y)
        nearest, farthest = distances(at_x, at_y, minus(centre_x, centre_y))
        level_x = level_for(accuracy, radius_x, nearest, cs)
        level_y = level_for(accuracy, radius_y, nearest, cs)
        if max(level_x, level_y) == LEVELS and share > accuracy.smallest:
            ways_x, parts_x = split(in_x, at_x, count_x)
            ways_y, parts_y = split(in_y, at_y, count_y)
            # A piece stays whole if its rule suits it, or while the other is far larger.
            whole_at_x = level_x < LEVELS or (level_y == LEVELS and radius_x < 0.613 * radius_y)
            whole_at_y = level_y < LEVELS or (level_x == LEVELS and radius_y < 0.613 * radius_x)
            ways_x, ways_y = 1 if whole_at_x else ways_x, 1 if whole_at_y else ways_y
            for i in range(ways_x):
                for j in range(ways_y):
                    part_x = in_x if whole_at_x else parts_x[i]
                    part_y = in_y if whole_at_y else parts_y[j]
                    top = push(work.waiting, top, part_x, part_y, share / (ways_x * ways_y))
            continue
        level_x, level_y = (
            min(max(level_x, least), LEVELS - 1),
            min(max(level_y, least), LEVELS - 1),
        )
        rule_x = rules.points[count_x - 1, level_x, : rules.sizes[count_x - 1, level_x]]
        rule_y = rules.points[count_y - 1, level_y, : rules.sizes[count_y - 1, level_y]]
        x, y = Piece(in_x, at_x, rule_x), Piece(in_y, at_y, rule_y)
        if shared.corners:
            add_touching(x, y, measure * share, shared, cs, work.points, moments)
        else:
            span, level = (max(nearest, out.nearest), farthest), max(level_x, level_y)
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
    partner, at_x, at_y, count = work.partner, 0, 0, 0
    for a in range(3):
        partner[a] = -1
        for b in range(3 * near):
            if x[a] == y[b]:
                partner[a], at_x, at_y, count = b, at_x | 1 << a, at_y | 1 << b, count + 1
    mean, product = 1 / max(count, 1), 1 / max(count * (count + 1), 1)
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
        moments, low, farthest = stack(work.moments, 0, WIDTH, 0), 0.0, distances(x, y, x[0])[1]
        while low < farthest:
            high = next_front(low, work.radial.cs)
            _use_up(moments, find_table(work.radial, low, high, whole(WIDTH)), out)
            moments, low = shifted(moments, MOMENTS * WIDTH), high
