"""The three stages in which a block of a lattice acts on a vector of dofs.

`GridMap` takes the dofs to the channels on the grid, `DistributedFFT` transforms the grid, and
`FourierMultiplier` multiplies the transform by the block's symbol.
"""

import math
from typing import Any

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Complexes, Floats, Ints, owned_range
from tdbem_mpi.bem.history.fft.lattice import Size
from tdbem_mpi.runtime.compiled import inner, kernel
from tdbem_mpi.runtime.parallel import Comm

_MODES_AT_ONCE = 256  # wave vectors that are multiplied together; their channels stay in the cache


@kernel
def _add_to_grid(indices: Ints, mixing: Floats, values: Floats, grid: Floats) -> None:
    """Add mixing[i, j] values[indices[j]] to grid[i], in each cell where indices[j] is not -1."""
    for i, j in np.ndindex(mixing.shape):
        factor = mixing[i, j]
        if factor == 0:
            continue
        for row in range(indices.shape[1]):
            for column in range(indices.shape[2]):
                if indices[j, row, column] >= 0:
                    grid[i, row, column] += factor * values[indices[j, row, column]]


@kernel
def _add_from_grid(indices: Ints, mixing: Floats, grid: Floats, values: Floats) -> None:
    """Add mixing[i, j] grid[i] to values[indices[j]], in each cell where indices[j] is not -1."""
    for i, j in np.ndindex(mixing.shape):
        factor = mixing[i, j]
        if factor == 0:
            continue
        for row in range(indices.shape[1]):
            for column in range(indices.shape[2]):
                if indices[j, row, column] >= 0:
                    values[indices[j, row, column]] += factor * grid[i, row, column]


class GridMap:
    """The map between a vector of dofs and the channels on a box of a lattice's cells."""

    def __init__(self, numbers: Ints, mixing: Floats) -> None:
        """`numbers` (channels, rows, columns) holds the dofs of the box's cells, or -1.

        `mixing` is the orthogonal matrix from a cell's dofs to its channels.
        """
        self.dofs = np.sort(numbers[numbers >= 0])  # the vectors hold these
        self._indices = np.where(numbers >= 0, np.searchsorted(self.dofs, numbers), -1)
        self._mixing = np.where(np.abs(mixing) > 1e-15, mixing, 0)

    def to_grid(self, values: Floats, size: Size) -> Floats:
        """Return the channels (channels, *size) of a dof vector, with zeros where no dof lies."""
        grid = np.zeros((len(self._indices), *size))
        _add_to_grid(self._indices, self._mixing, values, grid)
        return grid

    def from_grid(self, grid: Floats) -> Floats:
        """Return the dof vector of the channels `grid`. Cells beyond the box are ignored."""
        values = np.zeros(self.dofs.size)
        _add_from_grid(self._indices, self._mixing, grid, values)
        return values

    def repeat_over_cells(self, values: Floats) -> Floats:
        """Return the dof vector that has the same `values` (dofs of a cell,) in every cell."""
        vector = np.empty(self.dofs.size)
        present = self._indices >= 0
        vector[self._indices[present]] = values[np.nonzero(present)[0]]
        return vector


class _Parcels:
    """The entries of an array in a buffer that holds one parcel for each rank, in turn."""

    def __init__(self, shape: tuple[int, ...], axis: int, ranges: list[slice]) -> None:
        """The parcel of rank r is the part `ranges[r]` of the array along one `axis`."""
        entries = np.arange(math.prod(shape)).reshape(shape)
        parcels = np.split(entries, [each.start for each in ranges[1:]], axis)
        self.counts = [parcel.size for parcel in parcels]
        self.order = np.concatenate(parcels, axis=None)  # the flat indices of the buffer's entries
        self.places = np.argsort(self.order).reshape(shape)  # of the array's entries in the buffer


