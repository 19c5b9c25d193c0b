"""Cubic patches over flat triangles, and the records that the 3D contact kernels work on.

The patch over a triangle passes through its corners, perpendicular to the true normals there. A
point on it is given by three barycentric coordinates. Edge k of a triangle runs from its corner k
to the next.

The records are NumPy structured types, which numba passes more cheaply than many arrays. They are
annotated as `Any`; an argument `face` is a FACE, `edge` a SHARP_EDGE, `pair` a PAIR.
"""

from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.contact.constraints import (
    Constraints,
    add_contact_point,
    add_term,
    clear_constraints,
)
from tdbem_mpi.mesh.vectors import (
    Vector,
    blend,
    cross,
    dot,
    frames_of,
    minus,
    plus,
    plus_times,
    row,
    unit,
)
from tdbem_mpi.runtime.compiled import inner, kernel

CENTROID = 1 / 3, 1 / 3, 1 / 3
# The tolerances were chosen by trial.
# Unit normals n and m count as opposite if |n + m| is below this, as a multiple of the angle by
# which the normals turn across the faces (the field `bend`).
NORMAL_MISFIT = off_round(0.3, 0.013)
TIE = off_round(1e-3, 3.7e-4)  # coordinates, cosines or relative lengths this close are equal
DAMPING = 1e-4  # for `solve_parallel_normal`, where the solution need not be unique
_MIN_COORDINATE = off_round(-0.7, -0.013)  # further outside, a patch does not fit the surface
_MIN_WING_SINE = off_round(-0.05, -0.0013)  # a face may lean this far ahead of a leading edge

# The kinds of a triangle's edges. An edge at which the side ends counts as convex.
SMOOTH, CONCAVE, CONVEX = range(3)

# A triangle and its patch.
FACE = np.dtype(
    [
        ("x", float, (3, 3)),  # the displaced positions of the corners
        ("n", float, (3, 3)),  # the true normals there, rotated with the side
        ("corners", float, (3, 3)),  # the reference positions
        # At each corner, the patch's tangent minus the chord: to the next corner, and the previous.
        ("tangent_offsets", float, (2, 3, 3)),
        ("bubble", float, (1, 3)),  # the coefficient of the cubic bubble b0 b1 b2
        ("nodes", np.int64, 3),  # numbered among the contact nodes
        ("vertices", np.int64, 3),  # the VERTEX of each corner
        ("points", np.int64, 3),  # the contact points at which forces are recorded, or -1
        ("edge_kinds", np.int64, 3),  # SMOOTH, CONCAVE or CONVEX
        ("area", float),
        ("size", float),  # a typical edge length
        ("radius", float),  # of the ball about the centroid that holds the corners
        ("curvature", float),  # the mean curvature; positive where the body is convex
        ("bend", float),  # about the angle by which the normal turns across the face
    ],
    align=True,
)

# A contact point: the triangle corners at one node that have about the same normal. A node on a
# sharp edge has several vertices, with consecutive numbers.
VERTEX = np.dtype(
    [
        # Its unit normal; and the mean direction into its faces if it is sharp, or else zero.
        ("directions", float, (2, 3)),
        ("node", np.int64),
        ("face", np.int64),  # one of its triangles
        ("corner", np.int64),  # and its corner in that triangle
        ("area", float),  # the tributary area
        ("size", float),  # the mean over its faces
        ("curvature", float),  # the mean over its faces
        ("sharp", bool),  # whether it lies on a CONVEX edge
    ],
    align=True,
)

# A mesh edge at which the body is convex and not smooth.
SHARP_EDGE = np.dtype(
    [
        ("wings", float, (2, 3)),  # the unit vectors into its two faces, perpendicular to it
        ("face", np.int64),  # one of its triangles
        ("corner", np.int64),  # the corner of that triangle at which it starts
        ("continues", np.int8, 2),  # whether it runs on, with no corner, past its start and end
    ],
    align=True,
)

