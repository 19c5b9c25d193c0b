"""The narrow phase for triangles: which places may touch in this step, and their gaps.

The paper constrains the gap at the nodes of a side that faces a flat obstacle. Here the obstacle
may be curved, or another body, and it may touch between the nodes. Read in this order:

    records   the words: a face, a tip (a contact point), a crease, a link (two places opposite)
    side      those records for one body's triangles
    patch     the curved surface over a flat triangle
    rigid     links to a plane or a sphere, and `peaks` to a clearance profile, between the nodes
    search    one step between two bodies: `pairing` links the tips, `between` finds the places
              between them, and `mortar` spreads a tip's link over the other side's nodes

The limits are not round numbers, so that on a regular mesh rounding decides nothing.
"""

from tdbem_mpi.contact.search.dim3.between_nodes import (
    constrain_circle,
    constrain_inside,
    find_peaks,
    lowest_between,
    slot_weights,
)
from tdbem_mpi.contact.search.dim3.search import make_meeting, nearest, search, weights_between
from tdbem_mpi.contact.search.dim3.side import make_side

__all__ = [
    "constrain_circle",
    "constrain_inside",
    "find_peaks",
    "lowest_between",
    "make_meeting",
    "make_side",
    "nearest",
    "search",
    "slot_weights",
    "weights_between",
]
