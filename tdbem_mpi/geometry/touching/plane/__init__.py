"""The narrow phase for segments."""

from tdbem_mpi.geometry.touching.plane.between import (
    constrain_circle,
    constrain_inside,
    lowest_between,
    slot_weights,
)
from tdbem_mpi.geometry.touching.plane.peaks import find_peaks
from tdbem_mpi.geometry.touching.plane.search import make_meeting, search, weights_between
from tdbem_mpi.geometry.touching.plane.side import make_side, nearest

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
