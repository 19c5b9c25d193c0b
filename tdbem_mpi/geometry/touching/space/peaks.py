"""Peaks of a clearance profile that lie between the nodes. Each tip has one slot for them."""

from itertools import permutations

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.geometry.touching.rules import Peaks, Room
from tdbem_mpi.geometry.touching.space.side import Side

_PARTS, _HALVINGS = 8, 7
_SAMPLES = np.array([(i, j, _PARTS - i - j) for i in range(9) for j in range(9 - i)]) / _PARTS
_MOVES = np.array([(0, 0, 0), *permutations((1, -1, 0))])


def _least(corners: Floats, room: Room, time: Floats) -> tuple[Floats, Floats]:
    """Where on each triangle the clearance is least at one time, and its value there.

    The best of a lattice of samples is improved by a pattern search.
    """
    each, tried = (
        np.arange(len(corners)),
        np.broadcast_to(_SAMPLES, (len(corners), *_SAMPLES.shape)),
    )
    for halving in range(1, _HALVINGS + 2):
        values = room((tried @ corners).reshape(-1, 3), time).reshape(len(corners), -1)
        best = values.argmin(axis=1)
        shares = tried[each, best]
        tried = shares[:, None] + _MOVES / (_PARTS << halving)
        tried = np.where((tried < 0).any(axis=2, keepdims=True), shares[:, None], tried)
    return shares, values[each, best]


def _by_tip(tips: Ints, shares: Floats, least: Floats, floor: Floats) -> Ints:
    """For each tip, the triangle whose peak is nearest to it, or -1.

    A triangle beside a peak has its least value on an edge, but a lower one lies next to that.
    """
    nearest = tips[np.arange(len(tips)), (shares - 1e-6 * tips / tips.max()).argmax(axis=1)]
    around = np.full(tips.max() + 1, np.inf)
    np.minimum.at(around, tips, least[:, None])
    peaks = np.flatnonzero(least - around[nearest] < 0.0513 * (floor - least))
    peaks = peaks[np.argsort(-least[peaks], kind="stable")]
    found = np.full(around.size, -1)
    found[nearest[peaks]] = peaks  # the last one stays
    return found


def find_peaks(side: Side, room: Room, time: Floats, floor: Floats) -> Peaks:
    """For the steps between the `time`s. A peak lies below `floor` (steps, elements)."""
    steps = []
    for k in range(time.size - 1):
        shares, least = _least(side.corners, room, time[k + 1 : k + 2])
        found = _by_tip(side.faces["tips"], shares, least, floor[k])
        peaks, places = found >= 0, shares[found, None]
        old = room((places @ side.corners[found])[:, 0], time[k : k + 1])[0]
        inward = -(places @ side.normals[found])[:, 0]
        inward /= np.linalg.norm(inward, axis=1, keepdims=True)
        before, approach = np.where(peaks, old, np.inf), (old - least[found]) * peaks
        steps.append((found * peaks, places[:, 0], inward, before, approach))
    return Peaks(*map(np.array, zip(*steps, strict=True)))