# Two points that may touch. Index 0 is the slave, and 1 the master; a rigid obstacle has no face.
PAIR = np.dtype(
    [
        ("barycentric", float, (2, 3)),
        # The direction in which the slave is pushed; and for a vertex, the master's normal.
        ("normals", float, (2, 3)),
        ("faces", np.int64, 2),
        ("gap", float),  # infinite if nothing is paired
        ("cosine", float),  # for a vertex: between its normal and the master's
    ],
    align=True,
)


@inner
def patch_offset(face: Any, barycentric: Vector) -> Vector:
    """Return the vector from the flat triangle to its cubic patch, at barycentric coordinates b.

    It is the sum of b_i b_j (b_i + b_k / 2) t_ij over the tangent offsets t_ij from corner i to
    corner j, plus b_0 b_1 b_2 times the bubble.
    """
    a, b, c = barycentric
    to_next = a * b * (a + c / 2), b * c * (b + a / 2), c * a * (c + b / 2)
    to_previous = a * c * (a + b / 2), b * a * (b + c / 2), c * b * (c + a / 2)
    offsets = face.tangent_offsets
    from_edges = plus(blend(offsets[0], to_next), blend(offsets[1], to_previous))
    return plus_times(from_edges, a * b * c, row(face.bubble, 0))


@inner
def position_at(face: Any, barycentric: Vector) -> Vector:
    """Return a point of the displaced patch."""
    return plus(blend(face.x, barycentric), patch_offset(face, barycentric))


@inner
def normal_at(face: Any, barycentric: Vector) -> Vector:
    """Return the outward unit normal of a patch, interpolated between its corners."""
    return unit(blend(face.n, barycentric))


@inner
def at_corner(corner: int) -> Vector:
    """Return the barycentric coordinates of a triangle's corner."""
    return 1.0 if corner == 0 else 0.0, 1.0 if corner == 1 else 0.0, 1.0 if corner == 2 else 0.0


@inner
def on_edge(corner: int, s: float) -> Vector:
    """Return the barycentric coordinates at the fraction s of the edge that starts at `corner`."""
    start = at_corner(corner)
    return plus_times(start, s, minus(at_corner((corner + 1) % 3), start))


@inner
def clamp(barycentric: Vector) -> Vector:
    """Move barycentric coordinates into the triangle: zero the negative ones, and rescale."""
    a = max(barycentric[0], 0.0)
    b = max(barycentric[1], 0.0)
    c = max(barycentric[2], 0.0)
    return a / (a + b + c), b / (a + b + c), c / (a + b + c)


@inner
def nearest_corner(face: Any, barycentric: Vector) -> int:
    """Return the corner with the greatest barycentric coordinate.

    A tie goes to the lower vertex number, so two triangles agree in the middle of their edge.
    """
    best = 0
    for k in range(1, 3):
        lead_needed = TIE if face.vertices[k] > face.vertices[best] else -TIE
        if barycentric[k] - barycentric[best] > lead_needed:
            best = k
    return best


@inner
def solve_parallel_normal(face: Any, m0: Vector, m1: Vector, m2: Vector, damping: float) -> Vector:
    """Return the barycentric coordinates at which a patch's normal n is parallel to a field m.

    The field is linear, with the values m0, m1, m2 at the corners. Gauss-Newton iteration solves
    n x m = 0 from the centroid. Levenberg `damping` picks one point on a line of solutions, as
    where a cylinder lies on a plane. On divergence, the result lies far outside the triangle.
    """
    n0 = row(face.n, 0)
    n_s = minus(row(face.n, 1), n0)
    n_t = minus(row(face.n, 2), n0)
    m_s = minus(m1, m0)
    m_t = minus(m2, m0)
    s = 1 / 3
    t = 1 / 3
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
        s += ds
        t += dt
        if not abs(s) + abs(t) < 5:
            return -1.0, -1.0, 3.0
        if abs(ds) + abs(dt) < 1e-11:
            break
    return 1 - s - t, s, t


