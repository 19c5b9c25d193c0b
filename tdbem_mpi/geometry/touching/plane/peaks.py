"""Peaks of a clearance profile that lie between two nodes, and stand above both."""

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.touching.plane.side import Side
from tdbem_mpi.geometry.touching.rules import Peaks, Room

_SAMPLES = np.arange(1, 16) / 16  # along an element


def find_peaks(side: Side, room: Room, time: Floats, floor: Floats) -> Peaks:
    """For the steps between the `time`s. A peak lies below `floor` (steps, elements)."""
    start, end = side.corners.swapaxes(0, 1)
    places = start[:, None] + _SAMPLES[:, None] * (end - start)[:, None]
    inside = room(places.reshape(-1, 2), time).reshape(time.size, len(start), -1)
    best = inside[1:].argmin(axis=2)[..., None]
    old, new = (np.take_along_axis(rows, best, 2)[..., 0] for rows in (inside[:-1], inside[1:]))
    peaks, inward = new < floor, -side.normals.sum(axis=1)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    return Peaks(
        np.tile(np.arange(len(start)), (len(new), 1)),
        _SAMPLES[best[..., 0]],
        np.broadcast_to(inward, (*new.shape, 2)),
        np.where(peaks, old, np.inf),
        np.where(peaks, old - new, 0.0),
    )
