"""The geometric factors of the forms, integrated against the powers of the distance.

With hat functions v_a at x and u_b at y, and e = (x - y) / r, the factors are

    v_a u_b / r,    e e^T / r,    1 / r,    e v_a / r^2,    e u_b / r^2.

Each is a row of `WIDTH` moments, against 1, s, s^2, ..., where s is as in radial.py.

Gauss rules on points, edges and triangles, at four levels, and which level a piece needs.

Vectors of lanes, in three consecutive rows of memory.

From the moments of a pair of pieces to the integrals of each kernel, eight lags at a time.
"""

import math
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dim3.kernel_tables import Table, next_front
from tdbem_mpi.bem.dim3.kernels import A3, B3, CURL, EP3, ES3, FP, FS, KERNELS
from tdbem_mpi.mesh.vectors import Triple, Vector, combined, dot, length, minus, plus, times
from tdbem_mpi.runtime.compiled import inlined, inner, runtime_int
from tdbem_mpi.runtime.lanes import (
    WIDTH,
    Lanes,
    add_to,
    fetch,
    leading,
    load,
    number,
    powers,
    store,
)
from tdbem_mpi.runtime.simd import Stack, shifted


@inlined
def load_vector(rows: Stack, first: int) -> Vector:
    return load(rows, first), load(rows, first + 1), load(rows, first + 2)


@inlined
def store_vector(rows: Stack, first: int, value: Vector) -> None:
    store(rows, first, value[0])
    store(rows, first + 1, value[1])
    store(rows, first + 2, value[2])


@inlined
def add_vector(rows: Stack, first: int, value: Vector) -> None:
    add_to(rows, first, value[0])
    add_to(rows, first + 1, value[1])
    add_to(rows, first + 2, value[2])


LEVELS = 4
MOST_POINTS = 16
# Of the polynomials in the distance. With more than its rule integrates well, a nearly
# incompressible body, or one with short steps, is unstable.
TERMS = 3, 4, 5, 6
MANY_FRONTS = 12.37  # where touching elements span more, they take the next level
# D. A. Dunavant's rules of degree 2, 4, 6 and 8, as orbits: a weight and two barycentric
# coordinates. They are symmetric, so the order of a triangle's nodes does not matter.
_ORBITS = (
    ((1 / 3, 1 / 6, 1 / 6),),
    (
        (0.223381589678011, 0.445948490915965, 0.445948490915965),
        (0.109951743655322, 0.091576213509771, 0.091576213509771),
    ),
    (
        (0.116786275726379, 0.249286745170910, 0.249286745170910),
        (0.050844906370207, 0.063089014491502, 0.063089014491502),
        (0.082851075618374, 0.053145049844817, 0.310352451033784),
    ),
    (
        (0.144315607677787, 1 / 3, 1 / 3),
        (0.095091634267285, 0.459292588292723, 0.459292588292723),
        (0.103217370534718, 0.170569307751760, 0.170569307751760),
        (0.032458497623198, 0.050547228317031, 0.050547228317031),
        (0.027230314174435, 0.008394777409958, 0.263112829634638),
    ),
)
Limits = tuple[float, float, float, float]


class Accuracy(NamedTuple):
    """A piece takes the first level whose limits it keeps. If it keeps none, it is split.

    The odd values keep the pieces of a regular mesh away from the limits.
    """

    nearness: Limits  # its radius over the sum of that and its gap to the other piece
    fronts: Limits  # the steps that an S wave takes to cross it
    touching: int  # the least level where elements touch
    smallest: float  # a pair of pieces with a smaller share of the pair of elements is not split


ACCURACIES = {
    "default": Accuracy(
        (0.1437, 0.4013, 0.5531, 0.6537), (6.13, 12.37, math.inf, math.inf), 2, 2e-5
    ),
    "fine": Accuracy((0.0513, 0.2031, 0.3513, 0.5237), (0.313, 1.131, 2.713, math.inf), 2, 5e-6),
    "finest": Accuracy((0.0113, 0.0813, 0.2031, 0.3037), (0.051, 0.313, 0.713, 1.713), 3, 1e-6),
}


class Rules(NamedTuple):
    """By the corners of the piece less one, and the level."""

    sizes: Ints  # (3, LEVELS)
    points: Floats  # (3, LEVELS, MOST_POINTS, 4): barycentric coordinates, and a weight