class DistributedFFT:
    """The real 2D FFT of some `channels` on a grid of `shape` cells, padded with zeros to `size`.

    Each rank owns some `rows` of the grid, and some `columns` of its transform. The methods are
    collective.
    """

    def __init__(self, channels: int, shape: Size, size: Size, comm: Comm) -> None:
        self._shape = shape
        self._size = size
        self._comm = comm
        # NumPy's is quicker to call, which matters for one row. SciPy's is quicker to run.
        self._fft: Any = np.fft if size[0] == 1 else scipy.fft
        ranks = range(comm.size)
        rows = [owned_range(shape[0], rank, comm.size) for rank in ranks]
        columns = [owned_range(size[1] // 2 + 1, rank, comm.size) for rank in ranks]
        self.rows = rows[comm.rank]
        self.columns = columns[comm.rank]
        self.local_size = self.rows.stop - self.rows.start, size[1]  # its rows, with their padding
        if comm.size > 1:
            width = self.columns.stop - self.columns.start
            self._by_rows = _Parcels((channels, self.local_size[0], size[1] // 2 + 1), 2, columns)
            self._by_columns = _Parcels((channels, shape[0], width), 1, rows)

    def _exchange(self, values: Complexes, source: _Parcels, target: _Parcels) -> Complexes:
        """Turn the half-transformed `values` from one distribution into the other."""
        received = np.empty(target.places.size, complex)
        self._comm.Alltoallv((values.take(source.order), source.counts), (received, target.counts))
        return received.take(target.places)

    def forward(self, values: Floats) -> Complexes:
        """Return the FFT (channels, rows, owned columns) of `values` (channels, *local_size)."""
        half = self._fft.rfft(values)
        if self._comm.size > 1:
            half = self._exchange(half, self._by_rows, self._by_columns)
        if self._size[0] == 1:
            return np.asarray(half)
        return np.asarray(scipy.fft.fft(half, self._size[0], axis=1))

    def backward(self, spectrum: Complexes) -> Floats:
        """Return the inverse FFT (channels, *local_size) of `spectrum`, which is overwritten."""
        half = spectrum
        if self._size[0] > 1:
            half = scipy.fft.ifft(spectrum, axis=1, overwrite_x=True)[:, : self._shape[0]]
        if self._comm.size > 1:
            half = self._exchange(half, self._by_columns, self._by_rows)
        return np.asarray(self._fft.irfft(half, self._size[1]))


@inner
def _add_product(factors: Floats, source: Floats, target: Floats) -> None:
    for i in range(factors.size):
        target[i] += factors[i] * source[i]


@inner
def _multiply_some(
    coupled: Ints, symbol: Floats, phases: Complexes, first: int, spectrum: Complexes, work: Floats
) -> None:
    """Multiply up to _MODES_AT_ONCE wave vectors, from `first` on, by the symbol.

    work[0] takes them in the real basis, and work[1] their products. Each is (channels, real and
    imaginary part, wave vectors).
    """
    count = min(_MODES_AT_ONCE, spectrum.shape[1] - first)
    for channel in range(len(spectrum)):
        values = spectrum[channel, first:]
        factors = phases[channel, first:]
        for i in range(count):
            value = values[i] * factors[i]
            work[0, channel, 0, i] = value.real
            work[0, channel, 1, i] = value.imag
            work[1, channel, 0, i] = work[1, channel, 1, i] = 0.0
    for pair in range(len(coupled)):
        for part in range(2):
            source = work[0, coupled[pair, 1], part]
            target = work[1, coupled[pair, 0], part]
            _add_product(symbol[pair, first : first + count], source, target)


@kernel
def _multiply(coupled: Ints, symbol: Floats, phases: Complexes, spectrum: Complexes) -> Complexes:
    """Return a transform (channels, wave vectors) times a symbol.

    `symbol` (pairs, wave vectors) has the entries of the `coupled` (pairs, 2) channels.
    """
    product = np.empty_like(spectrum)
    work = np.empty((2, len(spectrum), 2, _MODES_AT_ONCE))
    for first in range(0, spectrum.shape[1], _MODES_AT_ONCE):
        _multiply_some(coupled, symbol, phases, first, spectrum, work)
        for channel in range(len(product)):
            out = product[channel, first : first + _MODES_AT_ONCE]
            factors = phases[channel, first:]
            for i in range(out.size):
                value = complex(work[1, channel, 0, i], work[1, channel, 1, i])
                out[i] = value * factors[i].conjugate()
    return product


class FourierMultiplier:
    """One block of a lattice as it acts on a transform: a real matrix for each wave vector."""

    def __init__(self, symbol: Floats, phases: Complexes) -> None:
        """`symbol` (channels, channels, wave vectors) is the block's real transform.

        It acts on a transform that has been multiplied by `phases` (channels, wave vectors).
        """
        is_coupled = symbol.any(axis=2)
        self._coupled = np.argwhere(is_coupled)
        self._symbol = np.ascontiguousarray(symbol[is_coupled])
        self._phases = phases

    def __call__(self, spectrum: Complexes) -> Complexes:
        """Return the block's product with a transform. Both are (channels, wave vectors)."""
        return _multiply(self._coupled, self._symbol, self._phases, spectrum)
