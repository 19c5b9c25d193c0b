"""The records that the kernels work on. Edge k of a triangle runs from its corner k to the next."""

from typing import Any

import numpy as np

from tdbem_mpi.geometry.gaps import Constraints, add_credit, add_term
from tdbem_mpi.geometry.touching.space.patch import bulge
from tdbem_mpi.geometry.touching.space.vectors import blend, row
from tdbem_mpi.geometry.vectors import Vector, dot, plus
from tdbem_mpi.runtime.compiled import inner, kernel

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
        ("shares", float, (2, 3)),  # the shape functions there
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
    link.faces[0], link.faces[1], link.gap = first, second, gap
    for k in range(3):
        link.shares[0, k], link.shares[1, k], link.normals[0, k] = here[k], there[k], push[k]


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
        link, i = links[k], first + k
        if link.gap < np.inf:
            face, shares, sign = faces[link.faces[end]], row(link.shares, end), 1.0 - 2 * end
            place = plus(blend(face.corners, shares), bulge(face, shares))
            out.offset[i] += sign * dot(row(out.frame[i], 0), place)
            for corner in range(3):
                if abs(parts[k] * shares[corner]) > 1e-14:
                    add_term(out, i, face.nodes[corner], sign * parts[k] * shares[corner])
                    add_credit(out, i, face.points[corner], parts[k] * shares[corner])
