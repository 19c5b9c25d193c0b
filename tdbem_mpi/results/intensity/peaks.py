"""The peaks of K: as plain values, and as lines of text."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdbem_mpi.arrays import Floats
from tdbem_mpi.geometry.places import place_among

MODES = "I", "II", "III"
Peaks = Mapping[str, Mapping[str, Mapping[str, Any]]]  # by crack, and by mode as "k1"


def find_peaks(dataset: Callable[[str], NDArray[Any]], names: Sequence[str]) -> Peaks:
    """For mode I the largest value, and for the others that of largest magnitude."""
    places = dataset("mesh/points")[dataset("cracks/nodes")].mean(axis=1)
    peaks: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in names}
    for index, name in enumerate(names):
        tips = np.flatnonzero(dataset("cracks/group") == index)
        for mode in range(places.shape[1] if len(tips) else 0):
            values = dataset("cracks/intensity")[:, tips, mode]
            sizes = abs(values) if mode else values
            near_top = sizes >= sizes.max() - 1e-6 * abs(sizes.max())  # rounding must not choose
            row, tip = np.unravel_index(near_top.argmax(), sizes.shape)
            peaks[name][f"k{mode + 1}"] = {
                "peak": float(values[row, tip]),
                "time": float(dataset("time")[row]),
                "at": places[tips[tip]].tolist(),
            }
    return peaks


def notable(peaks: Peaks) -> Iterator[tuple[str, str, Mapping[str, Any]]]:
    """The crack, the mode and its peak, unless that is only rounding beside the crack's others."""
    for name, modes in peaks.items():
        scale = max((abs(mode["peak"]) for mode in modes.values()), default=0.0)
        yield from (
            (name, k, mode) for k, mode in modes.items() if abs(mode["peak"]) > 1e-6 * scale
        )


def peak_lines(peaks: Peaks, points: Floats) -> Iterator[str]:
    """`points` are the nodes of the cracks."""
    for name, key, mode in notable(peaks):
        place = place_among(np.array(mode["at"]), points)
        found = f"{mode['peak']:.4g} at t = {mode['time']:.4g}, {place}"
        yield f"crack {name}: peak K_{MODES[int(key[1]) - 1]} {found}"
    for name, modes in peaks.items():
        if modes and not any(mode["peak"] for mode in modes.values()):
            yield f"crack {name}: K never rises above 0"
