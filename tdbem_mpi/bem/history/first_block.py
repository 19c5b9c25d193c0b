"""The solve with the first block S(0) of all bodies, which every time step needs.

It is a PETSc KSP that is set up once. What the stores give decides which kind:

- Entries only: `SparseFirstBlock`. By default it uses sparse LU factors, GMRES with overlapping
  Schwarz on many ranks, or a dense inverse where the block is nearly full.
- A stencil for some body, whose factors would not fit in memory: `MatrixFreeFirstBlock`. It uses
  GMRES, with each stencil's own preconditioner.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import StorePlan
from tdbem_mpi.bem.history.store import is_nearly_full
from tdbem_mpi.errors import CaseError, SolverError, as_out_of_memory
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import PETSc, event, gatherer, managed, options_origin

# A few ranks each repeat the sparse direct solve, which is cheaper than more messages. On this many
# that would stop the scaling, so each solves for its own rows and an overlap. The inverse decays
# exponentially along the boundary, and GMRES then needs about one iteration.
_SCHWARZ_RANKS = 8
_SCHWARZ_OVERLAP = {2: 20, 3: 3}  # layers of neighbouring dofs, by dimension; chosen by trial
_MATRIX_FREE_TOLERANCE = 1e-12  # GMRES's relative residual, far below that of the contact solvers
_MAX_TRIAL_ERROR = 1e-5  # in a trial solution of size 1; more shows that a solver is unfit
_ADVICE = f"Check the solver that is chosen by {options_origin()}."


class FirstBlock:
    """The solver of S(0) x = right. Its methods are collective, and take distributed Vecs."""

    matrix: Any  # the Mat S(0), with the rows of the identity at prescribed dofs
    diagonal: Floats  # its diagonal at the owned rows; approximate where it is matrix-free
    ksp: Any

    def solve(self, right: Any, out: Any) -> None:
        """Put S(0)^-1 `right` in `out`."""
        with event("Solve"):
            self.ksp.solve(right, out)
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(
                "The linear solver for the first block S(0) did not converge (PETSc's"
                f" KSPConvergedReason is {reason}). {_ADVICE}"
            )

    def precondition(self, right: Any, out: Any) -> None:
        """Put a cheap approximation of S(0)^-1 `right` in `out`; by default, the exact solution."""
        self.solve(right, out)

    def add_matrix_free_product(self, x: Any, out: Any) -> None:
        """Add to `out` the matrix-free part of S(0) x, if any, at prescribed dofs too."""


def make_first_block(
    sparse: Any, plans: Sequence[StorePlan], dofs: DofMap, comm: Comm, cleanup: ExitStack
) -> FirstBlock:
    """Collective. Return the solver of S(0). The Mat `sparse` is the assembled part of S(0)."""
    if any(plan.matrix_free for plan in plans):
        return MatrixFreeFirstBlock(sparse, plans, dofs, comm, cleanup)
    symmetric = plans[0].method.formulation == "symmetric"
    return SparseFirstBlock(sparse, dofs.spaces, symmetric, comm, cleanup)


class SparseFirstBlock(FirstBlock):
    """The solver of an assembled first block. PETSc's options may replace the default method."""

    def __init__(
        self,
        matrix: Any,
        spaces: Sequence[FunctionSpace],
        symmetric: bool,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """Collective. Set up the KSP, and raise if it fails on a problem with a known solution."""
        nonzeros = matrix.getInfo()["nz_used"]
        dimension = spaces[0].mesh.dimension
        nearly_full = dimension == 3 and is_nearly_full(nonzeros, spaces)
        self.matrix = matrix
        self.ksp = managed(cleanup, PETSc.KSP().create(comm))
        self.ksp.setOperators(matrix)
        exact, right, found = (managed(cleanup, matrix.createVecRight()) for _ in range(3))
        matrix.getDiagonal(found)
        self.diagonal = np.array(found.array_r)
        exact.array_w[:] = np.cos(np.arange(*exact.getOwnershipRange()))
        matrix.mult(exact, right)
        try:
            if nearly_full and not PETSc.Options().hasName("pc_type"):
                offsets = np.cumsum([0] + [space.size for space in spaces])
                self.ksp.setType("preonly")
                self.ksp.pc.setType("python")
                self.ksp.pc.setPythonContext(DenseInverse(matrix, offsets, comm, cleanup))
            with _default_options(comm.size, dimension, symmetric, nearly_full):
                self.ksp.setFromOptions()
                self.solve(right, found)
        except PETSc.Error as failure:
            if as_out_of_memory(failure):
                raise
            raise CaseError(
                "PETSc could not set up the linear solver for the first block S(0) (error"
                f" {failure.ierr}). {_ADVICE}"
            ) from None
        found.axpy(-1, exact)
        error = found.norm(PETSc.NormType.INFINITY)
        if not error < _MAX_TRIAL_ERROR:
            raise SolverError(
                f"The linear solver for the first block S(0) has an error of {error:.1e} on a test"
                f" problem whose solution is known. {_ADVICE}"
            )


@contextmanager
def _default_options(
    ranks: int, dimension: int, symmetric: bool, nearly_full: bool
) -> Iterator[None]:
    """Within the `with` block, set those PETSc options of the KSP that the user has left open."""
    options = PETSc.Options()
    defaults = {"ksp_rtol": "1e-13"}
    if not (nearly_full or options.hasName("pc_type")):
        # In the non-symmetric form, the Schwarz subdomains would have zero pivots.
        if ranks >= _SCHWARZ_RANKS and symmetric:
            prefix = "sub_"
            overlap = str(_SCHWARZ_OVERLAP[dimension])
            defaults |= {"ksp_type": "gmres", "pc_type": "asm", "pc_asm_overlap": overlap}
        else:
            prefix = "" if ranks == 1 else "redundant_"
            defaults |= {"ksp_type": "preonly", "pc_type": "redundant"}
        # The symmetric block is quasi-definite, so that it needs no pivoting in any order.
        if dimension == 3:
            ordering = "nd"
        elif symmetric:
            ordering = "rcm"
        else:
            ordering = "natural"
        defaults[f"{prefix}pc_factor_mat_ordering_type"] = ordering
        defaults[f"{prefix}pc_type"] = "lu"
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


class DenseInverse:
    """The inverse of a nearly full first block, as the context of a PETSc Python preconditioner.

    On a graded surface a wave reaches most of the small elements within one step. Sparse factors
    would then fill up, and take thirty times as long as dense ones. With the inverse itself, the
    ranks divide each solve by rows, and a force on one node costs only one column. Bodies are not
    coupled, so each has an inverse of its own.
    """

    def __init__(self, matrix: Any, offsets: Ints, comm: Comm, cleanup: ExitStack) -> None:
        """Collective. `offsets` holds each body's first dof, and then the total number of dofs."""
        first, last = matrix.getOwnershipRange()
        self._inverses = []  # a body's dofs, its local rows, and its inverse's rows, transposed
        for start, stop in pairwise(offsets.tolist()):
            body = slice(start, stop)
            owned = slice(*np.clip([first, last], start, stop))
            transposed = _rows_of_inverse(matrix, body, owned, comm)
            if transposed.size:
                local_rows = slice(owned.start - first, owned.stop - first)
                self._inverses.append((body, local_rows, transposed))
        vector = managed(cleanup, matrix.createVecRight())
        scatter, gathered = gatherer(vector, np.arange(offsets[-1]))
        self._scatter = managed(cleanup, scatter)
        self._gathered = managed(cleanup, gathered)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """Put S(0)^-1 `right` in `out`. PETSc calls this."""
        self._scatter.scatter(right, self._gathered)
        for body, local_rows, transposed in self._inverses:
            values = self._gathered.array_r[body]
            loaded: Any = np.flatnonzero(values)
            if 8 * loaded.size > values.size:  # picking out so many columns would not pay
                loaded = slice(None)
            out.array_w[local_rows] = values[loaded] @ transposed[loaded]


def _rows_of_inverse(matrix: Any, body: slice, owned: slice, comm: Comm) -> Floats:
    """Collective. Return the `owned` rows of the inverse of one body's diagonal block of `matrix`.

    `body` and `owned` are ranges of global dofs. The result is transposed: (body, owned).
    """
    first = matrix.getOwnershipRange()[0]
    size = body.stop - body.start
    count = owned.stop - owned.start
    with shared_errors(comm):
        local_shape = matrix.getLocalSize()[0], matrix.size[1]
        local = sp.csr_matrix(matrix.getValuesCSR()[::-1], local_shape)
        block = np.zeros((size, size))
        if count:
            rows = local[owned.start - first : owned.stop - first, body]
            rows.toarray(out=block[owned.start - body.start : owned.stop - body.start])
    comm.Allreduce(MPI.IN_PLACE, block)
    with shared_errors(comm):
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(block.T, overwrite_a=True)
        columns = np.eye(size, count, body.start - owned.start, order="F")
        if count:
            columns = scipy.linalg.lapack.dgetrs(factors, pivots, columns, overwrite_b=True)[0]
        del block, factors
        return np.ascontiguousarray(columns)


class _DistributedStencil:
    """One body's stencil, with the scatter that fetches the values that this rank's rows read."""

    def __init__(
        self, plan: StorePlan, body: slice, vector: Any, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. `body` is the range of the body's dofs in the distributed Vec `vector`."""
        first, last = vector.getOwnershipRange()
        start, stop = np.clip([body.start, body.stop], first, last).tolist()
        self.rows = slice(start - first, stop - first)  # the body's, in this rank's vectors
        with shared_errors(comm):
            self.stencil = plan.stencil(slice(start - body.start, stop - body.start))
        scatter, gathered = gatherer(vector, self.stencil.touched + body.start)
        self._scatter = managed(cleanup, scatter)
        self._gathered = managed(cleanup, gathered)

    def _gather(self, vector: Any) -> Floats:
        self._scatter.scatter(vector, self._gathered)
        return np.asarray(self._gathered.array_r)

    def multiply(self, x: Any) -> Floats:
        """Collective. Return this rank's `rows` of the stencil's product with the Vec x."""
        return self.stencil.multiply(self._gather(x))

    def precondition(self, right: Any) -> Floats:
        """Collective. Return this rank's `rows` of the stencil's approximate solution."""
        return self.stencil.precondition(self._gather(right))


class _AssembledBodies(NamedTuple):
    """The bodies whose S(0) is an assembled matrix. On them the preconditioner is a full solve."""

    rows: Ints  # the rows of their dofs in this rank's vectors
    solver: SparseFirstBlock
    right: Any  # two work Vecs of their dofs
    solution: Any


class MatrixFreeFirstBlock(FirstBlock):
    """The solver of a first block that is a sparse matrix plus the stencils of some bodies.

    This object is the context of both the PETSc shell matrix and its preconditioner. Its KSP takes
    the options with the prefix `lattice_`.
    """

    def __init__(
        self, sparse: Any, plans: Sequence[StorePlan], dofs: DofMap, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. The Mat `sparse` lacks V, K and W of the bodies that have a stencil."""
        owned = slice(*sparse.getOwnershipRange())
        self._sparse = sparse
        self._scaled = managed(cleanup, sparse.createVecRight())
        self._stencils = [
            _DistributedStencil(plan, slice(start, stop), self._scaled, comm, cleanup)
            for plan, (start, stop) in zip(plans, pairwise(dofs.offsets), strict=True)
            if plan.matrix_free
        ]
        self._free = 1.0 - dofs.prescribed[owned]  # 1 at a free dof, and 0 at a prescribed one
        self.diagonal = np.array(managed(cleanup, sparse.getDiagonal()).array_r)
        self._weights = self._free.copy()  # the preconditioner scales by these on both sides
        for body in self._stencils:
            undamped = body.stencil.diagonal
            # A stencil's preconditioner ignores dashpots; the weights make up for most of them.
            self._weights[body.rows] /= np.sqrt(1 + dofs.damping[owned][body.rows] / undamped)
            self.diagonal[body.rows] += undamped * self._free[body.rows]
        self._assembled = None
        spaces = [plan.space for plan in plans if not plan.matrix_free]
        if spaces:
            self._assembled = self._set_up_assembled(spaces, comm, cleanup)
        shell = PETSc.Mat().createPython(sparse.getSizes(), self, comm=comm)
        self.matrix = managed(cleanup, shell)
        self.matrix.setUp()
        self.ksp = managed(cleanup, PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix("lattice_")
        self.ksp.setOperators(self.matrix)
        self.ksp.setTolerances(rtol=_MATRIX_FREE_TOLERANCE)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self)
        self.ksp.setFromOptions()

    def _set_up_assembled(
        self, spaces: Sequence[FunctionSpace], comm: Comm, cleanup: ExitStack
    ) -> _AssembledBodies:
        """Set up the direct solver of the bodies without a stencil, whose `spaces` are given."""
        assembled = np.ones(self._free.size, dtype=bool)
        for body in self._stencils:
            assembled[body.rows] = False
        rows = np.flatnonzero(assembled)
        numbers = (rows + self._sparse.getOwnershipRange()[0]).astype(PETSc.IntType)
        index_set = managed(cleanup, PETSc.IS().createGeneral(numbers, comm))
        block = managed(cleanup, self._sparse.createSubMatrix(index_set, index_set))
        solver = SparseFirstBlock(block, spaces, symmetric=True, comm=comm, cleanup=cleanup)
        right, solution = (managed(cleanup, vector) for vector in block.createVecs())
        return _AssembledBodies(rows, solver, right, solution)

    def add_matrix_free_product(self, x: Any, out: Any) -> None:
        """Add the stencils' part of S(0) x to `out`, in the rows of prescribed dofs too."""
        for body in self._stencils:
            out.array_w[body.rows] += body.multiply(x)

    def precondition(self, right: Any, out: Any) -> None:
        """Approximate S(0)^-1 `right`: by the stencils' preconditioners, and exactly elsewhere."""
        self._scaled.array_w[:] = right.array_r * self._weights
        out.array_w[:] = right.array_r * (1 - self._free)
        for body in self._stencils:
            out.array_w[body.rows] += self._weights[body.rows] * body.precondition(self._scaled)
        assembled = self._assembled
        if assembled is not None:
            assembled.right.array_w[:] = right.array_r[assembled.rows]
            assembled.solver.solve(assembled.right, assembled.solution)
            out.array_w[assembled.rows] = assembled.solution.array_r

    def mult(self, _: Any, x: Any, out: Any) -> None:
        """Put S(0) x in `out`, with the identity at prescribed dofs. The shell Mat calls this."""
        self._sparse.mult(x, out)
        for body in self._stencils:
            out.array_w[body.rows] += self._free[body.rows] * body.multiply(x)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        """Put the preconditioned `right` in `out`. PETSc's preconditioner calls this."""
        self.precondition(right, out)
