"""The narrow phase for triangles."""

from tdbem_mpi.geometry.touching.space.peaks import find_peaks
from tdbem_mpi.geometry.touching.space.rigid import (
    constrain_circle,
    constrain_inside,
    lowest_between,
    slot_weights,
)
from tdbem_mpi.geometry.touching.space.search import make_meeting, nearest, search, weights_between
from tdbem_mpi.geometry.touching.space.side import make_side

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
