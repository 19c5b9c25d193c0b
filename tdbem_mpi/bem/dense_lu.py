"""A dense linear system whose matrix and LU factors are distributed over the ranks.

On several ranks the matrix is PETSc's interface to ScaLAPACK, which deals square blocks to a grid
of ranks. On one rank it is PETSc's dense matrix, with LAPACK. Both are factorised in place. With a
PETSc that lacks ScaLAPACK, every rank factorises a copy of the whole matrix instead.
"""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.history.store import COLUMNS_PER_SOLVE
from tdbem_mpi.bem.matrices import add_to_matrix, dense_matrix
from tdbem_mpi.runtime.parallel import Comm, exchange, gather
from tdbem_mpi.runtime.petsc import PETSc, index_set, managed

_HAS_SCALAPACK = PETSc.Sys.hasExternalPackage("scalapack")


class DenseLU:
    """A square matrix that is first added up, then factorised with pivoting, and then solved with.

    Every method is collective, except `add`. The rows of the right-hand sides and solutions are
    distributed by `owned_range`.
    """

    def __init__(self, size: int, comm: Comm, cleanup: ExitStack) -> None:
        """Start from a matrix of zeros. It lives until `cleanup` closes."""
        self.owned = owned_range(size, comm.rank, comm.size)
        self._comm = comm
        self._cleanup = cleanup
        self._uses_scalapack = comm.size > 1 and _HAS_SCALAPACK
        # PETSc's ScaLAPACK matrices need equally many rows on all ranks. So a rank that owns one
        # row fewer than others gets a row and a column of the identity in addition.
        self._height = -(-size // comm.size)
        self._places = np.empty(size, PETSc.IntType)  # of the rows, in that padded matrix
        for rank in range(comm.size):
            rows = owned_range(size, rank, comm.size)
            self._places[rows] = rank * self._height + np.arange(rows.stop - rows.start)
        self._matrix = managed(cleanup, PETSc.Mat().create(comm))
        self._matrix.setSizes(((self._height, self._height * comm.size),) * 2)
        self._matrix.setType("scalapack" if self._uses_scalapack else "dense")
        self._matrix.setUp()
        if self.owned.stop - self.owned.start < self._height:
            padding = (comm.rank + 1) * self._height - 1
            self._matrix.setValue(padding, padding, 1.0, addv=True)

    def add(self, rows: Ints, columns: Ints, block: Floats) -> None:
        """Add a dense `block` (rows, columns), anywhere in the matrix.

        Entries of other ranks take 16 bytes each until the next `flush`.
        """
        values = np.ascontiguousarray(block)
        self._matrix.setValues(self._places[rows], self._places[columns], values, addv=True)

    def flush(self) -> None:
        """Send the entries that `add` has buffered to the ranks that hold them."""
        self._matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)

    def add_sparse(self, block: sp.coo_matrix) -> None:
        """Add every rank's sparse `block` (size, size)."""
        if self._comm.size == 1:
            self._matrix.assemble()
            flat = self._matrix.getDenseArray().reshape(-1, order="F")
            np.add.at(flat, block.col.astype(np.int64) * block.shape[0] + block.row, block.data)
            return
        places = self._places[block.row], self._places[block.col]
        padded = sp.csc_matrix((block.data, places), self._matrix.size)
        add_to_matrix(self._matrix, padded, self._comm)

    def factorise(self) -> None:
        """Replace the matrix by its LU factors. A pivot of exactly zero raises `PETSc.Error`."""
        self._matrix.assemble()
        if self._comm.size > 1 and not self._uses_scalapack:
            whole = self._matrix.getRedundantMatrix(self._comm.size, MPI.COMM_SELF)
            self._matrix.destroy()
            self._matrix = managed(self._cleanup, whole)
        with ExitStack() as cleanup:
            # PETSc asks for an ordering, which dense factors ignore.
            ordering = managed(cleanup, index_set(np.zeros(0, np.int64), self._matrix.comm))
            self._matrix.factorLU(ordering, ordering)

    def solve(self, right: Floats) -> Floats:
        """Return the solutions (owned rows, k) for the right-hand sides `right` (owned rows, k)."""
        solutions = np.empty(right.shape, order="F")
        for start in range(0, right.shape[1], COLUMNS_PER_SOLVE):
            columns = slice(start, start + COLUMNS_PER_SOLVE)
            solutions[:, columns] = self._solve_together(right[:, columns])
        return solutions

    def inverse_columns(self) -> Floats:
        """Return the columns `owned` of the inverse, (size, owned)."""
        comm = self._comm
        size = self._places.size
        ranges = [range(size)[owned_range(size, rank, comm.size)] for rank in range(comm.size)]
        rows = np.arange(self.owned.start, self.owned.stop)
        inverse = np.empty((size, rows.size))
        width = max(COLUMNS_PER_SOLVE // comm.size, 1)  # for each rank, in one solve
        for start in range(0, self._height, width):
            columns = [each[start : start + width] for each in ranges]
            solutions = self._solve_together(np.equal.outer(rows, np.concatenate(columns)))
            by_rank = np.hsplit(
                solutions, np.cumsum([len(each) for each in columns[:-1]], dtype=int)
            )
            np.concatenate(exchange(by_rank, comm), out=inverse[:, start : start + width])
        return inverse

    def _solve_together(self, right: Floats) -> Floats:
        """Solve for a few right-hand sides (owned rows, k), in one pass over the factors."""
        comm = self._comm
        height, width = right.shape
        padded = np.zeros((self._height, width + -width % comm.size), order="F")
        padded[:height, :width] = right
        if comm.size == 1 or self._uses_scalapack:
            return self._solve_padded(padded)[:height, :width]
        whole = gather(padded, self._height * comm.size, comm)
        return self._solve_padded(whole)[self._places[self.owned], :width]

    def _solve_padded(self, right: Floats) -> Floats:
        """Solve for right-hand sides with the local rows of the factors."""
        with ExitStack() as cleanup:
            given = managed(cleanup, dense_matrix(right, self._matrix.comm))
            if self._uses_scalapack:
                given.convert("scalapack")
            found = managed(cleanup, given.duplicate())
            self._matrix.matSolve(given, found)
            if self._uses_scalapack:
                found.convert("dense")
            return np.array(found.getDenseArray(), order="F")
