"""Distances between elements. Points are complex numbers."""

import math

from tdbem_mpi.runtime.compiled import inner

Segment = tuple[complex, complex]  # start, and end minus start


@inner
def _to_segment(point: complex, start: complex, end: complex) -> float:
    """The squared distance."""
    along, offset = end - start, point - start
    s = (offset.real * along.real + offset.imag * along.imag) / (along.real**2 + along.imag**2)
    if s > 0:
        offset = point - end if s >= 1 else offset - s * along
    return offset.real**2 + offset.imag**2


@inner
def pair_distances(x: Segment, y: Segment) -> tuple[float, float]:
    """The least and greatest distance between two elements that do not cross."""
    nearest, farthest = math.inf, 0.0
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
