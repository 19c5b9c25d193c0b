"""The geometric factors of the 3D forms, integrated against the powers of the distance r.

With the linear shape functions v_a at x and u_b at y, and e = (x - y) / r, the factors are

    v_a u_b / r,    e e^T / r,    1 / r,    e v_a / r^2,    e u_b / r^2.

Each component is a row of `WIDTH` moments, against 1, s, s^2, ..., where s is r scaled to [-1, 1].
The moments do not depend on the lag. Their products with the polynomial coefficients of
kernel_tables.py are the integrals of the kernels, which `add_expansion` forms for eight lags at
a time.
"""

from typing import NamedTuple

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim3.kernel_tables import KernelTable, next_front
from tdbem_mpi.bem.dim3.kernels import A3, B3, CURL, EP3, ES3, FP, FS, KERNELS
from tdbem_mpi.mesh.vectors import Triple, Vector, combined, dot, length, minus, plus, times
from tdbem_mpi.runtime.compiled import inlined, inner, runtime_int
from tdbem_mpi.runtime.lanes import (
    WIDTH,
    Lanes,
    add_to,
    load,
    load_entry,
    powers,
    prefetch_rows,
    store,
    zero_lanes,
)
from tdbem_mpi.runtime.simd import MatrixView, shifted, with_row_stride


@inlined
def load_vector(rows: MatrixView, first: int) -> Vector:
    """Load a 3-vector from the three `rows` from `first` on; each component is a SIMD vector."""
    return load(rows, first), load(rows, first + 1), load(rows, first + 2)


@inlined
def store_vector(rows: MatrixView, first: int, value: Vector) -> None:
    store(rows, first, value[0])
    store(rows, first + 1, value[1])
    store(rows, first + 2, value[2])


@inlined
def add_vector(rows: MatrixView, first: int, value: Vector) -> None:
    add_to(rows, first, value[0])
    add_to(rows, first + 1, value[1])
    add_to(rows, first + 2, value[2])


# The first row of each factor. Of e e^T there are xx, yy, zz, and then yz, zx, xy.
HATS = 0
DYAD = 9
ONE = 15
E_X = 16
E_Y = 25
MOMENTS = 34
# The columns of the work array that lists the quadrature points of a piece, and their number.
_HATS_AT = 0
_POSITION = 3
_DIRECTION = 6
_REACH = 9
_INVERSE = 10
POINT_COLUMNS = 11
_GAUSS = (  # the four Gauss points on [0, 1], with their weights
    (0.06943184420297371, 0.17392742256872679),
    (0.33000947820757187, 0.32607257743127321),
    (0.66999052179242813, 0.32607257743127321),
    (0.93056815579702629, 0.17392742256872679),
)


class Piece(NamedTuple):
    """A point, an edge or a triangle within an element, with its Gauss rule.

    A point or an edge repeats its last corner, to have three.
    """

    barycentric: Triple  # of its corners, within the element
    corners: Triple
    rule: Floats  # (points, 4), as in `Rules`


@inlined
def _point(piece: Piece, index: int) -> tuple[Vector, Vector, float]:
    """The element's shape functions at one Gauss point of a piece, the point, and its weight."""
    abscissa = piece.rule[index, 0], piece.rule[index, 1], piece.rule[index, 2]
    return (
        combined(abscissa, piece.barycentric),
        combined(abscissa, piece.corners),
        piece.rule[index, 3],
    )


@inlined
def _list_points(piece: Piece, points: Floats) -> None:
    """Write the shape functions and the position of each Gauss point of a piece into `points`."""
    for j in range(len(piece.rule)):
        hats, position, _ = _point(piece, j)
        for k in range(3):
            points[j, _HATS_AT + k] = hats[k]
            points[j, _POSITION + k] = position[k]


@inlined
def _listed(points: Floats, j: int, first: int) -> Vector:
    return points[j, first], points[j, first + 1], points[j, first + 2]


@inlined
def _dyad(e: Vector, factor: Lanes) -> tuple[Vector, Vector]:
    """The diagonal of factor * e e^T, and then its entries yz, zx and xy."""
    x, y, z = times(factor, e)
    return (e[0] * x, e[1] * y, e[2] * z), (e[1] * z, e[2] * x, e[0] * y)


@inlined
def _add_dyad(out: MatrixView, squares: Vector, products: Vector) -> None:
    """Add a contribution to the moments `out` of the dyad e e^T / r, and of its trace 1 / r.

    e is the unit vector (x - y) / r. `squares` are the contribution's entries xx, yy and zz, and
    `products` its entries yz, zx and xy.
    """
    add_vector(out, DYAD, squares)
    add_vector(out, DYAD + 3, products)
    add_to(out, ONE, squares[0] + squares[1] + squares[2])