def _triangle_rule(level: int) -> Floats:
    rows = []
    for weight, a, b in _ORBITS[level]:
        third = a if a == 1 / 3 else 1 - a - b
        rows += [(*place, weight) for place in sorted(set(permutations((a, b, third))))]
    return np.array(rows)


def _edge_rule(level: int) -> Floats:
    s, weights = leggauss(2 * level + 2)
    return np.column_stack([(1 - s) / 2, (1 + s) / 2, 0 * s, weights / 2])


@cache
def make_rules() -> Rules:
    rules = Rules(np.zeros((3, LEVELS), np.int64), np.zeros((3, LEVELS, MOST_POINTS, 4)))
    for level in range(LEVELS):
        each = np.array([[1.0, 0, 0, 1]]), _edge_rule(level), _triangle_rule(level)
        for shape, rule in enumerate(each):
            rules.sizes[shape, level] = len(rule)
            rules.points[shape, level, : len(rule)] = rule
    return rules


@inner
def level_for(accuracy: Accuracy, radius: float, gap: float, cs: float) -> int:
    """LEVELS if the piece should be split."""
    level = 0
    while level < LEVELS and (
        radius > accuracy.nearness[level] * (radius + gap)
        or 2 * radius > accuracy.fronts[level] * cs
    ):
        level += 1
    return level


# The first row of each factor. Of e e^T there are xx, yy, zz, and then yz, zx, xy.
HATS = 0
DYAD = 9
ONE = 15
E_X = 16
E_Y = 25
MOMENTS = 34
# The columns of the scratch for the points of a piece, and their number.
_HATS_AT = 0
_POSITION = 3
_DIRECTION = 6
_REACH = 9
_INVERSE = 10
ROOM = 11
_GAUSS = (  # four points on [0, 1]
    (0.06943184420297371, 0.17392742256872679),
    (0.33000947820757187, 0.32607257743127321),
    (0.66999052179242813, 0.32607257743127321),
    (0.93056815579702629, 0.17392742256872679),
)


class Piece(NamedTuple):
    """A point, an edge or a triangle within an element. Corners that it lacks repeat the last."""

    barycentric: Triple  # the barycentric coordinates of its corners
    corners: Triple
    rule: Floats  # (points, 4), as in `Rules`


@inlined
def _point(piece: Piece, index: int) -> tuple[Vector, Vector, float]:
    """The values of the hat functions, the position and the weight."""
    place = piece.rule[index, 0], piece.rule[index, 1], piece.rule[index, 2]
    return combined(place, piece.barycentric), combined(place, piece.corners), piece.rule[index, 3]


@inlined
def _list_points(piece: Piece, room: Floats) -> None:
    for j in range(len(piece.rule)):
        hats, position, _ = _point(piece, j)
        for k in range(3):
            room[j, _HATS_AT + k] = hats[k]
            room[j, _POSITION + k] = position[k]


@inlined
def _listed(room: Floats, j: int, first: int) -> Vector:
    return room[j, first], room[j, first + 1], room[j, first + 2]


@inlined
def _dyad(e: Vector, factor: Lanes) -> tuple[Vector, Vector]:
    x, y, z = times(factor, e)
    return (e[0] * x, e[1] * y, e[2] * z), (e[1] * z, e[2] * x, e[0] * y)


@inlined
def _add_dyad(out: Stack, squares: Vector, products: Vector) -> None:
    add_vector(out, DYAD, squares)
    add_vector(out, DYAD + 3, products)
    add_to(out, ONE, squares[0] + squares[1] + squares[2])


