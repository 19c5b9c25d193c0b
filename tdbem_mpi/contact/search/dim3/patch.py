"""Places on the true surface over one FACE, given by their three shape functions.

The records that the kernels work on. Edge k of a triangle runs from its corner k to the next.
"""

from typing import Any

import numpy as np

from tdbem_mpi.contact.constraints import Constraints, add_contact_point, add_term
from tdbem_mpi.mesh.vectors import Vector, blend, cross, dot, minus, plus, plus_times, row, unit
from tdbem_mpi.runtime.compiled import inner, kernel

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
    a = max(shares[0], 0.0)
    b = max(shares[1], 0.0)
    c = max(shares[2], 0.0)
    return a / (a + b + c), b / (a + b + c), c / (a + b + c)


@inner
def align(face: Any, m0: Vector, m1: Vector, m2: Vector, damping: float) -> Vector:
    """Where the normal is parallel to the linear field with these values at the corners.

    It is Gauss and Newton's method on n x m = 0, from the centre. With `damping` it finds a
    place on a line of solutions, as where a cylinder lies on a plane.
    """
    n0 = row(face.n, 0)
    n_s = minus(row(face.n, 1), n0)
    n_t = minus(row(face.n, 2), n0)
    m_s = minus(m1, m0)
    m_t = minus(m2, m0)
    s = t = 1 / 3
    for _ in range(10):
        n = plus_times(plus_times(n0, s, n_s), t, n_t)
        m = plus_times(plus_times(m0, s, m_s), t, m_t)
        r_s = plus(cross(n_s, m), cross(n, m_s))
        r_t = plus(cross(n_t, m), cross(n, m_t))
        r = cross(n, m)
        shift = damping * (dot(r_s, r_s) + dot(r_t, r_t))
        a = dot(r_s, r_s) + shift
        b = dot(r_s, r_t)
        c = dot(r_t, r_t) + shift
        ds = (b * dot(r_t, r) - c * dot(r_s, r)) / (a * c - b * b)
        dt = (b * dot(r_s, r) - a * dot(r_t, r)) / (a * c - b * b)
        s = s + ds
        t = t + dt
        if not abs(s) + abs(t) < 5:
            return -1.0, -1.0, 3.0
        if abs(ds) + abs(dt) < 1e-11:
            break
    return 1 - s - t, s, t


@inner
def project(face: Any, point: Vector) -> tuple[Vector, float]:
    """The place whose normal meets a point, and the gap; that is infinite if there is none."""
    m0 = minus(row(face.x, 0), point)
    m1 = minus(row(face.x, 1), point)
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


SMOOTH, HOLLOW, CONVEX = range(3)  # edges; the last also where the side ends

FACE = np.dtype(
    [
        ("x", float, (3, 3)),  # the corners' present positions
        ("n", float, (3, 3)),  # and the true surface's present normals there
        ("corners", float, (3, 3)),  # the reference positions
        ("lifts", float, (2, 3, 3)),  # each corner's tangent less its chord, to the next two
        ("hump", float, (1, 3)),  # what its middle lacks with these alone, times 27
        ("nodes", np.int64, 3),  # among those that may touch
        ("tips", np.int64, 3),
        ("points", np.int64, 3),  # the recorded contact points, or -1
        ("edges", np.int64, 3),
        ("area", float),
        ("size", float),
        ("radius", float),  # about its centre
        ("curvature", float),  # the mean; positive where the body is convex
        ("bend", float),  # the largest difference between its normals
    ],
    align=True,
)

# The corners at one node that face the same way: a contact point. Those of a node are consecutive.
TIP = np.dtype(
    [
        ("axes", float, (2, 3)),  # the normal; and if it is sharp, the way into its faces
        ("node", np.int64),
        ("face", np.int64),  # of one of its corners
        ("corner", np.int64),
        ("area", float),  # that it stands for
        ("size", float),  # the means of its faces
        ("curvature", float),
        ("sharp", bool),  # on a convex edge
    ],
    align=True,
)

# An edge at which the body itself is convex and not smooth.
CREASE = np.dtype(
    [
        ("wings", float, (2, 3)),  # the ways into the two faces, square to it
        ("face", np.int64),
        ("corner", np.int64),  # at its start
        ("goes_on", np.int8, 2),  # beyond its start and its end, without a corner
    ],
    align=True,
)

# Two places that may touch: on the own side and on the other, or on a side and a rigid obstacle.
LINK = np.dtype(
    [
        ("barycentric", float, (2, 3)),  # the shape functions there
        ("normals", float, (2, 3)),  # the way that the first is pushed, and the second's normal
        ("faces", np.int64, 2),
        ("gap", float),  # infinite if there is no link
        ("cosine", float),  # between the two normals, for a tip
    ],
    align=True,
)


@inner
def set_link(
    link: Any, first: int, here: Vector, second: int, there: Vector, gap: float, push: Vector
) -> None:
    link.faces[0] = first
    link.faces[1] = second
    link.gap = gap
    for k in range(3):
        link.barycentric[0, k] = here[k]
        link.barycentric[1, k] = there[k]
        link.normals[0, k] = push[k]


@inner
def nearest_corner(face: Any, shares: Vector) -> int:
    """Two triangles decide alike in the middle of their common edge."""
    best = 0
    for k in range(1, 3):
        if shares[k] - shares[best] > (1.37e-3 if face.tips[k] > face.tips[best] else -1.37e-3):
            best = k
    return best


@kernel
def attach(out: Constraints, first: int, faces: Any, links: Any, end: int, parts: Any) -> None:
    """Add one `end` of the links to the constraints from `first` on, whose frames are set.

    Of its terms and credits, only these `parts` are added. The second end counts negative.
    """
    for k in range(len(links)):
        link = links[k]
        i = first + k
        if link.gap < np.inf:
            face = faces[link.faces[end]]
            shares = row(link.barycentric, end)
            sign = 1.0 - 2 * end
            place = plus(blend(face.corners, shares), bulge(face, shares))
            out.offset[i] += sign * dot(row(out.frame[i], 0), place)
            for corner in range(3):
                if abs(parts[k] * shares[corner]) > 1e-14:
                    add_term(out, i, face.nodes[corner], sign * parts[k] * shares[corner])
                    add_contact_point(out, i, face.points[corner], parts[k] * shares[corner])
