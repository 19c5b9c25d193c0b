"""The store of a flat regular mesh: each rank keeps all lags of its share of the wave vectors."""

import numpy as np
import scipy.fft
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.bem.dim2.kernels import fit_tail
from tdbem_mpi.bem.history.compression import tail_tolerance
from tdbem_mpi.bem.history.fft.lattice import Lattice
from tdbem_mpi.bem.history.fft.modes import BURST, advance, make_modes, make_plan
from tdbem_mpi.bem.history.fft.symbols import first_symbol, history_symbols
from tdbem_mpi.bem.history.fft.transform import Multiplier, Placing, Transform
from tdbem_mpi.bem.history.increment_form import IncrementForm
from tdbem_mpi.bem.tail import Tail
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.lanes import WIDTH
from tdbem_mpi.runtime.parallel import Comm, shared_errors

_START = BURST + 1  # the window's column for step 1


def _banded_first_block(lattice: Lattice, quadrature: str, comm: Comm) -> sp.coo_matrix:
    """This rank's rows of a line's S(0), without the mass matrix."""
    reach = lattice.reach(1)[1]
    cells = lattice.shape[1]
    size = 1, 2 * reach + 1
    phases = lattice.phases(size)
    symbol = first_symbol(lattice, size, quadrature) * phases.conj()[:, None] * phases
    by_offset = np.roll(scipy.fft.irfft(symbol[:, :, 0].conj(), size[1]), reach, axis=2)
    values = np.einsum("ia,ijo,jb->abo", lattice.mixing, by_offset, lattice.mixing)
    numbers = np.pad(lattice.numbers[:, 0], ((0, 0), (reach, reach)), constant_values=-1)
    own = np.arange(cells)[owned_range(cells, comm.rank, comm.size)]
    a, b, offset = np.nonzero(np.abs(values) > 1e-15 * np.abs(values).max())
    values, rows, columns = np.broadcast_arrays(
        values[a, b, offset], numbers[a, own[:, None] + reach], numbers[b, own[:, None] + offset]
    )
    kept = (rows >= 0) & (columns >= 0)
    dofs = numbers.max() + 1
    return sp.coo_matrix((values[kept], (rows[kept], columns[kept])), (dofs, dofs))


def _in_chunks(symbols: Floats) -> Floats:
    """From (matrices, terms, rows, columns) to (chunks, terms, matrices, WIDTH), as in `Modes`."""
    count, terms, rows, columns = symbols.shape
    chunks = -(-rows * columns // WIDTH)
    flat = np.zeros((count, terms, chunks * WIDTH))
    flat[..., : rows * columns] = symbols.reshape(count, terms, rows * columns)
    return flat.reshape(count, terms, chunks, WIDTH).transpose(2, 1, 0, 3)


class LatticeStore:
    """A `Store`. In space its first block is empty: that is left to stencil.py."""

    def __init__(self, lattice: Lattice, steps: int, method: Method, comm: Comm) -> None:
        """Collective."""
        self._plan = plan = make_plan(lattice, steps, method.compression)
        self.settled = plan.settled
        self.multiplications = 0
        self._transform = Transform(lattice.shape, plan.size, comm)
        self._placing = Placing(lattice.numbers[:, self._transform.rows], lattice.mixing)
        self.touched = self._placing.dofs
        with shared_errors(comm):
            tail = None
            self.first_block = sp.coo_matrix((lattice.numbers.max() + 1,) * 2)
            if lattice.dimension == 2:
                self.first_block = _banded_first_block(lattice, method.quadrature, comm)
                if plan.lags < steps:
                    tail = fit_tail(plan.lags, lattice.cs, tail_tolerance(method.compression))
            phases = lattice.phases(plan.size, self._transform.columns)
            phases = phases.reshape(lattice.channels, -1)
            self._modes = make_modes(lattice.terms, phases, plan.lags, steps, tail, plan.single)
        self._fill(lattice, method.quadrature, tail, comm)
        self._undoing = self._make_undoing(lattice) if lattice.dimension == 3 else None
        self._now = _START

    def _fill(self, lattice: Lattice, quadrature: str, tail: Tail | None, comm: Comm) -> None:
        plan = self._plan
        modes = self._modes
        start = 0
        matrices = np.zeros((*modes.early.shape[:2], tail.depth if tail else 0, WIDTH))
        targets = (0, modes.early[:, :, : plan.lags]), (BURST, modes.late), (plan.lags, matrices)
        for symbols in history_symbols(lattice, plan, quadrature, tail, comm):
            chunks = _in_chunks(symbols)
            for first, target in targets:
                piece = chunks[:, :, max(first - start, 0) :]
                place = target[:, :, max(start - first, 0) :]
                count = min(piece.shape[2], place.shape[2])
                place[:, :, :count] = piece[:, :, :count]
            start += len(symbols)
        if tail:
            modes.tail[:, :, 0] = matrices[:, :, 0]
            modes.tail[:, :, 1:] = tail.weights.T @ matrices[:, :, 1:]

    def _make_undoing(self, lattice: Lattice) -> IncrementForm:
        phases = self._modes.phases
        signs = lattice.nodal[lattice.terms].sum(axis=1) - 1.0
        first = self._modes.early[:, :, 0].swapaxes(0, 1).reshape(signs.size, -1)
        carried = lattice.as_matrices(signs[:, None] * first[:, : phases.shape[1]])
        return IncrementForm(lattice.nodal[:, None].astype(float), Multiplier(carried, phases))

    @property
    def nbytes(self) -> int:
        return self._modes.early.nbytes + self._modes.late.nbytes + self._modes.tail.nbytes

    def reset(self) -> None:
        for array in (self._modes.recent, self._modes.pending, self._modes.state):
            array[:] = 0
        if self._undoing:
            self._undoing.reset()
        self._now = _START

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        """Collective. As `Store.advance`."""
        modes = self._modes
        undoing = self._undoing
        spectrum = self._transform.forward(self._placing.on_grid(last, self._transform.own))
        sums = spectrum.reshape(modes.phases.shape)
        source = undoing.source(sums) if undoing else sums
        self._now = advance(modes, n, self._now, self._plan.lags, left > 0, source, sums)
        products = 2 * len(modes.terms) - len(modes.phases)  # in one matrix
        lags = min(n, self._plan.lags - 1) + modes.decay.size * (n >= self._plan.lags)
        self.multiplications += 2 * products * sums.shape[1] * lags * (left > 0)
        if undoing:
            undoing.finish(sums, left > 0)
        out[:] = self._placing.off_grid(self._transform.backward(sums.reshape(spectrum.shape)))