@inner
def add_apart(
    x: Piece,
    y: Piece,
    weight: float,
    span: tuple[float, float],
    zero: Lanes,
    room: Floats,
    out: Stack,
) -> None:
    """By the product of the two rules. s runs over the `span`; `room` (points, ROOM) is scratch.

    There are as many moments as `zero` has lanes.
    """
    middle = (span[0] + span[1]) / 2
    scale = 2 / (span[1] - span[0])
    _list_points(y, room)
    for i in range(len(x.rule)):
        v, here, outer = _point(x, i)
        hat = e_0 = e_1 = e_2 = squares = products = zero, zero, zero
        for j in range(len(y.rule)):
            u = _listed(room, j, _HATS_AT)
            between = minus(here, _listed(room, j, _POSITION))
            r = length(between)
            inverse = 1 / r
            e = times(inverse, between)
            factor = powers((r - middle) * scale, zero) * (weight * outer * y.rule[j, 3] * inverse)
            hat = plus(hat, times(factor, u))
            along = times(factor * inverse, e)
            e_0 = plus(e_0, times(u[0], along))
            e_1 = plus(e_1, times(u[1], along))
            e_2 = plus(e_2, times(u[2], along))
            diagonal, rest = _dyad(e, factor)
            squares = plus(squares, diagonal)
            products = plus(products, rest)
        for a, part in enumerate((e_0, e_1, e_2)):
            add_vector(out, HATS + 3 * a, times(v[a], hat))
            add_vector(out, E_X + 3 * a, times(v[a], plus(plus(e_0, e_1), e_2)))
            add_vector(out, E_Y + 3 * a, part)
        _add_dyad(out, squares, products)


class Shared(NamedTuple):
    """The corners that two elements have in common, and means over the simplex that they span."""

    corners: int
    x: Vector  # of the hat functions of each element
    y: Vector
    products: Triple  # of v_a u_b


