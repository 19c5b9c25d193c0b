"""The solve with the first block: a distributed sparse matrix and a KSP, set up once."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats
from tdbem_mpi.errors import CaseError, SolverError, as_out_of_memory
from tdbem_mpi.runtime.parallel import Comm, share, shared_errors
from tdbem_mpi.runtime.petsc import PETSc, options_origin

_ADVICE = f"Check the solver that is chosen by {options_origin()}."
# A few ranks each repeat the sparse direct solve, which is cheaper than more messages. On many
# that would stop the scaling, so each solves for its own rows and an overlap. The inverse decays
# exponentially along the boundary, and GMRES then needs about one iteration.
_SCHWARZ_RANKS = 8


def _own_rows(part: sp.coo_matrix, comm: Comm) -> sp.csr_matrix:
    """Add up the ranks' parts; each rank gets its rows, with a stored diagonal."""
    size, mine = part.shape[0], share(part.shape[0], comm.rank, comm.size)
    parcels = []
    for rank in range(comm.size):
        rows = share(size, rank, comm.size)
        chosen = (part.row >= rows.start) & (part.row < rows.stop)
        parcels.append((part.data[chosen], part.row[chosen], part.col[chosen]))
    diagonal = np.arange(mine.start, mine.stop)
    received = [*comm.alltoall(parcels), (np.zeros(diagonal.size), diagonal, diagonal)]
    values, row, column = (np.concatenate(items) for items in zip(*received, strict=True))
    return sp.csr_matrix((values, (row - mine.start, column)), (diagonal.size, size))


@contextmanager
def _default_options(ranks: int, symmetric: bool) -> Iterator[None]:
    """Fill in what the user's options leave open, for the time of the set-up."""
    options = PETSc.Options()
    defaults = {"ksp_rtol": "1e-13"}
    if not options.hasName("pc_type"):
        inner = "" if ranks == 1 else "redundant_"
        defaults |= {"ksp_type": "preonly", "pc_type": "redundant"}
        if ranks >= _SCHWARZ_RANKS and symmetric:  # the other form's pieces have zero pivots
            inner = "sub_"
            defaults |= {"ksp_type": "gmres", "pc_type": "asm", "pc_asm_overlap": "20"}
        # The symmetric block is quasi-definite, so that it needs no pivoting in any order.
        defaults[f"{inner}pc_factor_mat_ordering_type"] = "rcm" if symmetric else "natural"
        defaults[f"{inner}pc_type"] = "lu"
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


class FirstBlock:
    def __init__(self, part: sp.coo_matrix, symmetric: bool, comm: Comm) -> None:
        """Collective. The ranks' `part`s add up to the matrix."""
        self._comm, self._size = comm, part.shape[0]
        self._mine = share(self._size, comm.rank, comm.size)
        rows = _own_rows(part, comm)
        self._counts = comm.allgather(rows.shape[0])
        layout = rows.shape[0], self._size
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        self.matrix = PETSc.Mat().createAIJ((layout, layout), csr=csr, comm=comm)
        self._right, self._solution = self.matrix.createVecs()
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOperators(self.matrix)
        try:
            self._set_up(rows, symmetric)
        except Exception:
            self.destroy()
            raise

    def _set_up(self, rows: sp.csr_matrix, symmetric: bool) -> None:
        exact = np.cos(np.arange(self._size))
        right = np.zeros(self._size)
        right[self._mine] = rows @ exact
        try:
            with _default_options(self._comm.size, symmetric):
                self.ksp.setFromOptions()
                error = np.abs(self.solve(right) - exact).max()
        except PETSc.Error as failure:
            if as_out_of_memory(failure):
                raise
            raise CaseError(f"PETSc refused the solver (error {failure.ierr}). {_ADVICE}") from None
        with shared_errors(self._comm):
            if not error < 1e-5:
                raise SolverError(f"The first block's solver is off by {error:.1e}. {_ADVICE}")

    def solve(self, right: Floats) -> Floats:
        """Collective. Reads this rank's rows of `right`; returns the whole solution."""
        self._right.array_w[:] = right[self._mine]
        self.ksp.solve(self._right, self._solution)
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(f"The first block's KSP failed with reason {reason}. {_ADVICE}")
        if self._comm.size == 1:
            return np.array(self._solution.array_r)
        solution = np.empty(self._size)
        self._comm.Allgatherv(self._solution.array_r, (solution, self._counts))
        return solution

    def destroy(self) -> None:
        """Collective. The garbage collector would do it at another moment on each rank."""
        for item in (self.ksp, self._right, self._solution, self.matrix):
            item.destroy()
