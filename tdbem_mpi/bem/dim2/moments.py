"""The moments of an element pair on the radial cells, from its quadrature points.

Points of the plane are complex numbers. With x on the first element, y on the second, r = |x - y|
and e = (x - y)/r, the moments are the double integrals of

    P_a(x) P_b(y) g T_j(cell variable of r),    g = 1, e^2, e/r,

for the Legendre polynomials P_0 and P_1 of each element and the Chebyshev polynomials T. With
m = 2a + b, row m holds g = 1, rows DEVIATOR + 2m and the next the real and imaginary part for
e^2, and rows `vector` + 2m and the next those for e/r. Constant tractions need only the first m.

Distances between elements. Points are complex numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim2.kernel_tables import Accuracy, Cells, gauss
from tdbem_mpi.runtime.compiled import inner
from tdbem_mpi.runtime.simd import gemm, window

DEVIATOR = 4
BATCH = 248  # points gathered before their moments are taken


class Workspace(NamedTuple):
    rules: tuple[Floats, Floats, Floats, Floats]  # outer and inner; then the same for near pairs
    level: Floats  # the rule along a curve of constant r
    vector: int  # the first row of the moments with e/r
    breaks: Floats
    outer: Floats  # (points, 5): position, weight, foot, height, and 1 if the roles are swapped
    points: Floats  # (5, batch): position on each element, x - y, and weight
    factors: Floats  # (rows, batch)
    chebyshev: Floats  # (terms, batch)
    moments: Floats  # (rows, cells * terms)


def _outer_rule(count: int) -> Floats:
    """Given enough points, the map 3s^2 - 2s^3 pays: it smooths the ends of each piece."""
    s, weights = gauss(count)
    if count < 10:
        return gauss(count)
    return np.array([s * s * (3 - 2 * s), 6 * s * (1 - s) * weights])


def make_workspace(
    cells: Cells, longest: float, accuracy: Accuracy, linear_tractions: bool
) -> Workspace:
    """Room for any pair of elements no longer than `longest`."""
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
def flush(count: int, cells: Cells, cell: int, slot: int, work: Workspace) -> None:
    """Add the moments of the first `count` gathered points to the cell's `slot`."""
    points = work.points
    factors = work.factors
    chebyshev = work.chebyshev
    front = cells.fronts[cell]
    low = cells.edges[cell]
    high = cells.edges[cell + 1]
    start = math.sqrt(front - low)
    stretch = 2 * (start + math.sqrt(front - high)) / (high - low)
    for i in range(count):
        r = math.sqrt(points[2, i] ** 2 + points[3, i] ** 2)
        chebyshev[1, i] = stretch * (r - low) / (start + math.sqrt(abs(front - r))) - 1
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
    for i in range(count):  # the gathered points give way to e^2 and e/r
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
    out = window(work.moments, slot * terms, work.moments.shape[1])
    left = window(factors, 0, BATCH)
    right = window(chebyshev, 0, BATCH)
    gemm((False, True), (len(factors), terms, count), left, right, 1.0, out)


@inner
def sort(values: Floats, count: int) -> None:
    for i in range(1, count):
        value = values[i]
        j = i
        while j > 0 and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value


Segment = tuple[complex, complex]  # start, and end minus start


@inner
def _to_segment(point: complex, start: complex, end: complex) -> float:
    """The squared distance."""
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
def magnitude(z: complex) -> float:
    """Quicker than abs, which guards against overflow."""
    return math.sqrt(z.real * z.real + z.imag * z.imag)