@inner
def add_separated(
    x: Piece,
    y: Piece,
    weight: float,
    span: tuple[float, float],
    zero: Lanes,
    points: Floats,
    out: MatrixView,
) -> None:
    """Add the moments of two pieces that do not touch to `out`, by a product Gauss rule.

    The moments are taken against the powers of s, which runs from -1 to 1 over the `span` of
    distances, and are scaled by `weight`. `zero` is a SIMD vector of zeros, whose length sets the
    number of powers. `points` (Gauss points, POINT_COLUMNS) is a work array.
    """
    middle = (span[0] + span[1]) / 2
    scale = 2 / (span[1] - span[0])
    _list_points(y, points)
    for i in range(len(x.rule)):
        v, here, outer = _point(x, i)
        hat = e_0 = e_1 = e_2 = squares = products = zero, zero, zero
        for j in range(len(y.rule)):
            u = _listed(points, j, _HATS_AT)
            between = minus(here, _listed(points, j, _POSITION))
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


class SharedSimplex(NamedTuple):
    """The vertex, edge or whole triangle that two elements share, and mean values over it."""

    corners: int  # 0 if the elements do not touch
    x: Vector  # the means of the shape functions v_a
    y: Vector  # of u_b
    products: Triple  # of v_a u_b


class Intervals(NamedTuple):
    """How the distances between two touching elements are cut into intervals, from r = 0 on."""

    cs: float
    width: float  # of each interval; 0 if they run from one wave front to the next
    last: float  # with a width, the end of the last interval


@inlined
def interval_end(intervals: Intervals, low: float) -> float:
    """The end of the interval of distances that starts at `low`."""
    if intervals.width:
        return min(low + intervals.width, intervals.last)
    return next_front(low, intervals.cs)


@inlined
def _along_ray(
    corners: int, reach: float, inverse: float, low: float, high: float
) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The moments along one ray r = w reach, for r between `low` and `high`.

    They are those of w^2, w (1 - w) and (1 - w)^2 over r, and of w and 1 - w over r^2. The measure
    is w^(4 - corners) (1 - w)^(corners - 1) dw, where the elements share `corners` corners.
    `reach` is the length of the ray, and `inverse` is 1 / reach.
    """
    width = min(high, reach) - low
    s_width = width * (2 / (high - low))
    scale = width * inverse * inverse
    far = both = near = e_near = zero_lanes()
    for abscissa, weight in _GAUSS:
        w = (low + abscissa * width) * inverse
        factor = powers(abscissa * s_width - 1, far) * (
            weight * scale * (w if corners < 2 else 1 - w)
        )
        # On one element, e (1 - w) / r^2 is odd in the direction: its principal value is zero.
        e_near = e_near + factor * ((1 - w) * inverse if corners < 3 else 0.0)
        factor = factor * (w if corners < 3 else 1 - w)
        far = far + factor * (w * w)
        both = both + factor * (w * (1 - w))
        near = near + factor * ((1 - w) * (1 - w))
    return far, both, near, (far + 2.0 * both + near) * inverse, e_near


@inlined
def _list_rays(here: Vector, count: int, points: Floats) -> float:
    """Store in `points` the direction and distance from each point to the point `here`.

    Only the first `count` points are used. Return the greatest distance.
    """
    longest = 0.0
    for j in range(count):
        between = minus(here, _listed(points, j, _POSITION))
        reach = length(between)
        points[j, _REACH] = reach
        points[j, _INVERSE] = 1 / reach
        longest = max(longest, reach)
        for k in range(3):
            points[j, _DIRECTION + k] = between[k] * (1 / reach)
    return longest


@inner
def add_touching(
    x: Piece,
    y: Piece,
    weight: float,
    shared: SharedSimplex,
    intervals: Intervals,
    points: Floats,
    out: MatrixView,
) -> None:
    """Add the moments of two touching elements, in coordinates that remove the singularity.

    A point of either element is w z + (1 - w) m, with m on the shared simplex and z on the piece
    `x` or `y`. Then r = w |z_x - z_y|, the integral over m is known, and that over w is cut into
    `intervals` of r. `out` has one set of moments for each of them.
    """
    _list_points(y, points)
    for i in range(len(x.rule)):
        v, here, outer = _point(x, i)
        longest = _list_rays(here, len(y.rule), points)
        low = 0.0
        rows = out
        while low < longest:
            high = interval_end(intervals, low)
            nears = zero_lanes()
            fars = boths = e_0 = e_1 = e_2 = e_nears = squares = products = nears, nears, nears
            for j in range(len(y.rule)):
                if points[j, _REACH] <= low:
                    continue
                far, both, near, e_far, e_near = _along_ray(
                    shared.corners, points[j, _REACH], points[j, _INVERSE], low, high
                )
                pair_weight = weight * outer * y.rule[j, 3]
                u = times(pair_weight, _listed(points, j, _HATS_AT))
                e = _listed(points, j, _DIRECTION)
                fars = plus(fars, times(far, u))
                boths = plus(boths, times(both, u))
                nears = nears + near * pair_weight
                along = times(e_far, e)
                e_0 = plus(e_0, times(u[0], along))
                e_1 = plus(e_1, times(u[1], along))
                e_2 = plus(e_2, times(u[2], along))
                e_nears = plus(e_nears, times(e_near * pair_weight, e))
                diagonal, rest = _dyad(e, e_far * (pair_weight * points[j, _REACH]))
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


# For each kernel in turn, the first row of the moments that it multiplies, and how many rows.
_OF_G = ((ONE, 1), (DYAD, 6))
_OF_GAMMA = ((E_X, 18), (E_X, 18))
_MOMENTS_OF_KERNEL = (
    *_OF_G,
    *_OF_G,
    *_OF_GAMMA,
    *_OF_G,
    *_OF_GAMMA,
    (HATS, 9),
    (HATS, 9),
    (ONE, 1),
)
# The first row of each kernel's integrals, and then their number.
INTEGRAL_ROWS = tuple(sum(count for _, count in _MOMENTS_OF_KERNEL[:k]) for k in range(KERNELS + 1))


@inner
def prefetch_table(table: KernelTable, first_kernel: int) -> None:
    """Start to load a table into the processor's cache, while its moments are being summed."""
    coefficients = table.coefficients
    first = shifted(coefficients, first_kernel * coefficients.next)
    prefetch_rows(with_row_stride(first, coefficients.next), KERNELS - first_kernel)


