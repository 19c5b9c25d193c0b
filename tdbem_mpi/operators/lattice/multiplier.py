"""One block of a lattice, as it acts on a transform: a small real matrix for each wave vector."""

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.runtime.compiled import kernel


@kernel
def _product(coupled: Ints, symbol: Floats, phases: Complexes, spectrum: Complexes) -> Complexes:
    given, found = spectrum * phases, np.zeros_like(spectrum)
    for pair in range(len(coupled)):
        source, target = given[coupled[pair, 1]], found[coupled[pair, 0]]
        for mode in range(target.size):
            factor = symbol[pair, mode]
            target[mode] += complex(factor * source[mode].real, factor * source[mode].imag)
    for channel in range(len(found)):
        for mode in range(found.shape[1]):
            found[channel, mode] *= phases[channel, mode].conjugate()
    return found


class Multiplier:
    def __init__(self, symbol: Floats, phases: Complexes) -> None:
        """`symbol` is (channels, channels, modes) in the real basis of the `phases`."""
        coupled = symbol.any(axis=2)
        self._arrays = np.argwhere(coupled), symbol[coupled], phases

    def __call__(self, spectrum: Complexes) -> Complexes:
        """Both are (channels, modes)."""
        return _product(*self._arrays, spectrum)
