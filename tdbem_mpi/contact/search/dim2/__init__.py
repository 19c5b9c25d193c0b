"""The narrow phase for segments."""

from tdbem_mpi.contact.search.dim2.between_nodes import (
    constrain_circle,
    constrain_inside,
    find_peaks,
    lowest_between,
    slot_weights,
)
from tdbem_mpi.contact.search.dim2.node_to_segment import make_meeting, search, weights_between
from tdbem_mpi.contact.search.dim2.side import make_side, nearest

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
