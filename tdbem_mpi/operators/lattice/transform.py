"""A real Fourier transform of a grid that the ranks share: by rows before it, by columns after."""

from typing import Any

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Complexes, Floats
from tdbem_mpi.operators.lattice.grid import Size
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.shares import share


class Transform:
    """A grid of `shape` is padded with zeros to `size`. The methods are collective."""

    def __init__(self, shape: Size, size: Size, comm: Comm) -> None:
        self._shape, self._size, self._comm = shape, size, comm
        self._fft: Any = np.fft if size[0] == 1 else scipy.fft  # quicker to call, or to run
        self._rows = [share(shape[0], rank, comm.size) for rank in range(comm.size)]
        self._columns = [share(size[1] // 2 + 1, rank, comm.size) for rank in range(comm.size)]
        self.rows, self.columns = self._rows[comm.rank], self._columns[comm.rank]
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