@inner
def project(face: Any, point: Vector) -> tuple[Vector, float]:
    """Project a point on a displaced patch, along the interpolated normal.

    Return the barycentric coordinates, which may lie outside the triangle, and the signed gap.
    The gap is infinite if they lie far outside.
    """
    m0 = minus(row(face.x, 0), point)
    m1 = minus(row(face.x, 1), point)
    m2 = minus(row(face.x, 2), point)
    barycentric = solve_parallel_normal(face, m0, m1, m2, 0.0)
    if min(barycentric[0], barycentric[1], barycentric[2]) < _MIN_COORDINATE:
        return barycentric, np.inf
    offset = minus(point, position_at(face, barycentric))
    return barycentric, dot(offset, normal_at(face, barycentric))


@inner
def lowest_on_edge(face: Any, corner: int, m0: Vector, m1: Vector) -> Vector:
    """Return the barycentric coordinates at which a curved edge comes closest to a surface.

    The edge starts at `corner`, and the surface has the normals m0 and m1 opposite its two ends.
    The edge's slope against them is interpolated linearly to zero. If the gap has no minimum,
    the result lies far outside the triangle.
    """
    following = (corner + 1) % 3
    chord = minus(row(face.x, following), row(face.x, corner))
    start_slope = dot(plus(chord, row(face.tangent_offsets[0], corner)), m0)
    end_slope = dot(minus(chord, row(face.tangent_offsets[1], following)), m1)
    has_minimum = end_slope - start_slope > 1e-6 * face.size
    return on_edge(corner, start_slope / (start_slope - end_slope) if has_minimum else -1.0)


@inner
def is_leading(edge: Any, normal: Vector) -> bool:
    """Return whether a sharp edge touches an obstacle before its two faces do.

    `normal` is the direction in which the obstacle pushes.
    """
    sines = dot(row(edge.wings, 0), normal), dot(row(edge.wings, 1), normal)
    return min(sines[0], sines[1]) > _MIN_WING_SINE


def empty_pairs(count: int) -> Any:
    """Return `count` unused contact pairs: their gaps are infinite."""
    pairs = np.zeros(count, PAIR)
    pairs["gap"] = np.inf
    return pairs


@inner
def set_pair(
    pair: Any,
    slave_face: int,
    on_slave: Vector,
    master_face: int,
    on_master: Vector,
    gap: float,
    normal: Vector,
) -> None:
    """Store a slave and a master point in `pair`, each as a face and barycentric coordinates.

    `normal` is the direction in which the slave is pushed.
    """
    pair.faces[0] = slave_face
    pair.faces[1] = master_face
    pair.gap = gap
    for k in range(3):
        pair.barycentric[0, k] = on_slave[k]
        pair.barycentric[1, k] = on_master[k]
        pair.normals[0, k] = normal[k]


def start_constraints(out: Constraints, first: int, pairs: Any) -> Ints:
    """Clear one constraint for each of the `pairs`, from row `first` on; return the rows in use.

    A row is in use if its pair has a finite gap. It gets its frame and a zero offset, ready for
    `add_interpolation`.
    """
    clear_constraints(out, first, pairs.size)
    paired = np.flatnonzero(pairs["gap"] < np.inf)
    out.offset[first + paired] = 0
    out.frame[first + paired] = frames_of(pairs["normals"][paired, 0])
    return first + paired


@kernel
def add_interpolation(
    out: Constraints, first: int, faces: Any, pairs: Any, side: int, weights: Floats
) -> None:
    """Add the slave or the master point of each pair to the constraints from row `first` on.

    The constraints' frames must be set. `side` is 0 for the slave, and 1 for the master, which
    counts negative. The point's reference position goes into the offset. Its interpolated
    displacement and the fractions for recording its force are scaled by `weights` (pairs,), which
    are below 1 where mortar coupling supplies the rest.
    """
    sign = 1.0 - 2 * side
    for k in range(len(pairs)):
        pair = pairs[k]
        i = first + k
        if pair.gap < np.inf:
            face = faces[pair.faces[side]]
            barycentric = row(pair.barycentric, side)
            position = plus(blend(face.corners, barycentric), patch_offset(face, barycentric))
            out.offset[i] += sign * dot(row(out.frame[i], 0), position)
            for corner in range(3):
                factor = weights[k] * barycentric[corner]
                if abs(factor) > 1e-14:
                    add_term(out, i, face.nodes[corner], sign * factor)
                    add_contact_point(out, i, face.points[corner], factor)
