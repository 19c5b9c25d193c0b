"""The geometric factors of the forms, integrated against the powers of the distance.

With hat functions v_a at x and u_b at y, and e = (x - y) / r, the factors are

    v_a u_b / r,    e e^T / r,    1 / r,    e v_a / r^2,    e u_b / r^2.

Each is a row of `WIDTH` moments, against 1, s, s^2, ..., where s is as in radial.py.
"""

from typing import NamedTuple

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.vectors import Triple, Vector, combined, length, minus, plus, times
from tdbem_mpi.operators.space.radial import next_front
from tdbem_mpi.operators.space.rows import add_vector
from tdbem_mpi.runtime.compiled import inlined, inner
from tdbem_mpi.runtime.lanes import WIDTH, Lanes, add_to, leading, powers
from tdbem_mpi.runtime.simd import Stack, shifted

# The first row of each factor. Of e e^T there are xx, yy, zz, and then yz, zx, xy.
HATS, DYAD, ONE, E_X, E_Y, MOMENTS = 0, 9, 15, 16, 25, 34
# The columns of the scratch for the points of a piece, and their number.
_HATS_AT, _POSITION, _DIRECTION, _REACH, _INVERSE, ROOM = 0, 3, 6, 9, 10, 11
_GAUSS = (  # four points on [0, 1]
    (0.06943184420297371, 0.17392742256872679),
    (0.33000947820757187, 0.32607257743127321),
    (0.66999052179242813, 0.32607257743127321),
    (0.93056815579702629, 0.17392742256872679),
)


class Piece(NamedTuple):
    """A point, an edge or a triangle within an element. Corners that it lacks repeat the last."""

    shares: Triple  # the barycentric coordinates of its corners
    corners: Triple
    rule: Floats  # (points, 4), as in `Rules`


@inlined
def _point(piece: Piece, index: int) -> tuple[Vector, Vector, float]:
    """The values of the hat functions, the position and the weight."""
    place = piece.rule[index, 0], piece.rule[index, 1], piece.rule[index, 2]
    return combined(place, piece.shares), combined(place, piece.corners), piece.rule[index, 3]


@inlined
def _list_points(piece: Piece, room: Floats) -> None:
    for j in range(len(piece.rule)):
        hats, position, _ = _point(piece, j)
        for k in range(3):
            room[j, _HATS_AT + k], room[j, _POSITION + k] = hats[k], position[k]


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
    middle, scale = (span[0] + span[1]) / 2, 2 / (span[1] - span[0])
    _list_points(y, room)
    for i in range(len(x.rule)):
        v, here, outer = _point(x, i)
        hat = e_0 = e_1 = e_2 = squares = products = zero, zero, zero
        for j in range(len(y.rule)):
            u, between = _listed(room, j, _HATS_AT), minus(here, _listed(room, j, _POSITION))
            r = length(between)
            inverse = 1 / r
            e = times(inverse, between)
            factor = powers((r - middle) * scale, zero) * (weight * outer * y.rule[j, 3] * inverse)
            hat, along = plus(hat, times(factor, u)), times(factor * inverse, e)
            e_0 = plus(e_0, times(u[0], along))
            e_1 = plus(e_1, times(u[1], along))
            e_2 = plus(e_2, times(u[2], along))
            diagonal, rest = _dyad(e, factor)
            squares, products = plus(squares, diagonal), plus(products, rest)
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
    s_width, scale = width * (2 / (high - low)), width * inverse * inverse
    far = both = near = e_near = leading(0)
    for place, weight in _GAUSS:
        w = (low + place * width) * inverse
        factor = powers(place * s_width - 1, far) * (weight * scale * (w if corners < 2 else 1 - w))
        # On one element, e (1 - w) / r^2 is odd in the direction: its principal value is zero.
        e_near = e_near + factor * ((1 - w) * inverse if corners < 3 else 0.0)
        factor = factor * (w if corners < 3 else 1 - w)
        far, both = far + factor * (w * w), both + factor * (w * (1 - w))
        near = near + factor * ((1 - w) * (1 - w))
    return far, both, near, (far + 2.0 * both + near) * inverse, e_near


@inlined
def _list_rays(here: Vector, count: int, room: Floats) -> float:
    """From the listed points to `here`. Return the length of the longest."""
    longest = 0.0
    for j in range(count):
        between = minus(here, _listed(room, j, _POSITION))
        reach = length(between)
        room[j, _REACH], room[j, _INVERSE], longest = reach, 1 / reach, max(longest, reach)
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
        longest, low, rows = _list_rays(here, len(y.rule), room), 0.0, out
        while low < longest:
            high, nears = next_front(low, cs), leading(0)
            fars = boths = e_0 = e_1 = e_2 = e_nears = squares = products = nears, nears, nears
            for j in range(len(y.rule)):
                if room[j, _REACH] <= low:
                    continue
                far, both, near, e_far, e_near = _along_ray(
                    shared.corners, room[j, _REACH], room[j, _INVERSE], low, high
                )
                share = weight * outer * y.rule[j, 3]
                u, e = times(share, _listed(room, j, _HATS_AT)), _listed(room, j, _DIRECTION)
                fars, boths = plus(fars, times(far, u)), plus(boths, times(both, u))
                nears, along = nears + near * share, times(e_far, e)
                e_0 = plus(e_0, times(u[0], along))
                e_1 = plus(e_1, times(u[1], along))
                e_2 = plus(e_2, times(u[2], along))
                e_nears = plus(e_nears, times(e_near * share, e))
                diagonal, rest = _dyad(e, e_far * (share * room[j, _REACH]))
                squares, products = plus(squares, diagonal), plus(products, rest)
            toward_v = plus(fars, times(boths[0] + boths[1] + boths[2], shared.y))
            for a, part in enumerate((e_0, e_1, e_2)):
                hats = plus(times(v[a], toward_v), times(shared.x[a], boths))
                add_vector(rows, HATS + 3 * a, plus(hats, times(nears, shared.products[a])))
                at_x = plus(times(v[a], plus(plus(e_0, e_1), e_2)), times(shared.x[a], e_nears))
                add_vector(rows, E_X + 3 * a, at_x)
                add_vector(rows, E_Y + 3 * a, plus(part, times(shared.y[a], e_nears)))
            _add_dyad(rows, squares, products)
            low, rows = high, shifted(rows, MOMENTS * WIDTH)
