"""Between a vector of unknowns and the channels of some cells."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints


class Placing:
    def __init__(self, numbers: Ints, mixing: Floats) -> None:
        """For a box of the `Lattice.numbers`."""
        present = np.flatnonzero(numbers >= 0)
        self._places = present[np.argsort(numbers.ravel()[present])]
        self.unknowns = numbers.ravel()[self._places]  # ascending; the vectors hold these
        self._shape, self._mixing = numbers.shape, mixing
        self._flat = np.zeros((len(numbers), numbers[0].size))

    def on_grid(self, values: Floats) -> Floats:
        """(channels, rows, columns), with zeros where there is no unknown."""
        self._flat.ravel()[self._places] = values
        return (self._mixing @ self._flat).reshape(self._shape)

    def off_grid(self, channels: Floats) -> Floats:
        return np.take(self._mixing.T @ channels.reshape(self._flat.shape), self._places)

    def spread(self, values: Floats) -> Floats:
        """From one value for each of a cell's unknowns to a vector."""
        return np.asarray(values[self._places // self._flat.shape[1]])
