"""The tolerances and result types that the 2D and 3D contact geometries share.

The tolerances were chosen by trial.
"""

from collections.abc import Callable
from typing import NamedTuple

from tdbem_mpi.arrays import Floats, Ints, off_round
from tdbem_mpi.runtime.compiled import inner

# Cosines between directions.
FACING = off_round(0, -0.0137)  # two elements can touch if their normals' cosine is smaller
PARALLEL = off_round(0.9, 0.0137)  # directions with a greater cosine count as parallel
SAME_NORMAL = off_round(1, -0.0013)  # normals with a greater cosine belong to the same face

# Lengths, as multiples of the size of the smaller of two elements.
MAX_PENETRATION = off_round(0.2, 0.013)  # a node further behind a face has not come through it
OVERHANG = off_round(0.1, 0.0137)  # how far a node may project beyond a sharp edge of a face
EDGE_MARGIN = off_round(0.02, -0.0027)  # how far inside a convex edge, if it may not overhang
SEARCH_RADIUS = off_round(0.5, 0.013)  # added to the distance that the sides may travel in a step

NODE_RADIUS = off_round(0.01, 0.0037)  # the fraction of an element that a node's constraint covers

# Maps points (count, d) and times (times,) to the clearance of a rigid profile, (times, count).
ClearanceFunction = Callable[[Floats, Floats], Floats]


class LowestPoints(NamedTuple):
    """The points between the nodes at which a curved side comes closest to a plane."""

    elements: Ints  # (count,), numbered within the side
    coordinates: Floats  # in 2D the fraction along the element, in 3D barycentric (count, 3)
    heights: Floats  # (count,): normal . x, for the plane's normal
    weights: Floats  # (count,): the tributary length or area


class ProfilePeaks(NamedTuple):
    """The points between the nodes at which the clearance of a rigid profile has a minimum.

    The first two axes of each array are (steps, sub-element constraints).
    """

    elements: Ints  # numbered within the side
    coordinates: Floats  # in 2D the fraction along the element, in 3D barycentric (.., 3)
    inward: Floats  # (.., d): the body's inward unit normal
    clearance: Floats  # at the start of the step; infinite for a constraint without a peak
    approach: Floats  # by how much the clearance falls during the step


@inner
def is_between_nodes(shape_value: float, bend: float) -> bool:
    """Return whether a minimum of the gap is far enough from a node to need its own constraint.

    `shape_value` is the nearest node's shape function at the minimum. `bend` is the element's size
    times the curvature of the gap: the sharper the minimum, the closer to the node it may lie.
    """
    return bend > 0 and (1 - shape_value) * max(1.0, 5 * bend) > NODE_RADIUS
