"""The solve with the first block: a distributed sparse matrix and a KSP, set up once.

The inverse of a first block that is nearly full, as a PETSc preconditioner.

On a graded surface one step reaches most of the small elements. Sparse factors would then fill up,
and take thirty times as long as dense ones. With the inverse itself, the ranks share each solve,
and a force on one node costs only one column.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history.memory import is_nearly_full
from tdbem_mpi.errors import CaseError, SolverError, as_out_of_memory
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import PETSc, event, gatherer, options_origin


def _own_rows(matrix: Any, body: slice, own: slice, comm: Comm) -> Floats:
    """Collective. The `own` rows of the inverse of one body's block, transposed."""
    first = matrix.getOwnershipRange()[0]
    size = body.stop - body.start
    count = own.stop - own.start
    with shared_errors(comm):
        rows = sp.csr_matrix(
            matrix.getValuesCSR()[::-1], (matrix.getLocalSize()[0], matrix.size[1])
        )
        block = np.zeros((size, size))
        if count:
            mine = rows[own.start - first : own.stop - first, body]
            mine.toarray(out=block[own.start - body.start : own.stop - body.start])
    comm.Allreduce(MPI.IN_PLACE, block)
    with shared_errors(comm):
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(block.T, overwrite_a=True)
        units = np.eye(size, count, body.start - own.start, order="F")
        if count:
            units = scipy.linalg.lapack.dgetrs(factors, pivots, units, overwrite_b=True)[0]
        del block, factors
        return np.ascontiguousarray(units)


class Inverse:
    """The context of a PCPYTHON. Bodies share no entries, so each has an inverse of its own."""

    def __init__(self, matrix: Any, offsets: Ints, comm: Comm, cleanup: ExitStack) -> None:
        """Collective."""
        first, last = matrix.getOwnershipRange()
        self._pieces = []
        for start, stop in pairwise(offsets.tolist()):
            own = slice(*np.clip([first, last], start, stop))
            rows = _own_rows(matrix, slice(start, stop), own, comm)
            if rows.size:
                self._pieces.append(
                    (slice(start, stop), slice(own.start - first, own.stop - first), rows)
                )
        vector = matrix.createVecRight()
        self._scatter, self._whole = gatherer(vector, np.arange(offsets[-1]))
        for item in (vector, self._scatter, self._whole):
            cleanup.callback(item.destroy)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        self._scatter.scatter(right, self._whole)
        for body, own, transposed in self._pieces:
            values = self._whole.array_r[body]
            loaded: Any = np.flatnonzero(values)
            if 8 * loaded.size > values.size:
                loaded = slice(None)
            out.array_w[own] = values[loaded] @ transposed[loaded]


_ADVICE = f"Check the solver that is chosen by {options_origin()}."
# A few ranks each repeat the sparse direct solve, which is cheaper than more messages. On many
# that would stop the scaling, so each solves for its own rows and an overlap. The inverse decays
# exponentially along the boundary, and GMRES then needs about one iteration.
_SCHWARZ_RANKS = 8


@contextmanager
def _default_options(ranks: int, dimension: int, symmetric: bool, full: bool) -> Iterator[None]:
    """Fill in what the user's options leave open, for the time of the set-up."""
    options = PETSc.Options()
    defaults = {"ksp_rtol": "1e-13"}
    if not (full or options.hasName("pc_type")):
        inner = "" if ranks == 1 else "redundant_"
        defaults |= {"ksp_type": "preonly", "pc_type": "redundant"}
        if ranks >= _SCHWARZ_RANKS and symmetric:  # the other form's pieces have zero pivots
            inner = "sub_"
            overlap = "20" if dimension == 2 else "3"
            defaults |= {"ksp_type": "gmres", "pc_type": "asm", "pc_asm_overlap": overlap}
        # The symmetric block is quasi-definite, so that it needs no pivoting in any order.
        ordering = "nd" if dimension == 3 else "rcm" if symmetric else "natural"
        defaults[f"{inner}pc_factor_mat_ordering_type"] = ordering
        defaults[f"{inner}pc_type"] = "lu"
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def checked_solve(ksp: Any, right: Any, out: Any) -> None:
    with event("Solve"):
        ksp.solve(right, out)
    reason = ksp.getConvergedReason()
    if reason < 0:
        raise SolverError(f"The first block's KSP failed with reason {reason}. {_ADVICE}")


class FirstBlock:
    """Its methods are collective, and work on distributed Vecs."""

    def __init__(
        self,
        matrix: Any,
        spaces: Sequence[FunctionSpace],
        symmetric: bool,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """Collective. A trial solve refuses options that give a wrong answer."""
        entries = matrix.getInfo()["nz_used"]
        dimension = spaces[0].mesh.dimension
        full = dimension == 3 and is_nearly_full(entries, spaces)
        self.ksp = PETSc.KSP().create(comm)
        exact, right = matrix.createVecs()
        found = matrix.createVecRight()
        for item in (self.ksp, exact, right, found):
            cleanup.callback(item.destroy)
        self.ksp.setOperators(matrix)
        matrix.getDiagonal(found)
        self.matrix = matrix
        self.diagonal = np.array(found.array_r)
        exact.array_w[:] = np.cos(np.arange(*exact.getOwnershipRange()))
        matrix.mult(exact, right)
        try:
            if full and not PETSc.Options().hasName("pc_type"):
                self.ksp.setType("preonly")
                self.ksp.pc.setType("python")
                offsets = np.cumsum([0] + [space.size for space in spaces])
                self.ksp.pc.setPythonContext(Inverse(matrix, offsets, comm, cleanup))
            with _default_options(comm.size, dimension, symmetric, full):
                self.ksp.setFromOptions()
                self.solve(right, found)
        except PETSc.Error as failure:
            if as_out_of_memory(failure):
                raise
            raise CaseError(f"PETSc refused the solver (error {failure.ierr}). {_ADVICE}") from None
        found.axpy(-1, exact)
        error = found.norm(PETSc.NormType.INFINITY)
        if not error < 1e-5:
            raise SolverError(f"The first block's solver is off by {error:.1e}. {_ADVICE}")

    def solve(self, right: Any, out: Any) -> None:
        checked_solve(self.ksp, right, out)

    def nearly_solve(self, right: Any, out: Any) -> None:
        """A step of an iteration. Here the solve itself is cheap."""
        self.solve(right, out)
