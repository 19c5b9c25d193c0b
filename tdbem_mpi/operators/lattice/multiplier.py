"""One block of a lattice, as it acts on a transform: a small real matrix for each wave vector."""

import numpy as np

from tdbem_mpi.arrays import Complexes, Floats, Ints
from tdbem_mpi.runtime.compiled import inner, kernel

_AT_ONCE = 256  # wave vectors; all their channels stay in the cache


@inner
def _add_product(factors: Floats, source: Floats, target: Floats) -> None:
    for i in range(factors.size):
        target[i] += factors[i] * source[i]


@inner
def _some_modes(
    coupled: Ints, symbol: Floats, phases: Complexes, first: int, spectrum: Complexes, parts: Floats
) -> None:
    """Put the product into parts[1], (channels, real and imaginary, modes from `first` on)."""
    count = min(_AT_ONCE, spectrum.shape[1] - first)
    for channel in range(len(spectrum)):
        given, turns = spectrum[channel, first:], phases[channel, first:]
        for i in range(count):
            value = given[i] * turns[i]
            parts[0, channel, 0, i], parts[0, channel, 1, i] = value.real, value.imag
            parts[1, channel, 0, i] = parts[1, channel, 1, i] = 0.0
    for pair in range(len(coupled)):
        for part in range(2):
            source, target = parts[0, coupled[pair, 1], part], parts[1, coupled[pair, 0], part]
            _add_product(symbol[pair, first : first + count], source, target)


@kernel
def _product(coupled: Ints, symbol: Floats, phases: Complexes, spectrum: Complexes) -> Complexes:
    found, parts = np.empty_like(spectrum), np.empty((2, len(spectrum), 2, _AT_ONCE))
    for first in range(0, spectrum.shape[1], _AT_ONCE):
        _some_modes(coupled, symbol, phases, first, spectrum, parts)
        for channel in range(len(found)):
            out, turns = found[channel, first : first + _AT_ONCE], phases[channel, first:]
            for i in range(out.size):
                value = complex(parts[1, channel, 0, i], parts[1, channel, 1, i])
                out[i] = value * turns[i].conjugate()
    return found


class Multiplier:
    def __init__(self, symbol: Floats, phases: Complexes) -> None:
        """`symbol` is (channels, channels, modes) in the real basis of the `phases`."""
        coupled = symbol.any(axis=2)
        self._arrays = np.argwhere(coupled), np.ascontiguousarray(symbol[coupled]), phases

    def __call__(self, spectrum: Complexes) -> Complexes:
        """Both are (channels, modes)."""
        return _product(*self._arrays, spectrum)
