"""Between a vector of unknowns and the channels of some cells."""

import numpy as np

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.runtime.compiled import kernel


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
        self.unknowns = np.sort(numbers[numbers >= 0])  # the vectors hold these
        self._places = np.where(numbers >= 0, np.searchsorted(self.unknowns, numbers), -1)
        self._mixing = np.where(np.abs(mixing) > 1e-15, mixing, 0)

    def on_grid(self, values: Floats, size: tuple[int, int]) -> Floats:
        """(channels, *size), with zeros where there is no unknown and beyond the box."""
        grid = np.zeros((len(self._places), *size))
        _spread(self._places, self._mixing, values, grid)
        return grid

    def off_grid(self, grid: Floats) -> Floats:
        values = np.zeros(self.unknowns.size)
        _collect(self._places, self._mixing, grid, values)
        return values

    def by_function(self, values: Floats) -> Floats:
        """From one value for each of a cell's unknowns to a vector."""
        found, present = np.empty(self.unknowns.size), self._places >= 0
        found[self._places[present]] = values[np.nonzero(present)[0]]
        return found
