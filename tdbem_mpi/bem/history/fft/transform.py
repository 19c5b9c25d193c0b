"""A real Fourier transform of a grid that the ranks share: by rows before it, by columns after.

Between a vector of unknowns and the channels of some cells.

One block of a lattice, as it acts on a transform: a small real matrix for each wave vector.
"""

from typing import Any

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Complexes, Floats, Ints, owned_range
from tdbem_mpi.bem.history.fft.lattice import Size
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.parallel import Comm


class Transform:
    """A grid of `shape` is padded with zeros to `size`. The methods are collective."""

    def __init__(self, shape: Size, size: Size, comm: Comm) -> None:
        self._shape = shape
        self._size = size
        self._comm = comm
        self._fft: Any = np.fft if size[0] == 1 else scipy.fft  # quicker to call, or to run
        self._rows = [owned_range(shape[0], rank, comm.size) for rank in range(comm.size)]
        self._columns = [
            owned_range(size[1] // 2 + 1, rank, comm.size) for rank in range(comm.size)
        ]
        self.rows = self._rows[comm.rank]
        self.columns = self._columns[comm.rank]
        self.own = self.rows.stop - self.rows.start, size[1]  # of its values, with the padding

    def _exchange(self, pieces: list[Complexes], places: list[Complexes]) -> None:
        """Send a piece to each rank, and copy what each sends into its place."""
        sent = np.concatenate([piece.ravel() for piece in pieces])
        counts = [place.size for place in places]
        received = np.empty(sum(counts), complex)
        self._comm.Alltoallv((sent, [piece.size for piece in pieces]), (received, counts))
        for place, piece in zip(places, np.split(received, np.cumsum(counts)), strict=False):
            place[...] = piece.reshape(place.shape)

    def forward(self, values: Floats) -> Complexes:
        """From (channels, *own) to (channels, rows, own columns)."""
        half = self._fft.rfft(values)
        if self._comm.size > 1:
            own = self.columns.stop - self.columns.start
            pieces = [half[..., columns] for columns in self._columns]
            half = np.empty((len(values), self._shape[0], own), complex)
            self._exchange(pieces, [half[:, rows] for rows in self._rows])
        if self._size[0] == 1:
            return np.asarray(half)
        return np.asarray(scipy.fft.fft(half, self._size[0], axis=1))

    def backward(self, spectrum: Complexes) -> Floats:
        """The inverse of `forward`. It overwrites the spectrum."""
        half = spectrum
        if self._size[0] > 1:
            half = scipy.fft.ifft(spectrum, axis=1, overwrite_x=True)[:, : self._shape[0]]
        if self._comm.size > 1:
            pieces = [half[:, rows] for rows in self._rows]
            half = np.empty((len(spectrum), self.own[0], self._size[1] // 2 + 1), complex)
            self._exchange(pieces, [half[..., columns] for columns in self._columns])
        return np.asarray(self._fft.irfft(half, self._size[1]))


@kernel
def _spread(places: Ints, mixing: Floats, values: Floats, grid: Floats) -> None:
    """grid[i] += mixing[i, j] values[places[j]], where there is a place."""
    for i, j in np.ndindex(mixing.shape):
        factor = mixing[i, j]
        for row in range(places.shape[1] if factor else 0):
            for column in range(places.shape[2]):
                if places[j, row, column] >= 0:
                    grid[i, row, column] += factor * values[places[j, row, column]]


@kernel
def _collect(places: Ints, mixing: Floats, grid: Floats, values: Floats) -> None:
    """The transpose of `_spread`."""
    for i, j in np.ndindex(mixing.shape):
        factor = mixing[i, j]
        for row in range(places.shape[1] if factor else 0):
            for column in range(places.shape[2]):
                if places[j, row, column] >= 0:
                    values[places[j, row, column]] += factor * grid[i, row, column]


class Placing:
    def __init__(self, numbers: Ints, mixing: Floats) -> None:
        """For a box of the `Lattice.numbers`."""
        self.dofs = np.sort(numbers[numbers >= 0])  # the vectors hold these
        self._places = np.where(numbers >= 0, np.searchsorted(self.dofs, numbers), -1)
        self._mixing = np.where(np.abs(mixing) > 1e-15, mixing, 0)

    def on_grid(self, values: Floats, size: tuple[int, int]) -> Floats:
        """(channels, *size), with zeros where there is no unknown and beyond the box."""
        grid = np.zeros((len(self._places), *size))
        _spread(self._places, self._mixing, values, grid)
        return grid

    def off_grid(self, grid: Floats) -> Floats:
        values = np.zeros(self.dofs.size)
        _collect(self._places, self._mixing, grid, values)
        return values

    def by_function(self, values: Floats) -> Floats:
        """From one value for each of a cell's unknowns to a vector."""
        found = np.empty(self.dofs.size)
        present = self._places >= 0
        found[self._places[present]] = values[np.nonzero(present)[0]]
        return found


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
        given = spectrum[channel, first:]
        turns = phases[channel, first:]
        for i in range(count):
            value = given[i] * turns[i]
            parts[0, channel, 0, i] = value.real
            parts[0, channel, 1, i] = value.imag
            parts[1, channel, 0, i] = parts[1, channel, 1, i] = 0.0
    for pair in range(len(coupled)):
        for part in range(2):
            source = parts[0, coupled[pair, 1], part]
            target = parts[1, coupled[pair, 0], part]
            _add_product(symbol[pair, first : first + count], source, target)


@kernel
def _product(coupled: Ints, symbol: Floats, phases: Complexes, spectrum: Complexes) -> Complexes:
    found = np.empty_like(spectrum)
    parts = np.empty((2, len(spectrum), 2, _AT_ONCE))
    for first in range(0, spectrum.shape[1], _AT_ONCE):
        _some_modes(coupled, symbol, phases, first, spectrum, parts)
        for channel in range(len(found)):
            out = found[channel, first : first + _AT_ONCE]
            turns = phases[channel, first:]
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
