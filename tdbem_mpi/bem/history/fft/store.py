"""The store of a lattice, and its plan. Each rank holds all lags of some wave vectors.

A step transforms x(n - 1) in space, forms the history sum of each wave vector on its own, and
transforms the sums back.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.fft
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats
from tdbem_mpi.bem.dim2.late_lags import fit_tail
from tdbem_mpi.bem.history import Memory, Stencil, Store, StorePlan
from tdbem_mpi.bem.history.compression import spatial_tolerance, tail_tolerance
from tdbem_mpi.bem.history.fft.first_block import LatticeStencil, banded_first_block
from tdbem_mpi.bem.history.fft.lattice import Extent, Lattice
from tdbem_mpi.bem.history.fft.modes import (
    EARLY_LAGS,
    FIRST_COLUMN,
    advance_modes,
    make_modes,
    window_length,
)
from tdbem_mpi.bem.history.fft.symbols import Patch, history_patches, history_symbols
from tdbem_mpi.bem.history.fft.transform import DistributedFFT, FourierMultiplier, GridMap
from tdbem_mpi.bem.history.increment_form import IncrementForm
from tdbem_mpi.bem.tail import Tail, tail_start
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.heap import release_free_memory
from tdbem_mpi.runtime.lanes import WIDTH
from tdbem_mpi.runtime.parallel import Comm, shared_errors

_MIN_TAIL_LAGS = 300  # fewer lags behind the S front are quicker one by one than as a tail

# The memory model, chosen by trial against measured runs.
_TAIL_EXPONENTIALS = 60  # at most
_TRANSFORM_COPIES = 12  # arrays of one step's transform that exist at once
_NONZERO_LAGS = 0.3  # the fraction of the lags at which a 3D patch lies between the fronts
_TABLE_NUMBERS = 500  # in the kernels' tables of a 3D lattice, over the square of its lags
_SOLVER_VECTORS = 70  # vectors of the dofs, in the iterations with a 3D first block
_BATCH_BYTES = 30e6  # on each rank, for the integrals of a patch or a batch of transforms


@dataclass(frozen=True, eq=False)
class LatticeStorePlan(StorePlan):
    """The plan of a lattice's store. Its first block is banded in 2D, and matrix-free in 3D."""

    lattice: Lattice

    is_lattice: ClassVar[bool] = True

    def extent(self) -> Extent:
        """Return the size of the transform and the number of stored lags that the run needs."""
        lattice = self.lattice
        compression = self.method.compression
        reach = lattice.reach(self.steps)
        settled = int(tail_start(lattice.diameter, lattice.cs))
        rows = scipy.fft.next_fast_len(lattice.shape[0] + reach[0])
        columns = scipy.fft.next_fast_len(lattice.shape[1] + reach[1], real=True)
        if not self.space.has_tails:
            lags = min(settled, self.steps)
        elif compression and self.steps > settled + _MIN_TAIL_LAGS:
            lags = settled
        else:
            lags = self.steps
        single_precision = bool(spatial_tolerance(compression, lattice.numbers.size))
        return Extent(reach, (rows, columns), settled, lags, single_precision)

    def assemble(self, comm: Comm) -> Store:
        return LatticeStore(self.lattice, self.extent(), self.steps, self.method, comm)

    def memory(self) -> Memory:
        lattice = self.lattice
        extent = self.extent()
        modes = extent.size[0] * (extent.size[1] // 2 + 1)
        has_tail = self.space.has_tails and extent.lags < self.steps
        exponentials = _TAIL_EXPONENTIALS if has_tail else 0
        late_bytes = 4 if extent.single_precision else 8
        per_term = 8 * (EARLY_LAGS + exponentials) + late_bytes * max(extent.lags - EARLY_LAGS, 0)
        window = window_length(extent.lags, self.steps)
        per_channel = 16 * (window + EARLY_LAGS + exponentials + _TRANSFORM_COPIES)
        stored = modes * (len(lattice.terms) * per_term + lattice.channels * per_channel)
        return Memory(stored + 8 * _SOLVER_VECTORS * lattice.numbers.size, 0.0)

    def assembly_bytes(self, ranks: int) -> float:
        if self.lattice.dimension == 2:
            return _BATCH_BYTES
        # The patches and the kernels' tables come and go before the store is filled.
        from tdbem_mpi.bem.dim3.kernel_tables import pool_size

        lattice = self.lattice
        extent = self.extent()
        cells = math.prod(2 * reach + 1 for reach in extent.reach)
        patches = 8 * cells * len(lattice.terms) * extent.lags * _NONZERO_LAGS
        lags_across = 2 * min(lattice.diameter, extent.lags) / lattice.cs
        tables = 8 * min(pool_size(lags_across), _TABLE_NUMBERS * extent.lags**2) / math.sqrt(ranks)
        beyond_store = (patches - self.memory().distributed) / ranks + tables
        return _BATCH_BYTES + max(beyond_store, 0.0)

    @property
    def memory_exponent(self) -> int:
        """The p in memory ~ h^-p, for the element size h. Here memory ~ cells times lags."""
        return self.lattice.dimension

    @property
    def matrix_free(self) -> bool:
        return self.lattice.dimension == 3

    def stencil(self, rank: int, ranks: int) -> Stencil:
        return LatticeStencil(self.lattice, self.method.quadrature, rank, ranks)


def _in_chunks(symbols: Floats) -> Floats:
    """Rearrange symbols (matrices, terms, rows, columns) as (chunks, terms, matrices, WIDTH)."""
    count, terms, rows, columns = symbols.shape
    chunks = -(-rows * columns // WIDTH)
    flat = np.zeros((count, terms, chunks * WIDTH))
    flat[..., : rows * columns] = symbols.reshape(count, terms, rows * columns)
    return flat.reshape(count, terms, chunks, WIDTH).transpose(2, 1, 0, 3)


class LatticeStore:
    """The `Store` of a lattice. In 3D its `first_block` is empty, since a stencil replaces it."""

    def __init__(
        self, lattice: Lattice, extent: Extent, steps: int, method: Method, comm: Comm
    ) -> None:
        """Collective. Integrate the blocks, and keep their transforms at some wave vectors."""
        self._extent = extent
        self.settled = extent.settled
        self.multiplications = 0
        self._fft = DistributedFFT(lattice.channels, lattice.shape, extent.size, comm)
        self._grid = GridMap(lattice.numbers[:, self._fft.rows], lattice.mixing)
        self.touched = self._grid.dofs
        with shared_errors(comm):
            tail = None
            if lattice.dimension == 2:
                block = banded_first_block(lattice, method.quadrature, comm.rank, comm.size)
                if extent.lags < steps:
                    tail = fit_tail(extent.lags, lattice.cs, tail_tolerance(method.compression))
            else:
                block = sp.coo_matrix((lattice.numbers.max() + 1,) * 2)
            self.first_block = block
            patches = history_patches(
                lattice, extent, method.quadrature, tail, comm.rank, comm.size
            )
            if lattice.dimension == 3:  # the kernels' tables may be larger than this rank's store
                release_free_memory()
            phases = lattice.phases(extent.size, self._fft.columns).reshape(lattice.channels, -1)
            self._modes = make_modes(
                lattice.terms, phases, extent.lags, steps, tail, extent.single_precision
            )
        self._fill_symbols(lattice, patches, tail, comm)
        self._form = self._make_increment_form(lattice) if lattice.dimension == 3 else None
        self._now = FIRST_COLUMN

    def _fill_symbols(
        self, lattice: Lattice, patches: list[Patch], tail: Tail | None, comm: Comm
    ) -> None:
        """Collective. Transform the ranks' `patches` into symbols, and store those."""
        lags = self._extent.lags
        modes = self._modes
        tail_matrices = np.zeros((*modes.early.shape[:2], tail.depth if tail else 0, WIDTH))
        # Each array, with the index of its first matrix in the sequence of all of them.
        targets = (0, modes.early[:, :, :lags]), (EARLY_LAGS, modes.late), (lags, tail_matrices)
        start = 0
        for symbols in history_symbols(lattice, self._extent, patches, tail, comm):
            chunks = _in_chunks(symbols)
            for first, target in targets:
                source = chunks[:, :, max(first - start, 0) :]
                destination = target[:, :, max(start - first, 0) :]
                count = min(source.shape[2], destination.shape[2])
                destination[:, :, :count] = source[:, :, :count]
            start += len(symbols)
        if tail:  # from one matrix for each term of the tail to one for each exponential
            modes.tail[:, :, 0] = tail_matrices[:, :, 0]
            modes.tail[:, :, 1:] = tail.weights.T @ tail_matrices[:, :, 1:]

    def _make_increment_form(self, lattice: Lattice) -> IncrementForm:
        """Return the conversion from the stored 3D blocks to the paper's, in Fourier space."""
        phases = self._modes.phases
        signs = lattice.is_displacement[lattice.terms].sum(axis=1) - 1.0  # V: -1, K: 0, W: 1
        first = self._modes.early[:, :, 0].swapaxes(0, 1).reshape(signs.size, -1)
        lag_zero = lattice.as_matrices(signs[:, None] * first[:, : phases.shape[1]])
        is_displacement = lattice.is_displacement[:, None].astype(float)
        return IncrementForm(is_displacement, FourierMultiplier(lag_zero, phases))

    @property
    def nbytes(self) -> int:
        return self._modes.early.nbytes + self._modes.late.nbytes + self._modes.tail.nbytes

    def reset(self) -> None:
        for array in (self._modes.recent, self._modes.pending, self._modes.state):
            array[:] = 0
        if self._form:
            self._form.reset()
        self._now = FIRST_COLUMN

    def advance(self, n: int, remaining: int, last: Floats, out: Floats) -> None:
        """Collective. Record `last` = x(n - 1), and put the history sum of step n in `out`."""
        modes = self._modes
        needed = remaining > 0
        spectrum = self._fft.forward(self._grid.to_grid(last, self._fft.local_size))
        sums = spectrum.reshape(modes.phases.shape)  # the sums overwrite the transform
        source = self._form.accumulate(sums) if self._form else sums
        self._now = advance_modes(modes, n, self._now, self._extent.lags, needed, source, sums)
        if needed:
            self.multiplications += self._multiplications_of_step(n)
        if self._form:
            self._form.convert_sums(sums, needed)
        out[:] = self._grid.from_grid(self._fft.backward(sums.reshape(spectrum.shape)))

    def _multiplications_of_step(self, n: int) -> int:
        """Return the real multiplications in the sum of step n, without the transforms."""
        channels, wave_vectors = self._modes.phases.shape
        nonzeros = 2 * len(self._modes.terms) - channels  # of one symbol
        matrices = min(n, self._extent.lags - 1)
        if n >= self._extent.lags:
            matrices += self._modes.decay.size
        return int(2 * nonzeros * wave_vectors * matrices)