@inlined
def _expand_kernel(
    k: int, moments: MatrixView, coefficients: MatrixView, out: MatrixView, add: int
) -> None:
    """Sum moments times polynomial coefficients of kernel k, over three consecutive powers of s.

    The sums are added to the kernel's integrals in `out` if `add` is 1, and overwrite them if 0.
    """
    three = load_vector(shifted(coefficients, k * coefficients.next), 0)
    first, count = _MOMENTS_OF_KERNEL[k]
    for row in range(count):
        own = shifted(moments, (first + row) * WIDTH)
        value = dot(three, (load_entry(own, 0, 0), load_entry(own, 0, 1), load_entry(own, 0, 2)))
        if add:
            add_to(out, INTEGRAL_ROWS[k] + row, value)
        else:
            store(out, INTEGRAL_ROWS[k] + row, value)


@inlined
def _expand_three(
    moments: MatrixView, coefficients: MatrixView, first_kernel: int, out: MatrixView, add: int
) -> None:
    """Apply `_expand_kernel` to all kernels from `first_kernel` on.

    W's kernels are named one by one: the compiler unrolls a kernel's rows only if it knows which.
    """
    for k in range(A3):
        if k >= first_kernel:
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
    moments: MatrixView,
    table: KernelTable,
    column: int,
    first_kernel: int,
    out: MatrixView,
    power: int,
) -> None:
    """Add moments times coefficients to the kernels' integrals `out`, for eight lags.

    The lags are the table's from `column` on. The sum runs over the powers of s from `power` on.
    """
    for at in range(power, table.terms, 3):
        coefficients = shifted(table.coefficients, at * table.columns + column)
        _expand_three(shifted(moments, at), coefficients, first_kernel, out, runtime_int(1))


@inlined
def set_expansion(
    moments: MatrixView, table: KernelTable, column: int, first_kernel: int, out: MatrixView
) -> None:
    """Set the integrals `out` to moments times coefficients, for eight lags from `column`."""
    _expand_three(moments, shifted(table.coefficients, column), first_kernel, out, runtime_int(0))
    if table.terms > 3:
        add_expansion(moments, table, column, first_kernel, out, runtime_int(3))


@inner
def clear_moments(moments: MatrixView) -> None:
    """Set one set of moments to zero."""
    for row in range(MOMENTS):
        store(moments, row, zero_lanes())