@inlined
def _along_ray(
    corners: int, reach: float, inverse: float, low: float, high: float
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """For r = w reach between two fronts, the moments of w^2, w (1 - w) and (1 - w)^2 over r, and
    of w and 1 - w over r^2. The measure is w^(4 - corners) (1 - w)^(corners - 1) dw, and `inverse`
    is 1 / reach.
    """
    width = min(high, reach) - low
    s_width = width * (2 / (high - low))
    scale = width * inverse * inverse
    far = both = near = e_near = leading(0)
    for place, weight in _GAUSS:
        w = (low + place * width) * inverse
        factor = powers(place * s_width - 1, far) * (weight * scale * (w if corners < 2 else 1 - w))
        # On one element, e (1 - w) / r^2 is odd in the direction: its principal value is zero.
        e_near = e_near + factor * ((1 - w) * inverse if corners < 3 else 0.0)
        factor = factor * (w if corners < 3 else 1 - w)
        far = far + factor * (w * w)
        both = both + factor * (w * (1 - w))
        near = near + factor * ((1 - w) * (1 - w))
    return far, both, near, (far + 2.0 * both + near) * inverse, e_near


@inlined
def _list_rays(here: Vector, count: int, room: Floats) -> float:
    """From the listed points to `here`. Return the length of the longest."""
    longest = 0.0
    for j in range(count):
        between = minus(here, _listed(room, j, _POSITION))
        reach = length(between)
        room[j, _REACH] = reach
        room[j, _INVERSE] = 1 / reach
        longest = max(longest, reach)
        for k in range(3):
            room[j, _DIRECTION + k] = between[k] * (1 / reach)
    return longest


@inner
def add_touching(
    x: Piece, y: Piece, weight: float, shared: Shared, cs: float, room: Floats, out: Stack
) -> None:
    """For the points w z + (1 - w) m of both elements, with z on a piece and m on what they share.

    Then r = w |z_x - z_y|, and w is cut at the fronts. `out` has the moments of each stretch
    between two fronts in turn.
    """
    _list_points(y, room)
    for i in range(len(x.rule)):
        v, here, outer = _point(x, i)
        longest = _list_rays(here, len(y.rule), room)
        low = 0.0
        rows = out
        while low < longest:
            high = next_front(low, cs)
            nears = leading(0)
            fars = boths = e_0 = e_1 = e_2 = e_nears = squares = products = nears, nears, nears
            for j in range(len(y.rule)):
                if room[j, _REACH] <= low:
                    continue
                far, both, near, e_far, e_near = _along_ray(
                    shared.corners, room[j, _REACH], room[j, _INVERSE], low, high
                )
                share = weight * outer * y.rule[j, 3]
                u = times(share, _listed(room, j, _HATS_AT))
                e = _listed(room, j, _DIRECTION)
                fars = plus(fars, times(far, u))
                boths = plus(boths, times(both, u))
                nears = nears + near * share
                along = times(e_far, e)
                e_0 = plus(e_0, times(u[0], along))
                e_1 = plus(e_1, times(u[1], along))
                e_2 = plus(e_2, times(u[2], along))
                e_nears = plus(e_nears, times(e_near * share, e))
                diagonal, rest = _dyad(e, e_far * (share * room[j, _REACH]))
                squares = plus(squares, diagonal)
                products = plus(products, rest)
            toward_v = plus(fars, times(boths[0] + boths[1] + boths[2], shared.y))
            for a, part in enumerate((e_0, e_1, e_2)):
                hats = plus(times(v[a], toward_v), times(shared.x[a], boths))
                add_vector(rows, HATS + 3 * a, plus(hats, times(nears, shared.products[a])))
                at_x = plus(times(v[a], plus(plus(e_0, e_1), e_2)), times(shared.x[a], e_nears))
                add_vector(rows, E_X + 3 * a, at_x)
                add_vector(rows, E_Y + 3 * a, plus(part, times(shared.y[a], e_nears)))
            _add_dyad(rows, squares, products)
            low = high
            rows = shifted(rows, MOMENTS * WIDTH)


# For each kernel in turn, the first of the moments that it meets, and how many.
_OF_G = ((ONE, 1), (DYAD, 6))
_OF_GAMMA = ((E_X, 18), (E_X, 18))
_MET = (*_OF_G, *_OF_G, *_OF_GAMMA, *_OF_G, *_OF_GAMMA, (HATS, 9), (HATS, 9), (ONE, 1))
# The first row of each kernel's integrals, and then their number.
ROWS = tuple(sum(count for _, count in _MET[:k]) for k in range(KERNELS + 1))


@inner
def fetch_table(table: Table, since: int) -> None:
    """There are too many tables for the cache. Ask for one before its moments are summed."""
    coefficients = table.coefficients
    first = shifted(coefficients, since * coefficients.next)
    fetch(Stack(first.address, coefficients.next, 1, 0, 8), KERNELS - since)


@inlined
def _expand_kernel(k: int, moments: Stack, coefficients: Stack, out: Stack, add: int) -> None:
    """By three powers of s."""
    three = load_vector(shifted(coefficients, k * coefficients.next), 0)
    first, count = _MET[k]
    for row in range(count):
        own = shifted(moments, (first + row) * WIDTH)
        value = dot(three, (number(own, 0, 0), number(own, 0, 1), number(own, 0, 2)))
        if add:
            add_to(out, ROWS[k] + row, value)
        else:
            store(out, ROWS[k] + row, value)


@inlined
def _expand_three(moments: Stack, coefficients: Stack, since: int, out: Stack, add: int) -> None:
    """The compiler unrolls the rows of a kernel only if it knows which kernel that is."""
    for k in range(A3):
        if k >= since:
            _expand_kernel(k, moments, coefficients, out, add)
    _expand_kernel(runtime_int(A3), moments, coefficients, out, add)
    _expand_kernel(runtime_int(B3), moments, coefficients, out, add)
    _expand_kernel(runtime_int(EP3), moments, coefficients, out, add)
    _expand_kernel(runtime_int(ES3), moments, coefficients, out, add)
    _expand_kernel(runtime_int(FP), moments, coefficients, out, add)
    _expand_kernel(runtime_int(FS), moments, coefficients, out, add)
    _expand_kernel(runtime_int(CURL), moments, coefficients, out, add)


@inner
def add_expansion(
    moments: Stack, table: Table, column: int, since: int, out: Stack, power: int
) -> None:
    """For the kernels from `since` on, and the table's lags from `column` on: add to `out` the sum
    of moment times coefficient, over the powers of s from `power` on.
    """
    for at in range(power, table.terms, 3):
        coefficients = shifted(table.coefficients, at * table.columns + column)
        _expand_three(shifted(moments, at), coefficients, since, out, runtime_int(1))


@inlined
def set_expansion(moments: Stack, table: Table, column: int, since: int, out: Stack) -> None:
    """The same with = for +=, and for all powers."""
    _expand_three(moments, shifted(table.coefficients, column), since, out, runtime_int(0))
    if table.terms > 3:
        add_expansion(moments, table, column, since, out, runtime_int(3))


@inner
def clear_moments(moments: Stack) -> None:
    for row in range(MOMENTS):
        store(moments, row, leading(0))
