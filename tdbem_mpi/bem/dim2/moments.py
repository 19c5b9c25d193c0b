"""The moments of an element pair on the radial cells, from its quadrature points.

Points of the plane are complex numbers. With x on the first element, y on the second, r = |x - y|
and e = (x - y)/r, the moments are the double integrals of

    P_a(x) P_b(y) g T_j(cell variable of r),    g = 1, e^2, e/r,

for the Legendre polynomials P_0 and P_1 of each element and the Chebyshev polynomials T. With
m = 2a + b, row m holds g = 1, rows DEVIATOR + 2m and the next the real and imaginary part for
e^2, and rows `vector` + 2m and the next those for e/r. Constant tractions need only m = 0 of
e^2, and m = 0 to 2 of e/r.
"""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim2.kernel_tables import Accuracy, RadialCells, gauss
from tdbem_mpi.runtime.compiled import inner
from tdbem_mpi.runtime.simd import ProductShape, add_row_products, view_of

DEVIATOR = 4  # the first row of the moments with e^2
BATCH = 248  # quadrature points that are collected before their moments are taken


class Workspace(NamedTuple):
    """The Gauss rules and the work arrays for the integration of one pair of elements."""

    rules: tuple[Floats, Floats, Floats, Floats]  # outer and inner; then the same for near pairs
    contour_rule: Floats  # the rule along a curve of constant r
    vector: int  # the first row of the moments with e/r
    breaks: Floats  # where an integral is cut into pieces
    outer: Floats  # (points, 5): the points of the outer integral; see `_outer_points`
    points: Floats  # (5, batch): position on each element, x - y, and weight
    factors: Floats  # (rows, batch)
    chebyshev: Floats  # (terms, batch)
    moments: Floats  # (rows, cells * terms)


def _outer_rule(count: int) -> Floats:
    """The rule for each piece of the outer integral, as rows of points and weights.

    With ten points or more it is mapped by 3s^2 - 2s^3, which smooths square roots at the ends.
    """
    s, weights = gauss(count)
    if count < 10:
        return gauss(count)
    return np.array([s * s * (3 - 2 * s), 6 * s * (1 - s) * weights])


def make_workspace(
    cells: RadialCells, longest: float, accuracy: Accuracy, linear_tractions: bool
) -> Workspace:
    """Rules and work arrays that suffice for any pair of elements no longer than `longest`."""
    reached = np.searchsorted(cells.edges, cells.edges + 2 * longest) - np.arange(cells.edges.size)
    count = int(reached.max()) + 3
    outer = accuracy.outer
    across = accuracy.inner
    vector, rows = (12, 20) if linear_tractions else (6, 12)
    return Workspace(
        (_outer_rule(outer), gauss(across), _outer_rule(outer + 2), gauss(across + 2)),
        gauss(outer - 1),
        vector,
        np.empty(6 * count + 6),
        np.empty((2 * (6 * count + 1) * (outer + 2), 5)),
        np.empty((5, BATCH)),
        np.empty((rows, BATCH)),
        np.empty((accuracy.terms, BATCH)),
        np.empty((rows, count * accuracy.terms)),
    )


@inner
def add_moments(count: int, cells: RadialCells, cell: int, slot: int, work: Workspace) -> None:
    """Add the first `count` quadrature points of `work.points`, all in one cell, to the moments.

    `cell` is the index of that radial cell in `cells`, and `slot` its index counted from the first
    cell that the pair's distances reach. The points are overwritten.
    """
    points = work.points
    factors = work.factors
    chebyshev = work.chebyshev
    front = cells.fronts[cell]
    low = cells.edges[cell]
    high = cells.edges[cell + 1]
    start = math.sqrt(front - low)
    scale = 2 * (start + math.sqrt(front - high)) / (high - low)
    for i in range(count):
        r = math.sqrt(points[2, i] ** 2 + points[3, i] ** 2)
        chebyshev[1, i] = scale * (r - low) / (start + math.sqrt(abs(front - r))) - 1
    for i in range(count):
        chebyshev[0, i] = 1.0
    for j in range(2, chebyshev.shape[0]):
        now = chebyshev[j]
        last = chebyshev[j - 1]
        before = chebyshev[j - 2]
        first = chebyshev[1]
        for i in range(count):
            now[i] = 2 * first[i] * last[i] - before[i]
    for a in range(2):
        for b in range(2):
            row = factors[2 * a + b]
            for i in range(count):
                on_x = 2 * points[0, i] - 1
                on_y = 2 * points[1, i] - 1
                row[i] = points[4, i] * (on_x if a else 1.0) * (on_y if b else 1.0)
    for i in range(count):  # overwrite the points with e^2 and e/r
        x = points[2, i]
        y = points[3, i]
        inverse = 1 / (x * x + y * y)
        points[0, i] = (x * x - y * y) * inverse
        points[1, i] = 2 * x * y * inverse
        points[2, i] = x * inverse
        points[3, i] = y * inverse
    for number in range(DEVIATOR, len(factors)):
        of_vector = number >= work.vector
        m, part = divmod(number - (work.vector if of_vector else DEVIATOR), 2)
        row = factors[number]
        shape = factors[m]
        factor = points[2 * of_vector + part]
        for i in range(count):
            row[i] = shape[i] * factor[i]
    terms = chebyshev.shape[0]
    out = view_of(work.moments, slot * terms, work.moments.shape[1], 0)
    left = view_of(factors, 0, BATCH, 0)
    right = view_of(chebyshev, 0, BATCH, 0)
    add_row_products(left, right, out, ProductShape(len(factors), count, terms, 1))
