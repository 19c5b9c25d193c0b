"""The first block of a lattice in space, and nearly its inverse, without their matrices.

The first block reaches only as far as one step. So a rank transforms the box of cells around its
own unknowns, and needs no more than a border of the other ranks' values.
"""

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.operators.lattice.grid import Lattice, Size
from tdbem_mpi.operators.lattice.multiplier import Multiplier
from tdbem_mpi.operators.lattice.placing import Placing
from tdbem_mpi.operators.lattice.symbols import first_symbol, mass_symbol


def _box(lattice: Lattice, own: slice) -> tuple[Ints, Size]:
    """The `Lattice.numbers` within reach of the `own` unknowns, and the size of their transform."""
    mine = ((lattice.numbers >= own.start) & (lattice.numbers < own.stop)).any(axis=0)
    spans, size = [], []
    for axis, reach in enumerate(lattice.reach(1)):
        lines = np.flatnonzero(mine.any(axis=1 - axis)) if mine.any() else np.zeros(1, np.int64)
        low, high = max(lines[0] - reach, 0), min(lines[-1] + 1 + reach, lattice.shape[axis])
        spans.append(slice(low, high))
        needed = max(high - lines[0], lines[-1] + 1 - low, reach + 1) + reach
        size.append(scipy.fft.next_fast_len(int(needed), real=bool(axis)))
    return lattice.numbers[:, spans[0], spans[1]], (size[0], size[1])


class Stencil:
    """Its products take the values of the unknowns `touched`, and give the `own` rows."""

    def __init__(self, lattice: Lattice, quadrature: str, own: slice) -> None:
        numbers, self._size = _box(lattice, own)
        self._placing = Placing(numbers, lattice.mixing)
        self.touched = self._placing.unknowns
        self._own = slice(*np.searchsorted(self.touched, [own.start, own.stop]))
        phases = lattice.phases(self._size).reshape(lattice.channels, -1)
        block = first_symbol(lattice, self._size, quadrature)
        whole = block - mass_symbol(lattice, self._size) / 2
        block, whole = (symbol.reshape(*symbol.shape[:2], -1) for symbol in (block, whole))
        self._block = Multiplier(block, phases)
        self._inverse = Multiplier(np.linalg.inv(whole.T).T, phases)
        # Nearly that of S(0): the mean over half of the wave vectors.
        means = np.diag(lattice.mixing.T @ block.mean(axis=2) @ lattice.mixing)
        self.diagonal = self._placing.by_function(means)[self._own]

    def _apply(self, block: Multiplier, x: Floats) -> Floats:
        spectrum = scipy.fft.rfft2(self._placing.on_grid(x, self._size))
        product = block(spectrum.reshape(len(spectrum), -1)).reshape(spectrum.shape)
        found = scipy.fft.irfft2(product, self._size, overwrite_x=True)
        return self._placing.off_grid(found)[self._own]

    def times(self, x: Floats) -> Floats:
        """S(0) x, without the mass matrix."""
        return self._apply(self._block, x)

    def nearly_solve(self, right: Floats) -> Floats:
        """With S(0) and its mass matrix, as on a grid that has no end."""
        return self._apply(self._inverse, right)
