"""The first block S(0) of a lattice, which couples only cells within cP dt of each other.

In 2D it is a banded matrix, which the sparse direct solver takes. In 3D its factors would not fit
in memory, so it is a stencil that FFTs apply, for GMRES. The preconditioner is then the exact
inverse on an unbounded grid. The grid is cut into one rectangle of cells for each rank, which
transforms only that rectangle and a border around it.
"""

import numpy as np
import scipy.fft
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.history.fft.lattice import Lattice, Size
from tdbem_mpi.bem.history.fft.symbols import first_block_symbol, mass_symbol
from tdbem_mpi.bem.history.fft.transform import FourierMultiplier, GridMap


def banded_first_block(lattice: Lattice, quadrature: str, rank: int, ranks: int) -> sp.coo_matrix:
    """Return one rank's rows of S(0) of a 2D lattice, without the mass matrix."""
    reach = lattice.reach(1)[1]
    cells = lattice.shape[1]
    size = 1, 2 * reach + 1
    phases = lattice.phases(size)
    symbol = first_block_symbol(lattice, size, quadrature) * phases.conj()[:, None] * phases
    by_offset = np.roll(scipy.fft.irfft(symbol[:, :, 0].conj(), size[1]), reach, axis=2)
    stencil = np.einsum("ia,ijo,jb->abo", lattice.mixing, by_offset, lattice.mixing)
    numbers = np.pad(lattice.numbers[:, 0], ((0, 0), (reach, reach)), constant_values=-1)
    owned = np.arange(cells)[owned_range(cells, rank, ranks), None]
    a, b, offset = np.nonzero(np.abs(stencil) > 1e-15 * np.abs(stencil).max())
    values, rows, columns = np.broadcast_arrays(
        stencil[a, b, offset], numbers[a, owned + reach], numbers[b, owned + offset]
    )
    present = (rows >= 0) & (columns >= 0)
    dofs = numbers.max() + 1
    return sp.coo_matrix((values[present], (rows[present], columns[present])), (dofs, dofs))


def _rectangle_of_rank(lattice: Lattice, rank: int, ranks: int) -> tuple[slice, slice]:
    """Return the rows and the columns of a rank's cells, in the cut with the shortest borders."""
    rows, columns = lattice.shape
    divisors = [count for count in range(1, ranks + 1) if ranks % count == 0]
    down = min(divisors, key=lambda count: rows / count + columns * count / ranks)
    across = ranks // down
    return owned_range(rows, rank // across, down), owned_range(columns, rank % across, across)


def _surrounding_box(lattice: Lattice, rectangle: tuple[slice, slice]) -> tuple[Ints, Size]:
    """Return the dof numbers in the cells that S(0) couples to a `rectangle` of cells.

    Also return the size of a transform that is padded enough to give the rectangle's rows exactly.
    """
    spans = []
    size = []
    for axis, (lines, reach) in enumerate(zip(rectangle, lattice.reach(1), strict=True)):
        start = max(lines.start - reach, 0)
        stop = min(lines.stop + reach, lattice.shape[axis])
        spans.append(slice(start, stop))
        needed = max(stop - lines.start, lines.stop - start, reach + 1) + reach
        size.append(scipy.fft.next_fast_len(needed, real=axis == 1))
    return lattice.numbers[:, spans[0], spans[1]], (size[0], size[1])


class LatticeStencil:
    """The `Stencil` of a 3D lattice: its methods take the `touched` dofs, and give its `rows`."""

    def __init__(self, lattice: Lattice, quadrature: str, rank: int, ranks: int) -> None:
        rectangle = _rectangle_of_rank(lattice, rank, ranks)
        numbers, self._size = _surrounding_box(lattice, rectangle)
        self._grid = GridMap(numbers, lattice.mixing)
        self.touched = self._grid.dofs
        self._owned = np.isin(self.touched, lattice.numbers[:, rectangle[0], rectangle[1]])
        self.rows = self.touched[self._owned]
        by_mode = lattice.channels, lattice.channels, -1
        phases = lattice.phases(self._size).reshape(lattice.channels, -1)
        block = first_block_symbol(lattice, self._size, quadrature).reshape(by_mode)
        with_mass = block - mass_symbol(lattice, self._size).reshape(by_mode) / 2
        self._block = FourierMultiplier(block, phases)
        self._inverse = FourierMultiplier(np.linalg.inv(with_mass.T).T, phases)
        # The diagonal is the symbol's mean. A real FFT's half spectrum has nearly the same mean.
        means = np.diag(lattice.mixing.T @ block.mean(axis=2) @ lattice.mixing)
        self.diagonal = self._grid.repeat_over_cells(means)[self._owned]

    def _apply(self, multiplier: FourierMultiplier, x: Floats) -> Floats:
        """Transform x (touched,), apply `multiplier`, and return the `rows` of the result."""
        spectrum = scipy.fft.rfft2(self._grid.to_grid(x, self._size))
        product = multiplier(spectrum.reshape(len(spectrum), -1)).reshape(spectrum.shape)
        on_grid = scipy.fft.irfft2(product, self._size, overwrite_x=True)
        return self._grid.from_grid(on_grid)[self._owned]

    def multiply(self, x: Floats) -> Floats:
        """Return the `rows` of S(0) x, without the mass matrix."""
        return self._apply(self._block, x)

    def precondition(self, right: Floats) -> Floats:
        """Return the `rows` of S(0)^-1 `right`, as it would be on an unbounded grid."""
        return self._apply(self._inverse, right)
