"""Places on the true surface over one FACE, given by their three shape functions."""

from typing import Any

import numpy as np

from tdbem_mpi.geometry.touching.space.vectors import blend, plus_times, row, unit
from tdbem_mpi.geometry.vectors import Vector, cross, dot, minus, plus
from tdbem_mpi.runtime.compiled import inner

CENTRE = 1 / 3, 1 / 3, 1 / 3
MISFIT = 0.313  # of the faces' bend: normals that differ by less are opposite
_FAR_BEYOND = -0.713  # a shape function, below which a face is no guide to the true surface
_LEANING = -0.0513  # the sine by which a face may lean ahead of a crease that leads


@inner
def bulge(face: Any, shares: Vector) -> Vector:
    """From the flat triangle to the cubic one: the sum of b_i b_j (b_i + b_k / 2) lift_ij, and
    b_0 b_1 b_2 times the hump.
    """
    a, b, c = shares
    ahead = a * b * (a + c / 2), b * c * (b + a / 2), c * a * (c + b / 2)
    behind = a * c * (a + b / 2), b * a * (b + c / 2), c * b * (c + a / 2)
    edges = plus(blend(face.lifts[0], ahead), blend(face.lifts[1], behind))
    return plus_times(edges, a * b * c, row(face.hump, 0))


@inner
def place_at(face: Any, shares: Vector) -> Vector:
    return plus(blend(face.x, shares), bulge(face, shares))


@inner
def normal_at(face: Any, shares: Vector) -> Vector:
    return unit(blend(face.n, shares))


@inner
def at_corner(corner: int) -> Vector:
    return 1.0 * (corner == 0), 1.0 * (corner == 1), 1.0 * (corner == 2)


@inner
def on_edge(corner: int, s: float) -> Vector:
    """The fraction `s` of the way from a corner to the next."""
    start = at_corner(corner)
    return plus_times(start, s, minus(at_corner((corner + 1) % 3), start))


@inner
def clamp(shares: Vector) -> Vector:
    a, b, c = max(shares[0], 0.0), max(shares[1], 0.0), max(shares[2], 0.0)
    return a / (a + b + c), b / (a + b + c), c / (a + b + c)


@inner
def align(face: Any, m0: Vector, m1: Vector, m2: Vector, damping: float) -> Vector:
    """Where the normal is parallel to the linear field with these values at the corners.

    It is Gauss and Newton's method on n x m = 0, from the centre. With `damping` it finds a
    place on a line of solutions, as where a cylinder lies on a plane.
    """
    n0 = row(face.n, 0)
    n_s, n_t = minus(row(face.n, 1), n0), minus(row(face.n, 2), n0)
    m_s, m_t = minus(m1, m0), minus(m2, m0)
    s = t = 1 / 3
    for _ in range(10):
        n, m = (
            plus_times(plus_times(n0, s, n_s), t, n_t),
            plus_times(plus_times(m0, s, m_s), t, m_t),
        )
        r_s = plus(cross(n_s, m), cross(n, m_s))
        r_t = plus(cross(n_t, m), cross(n, m_t))
        r, shift = cross(n, m), damping * (dot(r_s, r_s) + dot(r_t, r_t))
        a, b, c = dot(r_s, r_s) + shift, dot(r_s, r_t), dot(r_t, r_t) + shift
        ds = (b * dot(r_t, r) - c * dot(r_s, r)) / (a * c - b * b)
        dt = (b * dot(r_s, r) - a * dot(r_t, r)) / (a * c - b * b)
        s, t = s + ds, t + dt
        if not abs(s) + abs(t) < 5:
            return -1.0, -1.0, 3.0
        if abs(ds) + abs(dt) < 1e-11:
            break
    return 1 - s - t, s, t


@inner
def project(face: Any, point: Vector) -> tuple[Vector, float]:
    """The place whose normal meets a point, and the gap; that is infinite if there is none."""
    m0, m1 = minus(row(face.x, 0), point), minus(row(face.x, 1), point)
    shares = align(face, m0, m1, minus(row(face.x, 2), point), 0.0)
    if min(shares[0], shares[1], shares[2]) < _FAR_BEYOND:
        return shares, np.inf
    apart = minus(point, place_at(face, shares))
    return shares, dot(apart, normal_at(face, shares))


@inner
def lowest_on_edge(face: Any, corner: int, m0: Vector, m1: Vector) -> float:
    """The fraction of an edge at which it is square to a field with these values at its ends, and
    lowest along it. It is -1 if there is none.
    """
    after = (corner + 1) % 3
    along = minus(row(face.x, after), row(face.x, corner))
    falling = dot(plus(along, row(face.lifts[0], corner)), m0)
    rising = dot(minus(along, row(face.lifts[1], after)), m1)
    curved = rising - falling > 1e-6 * face.size
    return falling / (falling - rising) if curved else -1.0


@inner
def leads(crease: Any, push: Vector) -> bool:
    """Whether a crease is the foremost part of its body, for what pushes it this way."""
    return min(dot(row(crease.wings, 0), push), dot(row(crease.wings, 1), push)) > _LEANING
