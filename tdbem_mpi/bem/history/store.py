"""What the time loop needs of a body's Toeplitz blocks, however they are stored."""

from typing import Protocol

import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.circulant import CirculantStore, find_sectors
from tdbem_mpi.bem.history.fft.lattice import find_lattice
from tdbem_mpi.bem.history.fft.store import LatticeStore
from tdbem_mpi.bem.history.increment_form import FiniteStore
from tdbem_mpi.bem.history.tiled import TiledStore
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm, shared_errors


class Store(Protocol):
    """One rank's share of S(l) = [[V, -K], [-K^T, W]]. The ranks' products add up to the whole."""

    touched: Ints  # the body's unknowns that it reads and adds to; its vectors hold only these
    first_block: sp.coo_matrix  # its entries of S(0), without the mass matrix
    settled: int  # the S front has left the whole body before this lag

    @property
    def nbytes(self) -> int: ...

    @property
    def multiplications(self) -> int:
        """Done so far by `advance`."""

    def advance(self, n: int, left: int, last: Floats, out: Floats) -> None:
        """Take in x(n - 1), and put the sum over l >= 1 of S(l) x(n - l) in `out`.

        Call it for n = 1, 2, ... The run wants `left` more sums. With `left` = 0 the step is only
        remembered; sums must then resume at a multiple of LONGEST_BURST, a step early.
        """

    def reset(self) -> None:
        """Forget all steps."""


class BoundedStore(Store, Protocol):
    """That of a bounded body, which has rigid motions."""

    def steady_sums(self, x: Floats, horizon: int) -> Floats:
        """For a constant history x (touched, count), the sum of step n tends to (n + 1/2) A + B.

        Return A and B, (2, touched, count), from the lags 1 to `horizon`. The run must outlast
        `settled`. In the plane without compression, B means nothing.
        """


def assemble(space: FunctionSpace, steps: int, method: Method, comm: Comm) -> Store:
    """Collective. The cheapest store that suits a body."""
    if lattice := find_lattice(space):
        return LatticeStore(lattice, steps, method, comm)
    pairs = element_pairs(space, method.quadrature)
    if sectors := find_sectors(space):
        return CirculantStore(space, sectors, pairs, steps, method.compression, comm)
    with shared_errors(comm):
        tiles = TiledStore(space, pairs, steps, method.compression, comm.rank, comm.size)
        return tiles if space.has_tails else FiniteStore(space, tiles)
