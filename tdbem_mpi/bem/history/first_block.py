"""The solve with the first block S(0) of all bodies, which every time step needs.

It is a PETSc KSP that is set up once. What the stores give decides which kind:

- Entries only: `AssembledFirstBlock`, which gives each body the `BodySolver` that suits it.
- A stencil for some body, whose factors would not fit in memory: `MatrixFreeFirstBlock`. It uses
  GMRES, with each stencil's own preconditioner.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from enum import Enum
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history import StorePlan
from tdbem_mpi.bem.history.body_owners import ALL_RANKS, deal_in_order
from tdbem_mpi.bem.history.dense_inverse import DenseInverse
from tdbem_mpi.bem.history.store import is_nearly_full
from tdbem_mpi.bem.matrices import dense_matrix
from tdbem_mpi.errors import CaseError, SolverError, as_out_of_memory
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import (
    PETSc,
    Selection,
    default_options,
    event,
    index_set,
    managed,
    options_origin,
)

_HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
# A 2D body's factors are so sparse that on a few ranks one solves while the others wait, which is
# cheaper than more messages. On this many that would stop the scaling, so each solves for its own
# rows and an overlap. The inverse decays exponentially along the boundary, and GMRES then needs
# about one iteration.
_SCHWARZ_RANKS = 8
_SCHWARZ_OVERLAP = {2: 20, 3: 3}  # layers of neighbouring dofs, by dimension; chosen by trial
_MUMPS_OPTIONS = {
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": "2",  # order by approximate minimum fill, which has no random part
    "mat_mumps_cntl_1": "0",  # no pivoting, which the quasi-definite block does not need
}
_MATRIX_FREE_TOLERANCE = 1e-12  # GMRES's relative residual, far below that of the contact solvers
_MAX_TRIAL_ERROR = 1e-5  # in a trial solution of size 1; more shows that a solver is unfit
_ADVICE = f"Check the solver that is chosen by {options_origin()}."


class BodySolver(Enum):
    """The ways to solve with one body's assembled block. The values are prefixes of options."""

    INVERSE = "inverse"  # the dense inverse
    MUMPS = "mumps"  # sparse LU factors that are distributed over the ranks
    SCHWARZ = "schwarz"  # GMRES, with the LU factors of each rank's rows and an overlap
    LU = "lu"  # sparse LU factors on one rank


class BodyBlock(NamedTuple):
    """One body's diagonal block of S(0)."""

    plan: StorePlan
    owner: int  # of its store; see `body_owners`
    nonzeros: int

    def solver(self, ranks: int) -> BodySolver:
        """Return the quickest solver in a run on so many `ranks`."""
        space = self.plan.space
        if is_nearly_full(self.nonzeros, space):
            return BodySolver.INVERSE
        if space.mesh.dimension == 3 and _HAS_MUMPS:
            return BodySolver.MUMPS
        # In the non-symmetric form, the Schwarz subdomains would have zero pivots.
        symmetric = self.plan.method.formulation == "symmetric"
        if self.owner == ALL_RANKS and ranks >= _SCHWARZ_RANKS and symmetric:
            return BodySolver.SCHWARZ
        return BodySolver.LU


class FirstBlock:
    """The solver of S(0) x = right. Its methods are collective, and take distributed Vecs."""

    matrix: Any  # the Mat S(0), with the rows of the identity at prescribed dofs
    diagonal: Floats  # its diagonal at the owned rows; approximate where it is matrix-free
    ksp: Any
    inverse: DenseInverse | None = None  # if the KSP applies one to all bodies

    def solve(self, right: Any, out: Any) -> None:
        """Put S(0)^-1 `right` in `out`."""
        with event("Solve"):
            self.ksp.solve(right, out)
        self._require_convergence()

    def solve_each(self, vectors: Sequence[Any]) -> None:
        """Multiply each of some Vecs by S(0)^-1 in place. MUMPS or an inverse takes all at once."""
        with event("Solve"), ExitStack() as cleanup:
            if self.inverse:
                self.inverse.apply_to_all(vectors)
            elif self.ksp.getType() == "preonly" and self.ksp.pc.getFactorSolverType() == "mumps":
                columns = np.transpose([vector.array_r for vector in vectors])
                right = managed(cleanup, dense_matrix(columns, self.matrix.comm))
                found = managed(cleanup, right.duplicate())
                managed(cleanup, self.ksp.pc.getFactorMatrix()).matSolve(right, found)
                for vector, column in zip(vectors, found.getDenseArray().T, strict=True):
                    vector.array_w[:] = column
            else:
                for vector in vectors:
                    self.ksp.solve(vector, vector)
                    self._require_convergence()

    def _require_convergence(self) -> None:
        """Raise SolverError if the last solve has failed."""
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
    sparse: Any, bodies: Sequence[BodyBlock], dofs: DofMap, comm: Comm, cleanup: ExitStack
) -> FirstBlock:
    """Collective. Return the solver of S(0). The Mat `sparse` is the assembled part of S(0)."""
    if any(body.plan.matrix_free for body in bodies):
        return MatrixFreeFirstBlock(sparse, bodies, dofs, comm, cleanup)
    return AssembledFirstBlock(sparse, bodies, comm, cleanup)


def _of_each_dof(bodies: Sequence[BodyBlock], values: Any) -> Any:
    """Repeat a value of each of the `bodies` for all its dofs."""
    return np.repeat(values, [body.plan.space.size for body in bodies])


def _owned_dofs(matrix: Any, is_selected: Bools) -> Ints:
    """Return the selected dofs among this rank's rows of a Mat. `is_selected` covers all rows."""
    first, stop = matrix.getOwnershipRange()
    return first + np.flatnonzero(is_selected[first:stop])


class AssembledFirstBlock(FirstBlock):
    """The solver of an assembled first block. PETSc's options may replace the default method.

    If the bodies need different solvers, the preconditioner is split into a field for each. No
    entries couple the fields, so one application of it solves the system.
    """

    def __init__(
        self, matrix: Any, bodies: Sequence[BodyBlock], comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. Set up the KSP, and raise if it fails on a problem with a known solution."""
        self._comm = comm
        self._cleanup = cleanup
        self.matrix = matrix
        self.ksp = managed(cleanup, PETSc.KSP().create(comm))
        self.ksp.setOperators(matrix)
        exact, right, found = (managed(cleanup, matrix.createVecRight()) for _ in range(3))
        matrix.getDiagonal(found)
        self.diagonal = np.array(found.array_r)
        exact.array_w[:] = np.cos(np.arange(*exact.getOwnershipRange()))
        matrix.mult(exact, right)
        try:
            self._set_up(bodies)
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

    def _set_up(self, bodies: Sequence[BodyBlock]) -> None:
        """Set up the KSP: as the user's options say, or with a solver for each of the `bodies`."""
        solvers = np.array([body.solver(self._comm.size) for body in bodies])
        used = [solver for solver in BodySolver if solver in solvers]
        if PETSc.Options().hasName("pc_type"):
            _set_from_options(self.ksp, {})
        elif len(used) == 1:
            self._use(used[0], self.ksp, bodies)
            if used[0] is BodySolver.INVERSE:
                self.inverse = self.ksp.pc.getPythonContext()
        else:
            self.ksp.pc.setType("fieldsplit")
            for solver in used:
                dofs = _owned_dofs(self.matrix, _of_each_dof(bodies, solvers == solver))
                field = managed(self._cleanup, index_set(dofs, self._comm))
                self.ksp.pc.setFieldSplitIS((solver.value, field))
            _set_from_options(self.ksp, {"ksp_type": "preonly", "pc_fieldsplit_type": "additive"})
            for solver, ksp in zip(used, self.ksp.pc.getFieldSplitSubKSP(), strict=True):
                own = [bodies[index] for index in np.flatnonzero(solvers == solver)]
                self._use(solver, managed(self._cleanup, ksp), own)

    def _use(self, solver: BodySolver, ksp: Any, bodies: Sequence[BodyBlock]) -> None:
        """Set up `ksp`, whose matrix is that of the `bodies`, as this `solver`."""
        comm = self._comm
        sizes = np.array([body.plan.space.size for body in bodies])
        owners = np.array([body.owner for body in bodies])
        options = {"ksp_type": "preonly"}
        if solver is BodySolver.INVERSE:
            matrix = managed(self._cleanup, ksp.getOperators()[0])
            offsets = np.r_[0, np.cumsum(sizes)]
            ksp.pc.setType("python")
            ksp.pc.setPythonContext(DenseInverse(matrix, offsets, owners, comm, self._cleanup))
        elif solver is BodySolver.MUMPS:
            options |= _MUMPS_OPTIONS
        elif solver is BodySolver.SCHWARZ:
            overlap = _SCHWARZ_OVERLAP[bodies[0].plan.space.mesh.dimension]
            options = {"ksp_type": "gmres", "pc_type": "asm", "pc_asm_overlap": str(overlap)}
            options |= _lu_options("sub_", bodies[0].plan)
        elif comm.size == 1:
            options |= _lu_options("", bodies[0].plan)
        else:  # each rank's subdomain consists of whole bodies, so Schwarz's method is exact
            is_divided = owners == ALL_RANKS
            owners[is_divided] = deal_in_order(sizes[is_divided].astype(float), comm.size)
            mine = np.flatnonzero(_of_each_dof(bodies, owners == comm.rank))
            subdomain = managed(self._cleanup, index_set(mine, MPI.COMM_SELF))
            ksp.pc.setType("asm")
            ksp.pc.setASMLocalSubdomains(1, [subdomain])
            options |= {"pc_asm_type": "basic"} | _lu_options("sub_", bodies[0].plan)
        _set_from_options(ksp, options)


def _lu_options(prefix: str, plan: StorePlan) -> dict[str, str]:
    """Return the options of PETSc's own sparse LU factors, which do not pivot."""
    # The symmetric block is quasi-definite, so that it needs no pivoting in any order.
    if plan.space.mesh.dimension == 3:
        ordering = "nd"
    elif plan.method.formulation == "symmetric":
        ordering = "rcm"
    else:
        ordering = "natural"
    return {f"{prefix}pc_type": "lu", f"{prefix}pc_factor_mat_ordering_type": ordering}


def _set_from_options(ksp: Any, defaults: dict[str, str]) -> None:
    """Collective. Set up a KSP from the user's options, and from `defaults` where there is none."""
    with default_options(ksp.getOptionsPrefix(), {"ksp_rtol": "1e-13"} | defaults):
        ksp.setFromOptions()
        ksp.setUp()
        ksp.pc.setUpOnBlocks()


class _DistributedStencil:
    """One body's stencil, with the scatters between its dofs and those that the ranks own."""

    def __init__(
        self, plan: StorePlan, body: slice, vector: Any, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. `body` is the range of the body's dofs in the distributed Vec `vector`."""
        first, last = vector.getOwnershipRange()
        start, stop = np.clip([body.start, body.stop], first, last).tolist()
        self.rows = slice(start - first, stop - first)  # the body's, in this rank's vectors
        with shared_errors(comm):
            self._stencil = plan.stencil(comm.rank, comm.size)
        self._fetch = Selection(vector, self._stencil.touched + body.start, cleanup)
        self._send = Selection(vector, self._stencil.rows + body.start, cleanup)
        self._result = managed(cleanup, vector.duplicate())
        self.diagonal = np.array(self._at_owned_rows(self._stencil.diagonal))

    def _at_owned_rows(self, values: Floats) -> Floats:
        """Collective. Turn `values` at the stencil's rows into those at this rank's `rows`."""
        self._send.write(values, self._result)
        return np.asarray(self._result.array_r[self.rows])

    def multiply(self, x: Any) -> Floats:
        """Collective. Return this rank's `rows` of the stencil's product with the Vec x."""
        return self._at_owned_rows(self._stencil.multiply(self._fetch.read(x)))

    def precondition(self, right: Any) -> Floats:
        """Collective. Return this rank's `rows` of the stencil's approximate solution."""
        return self._at_owned_rows(self._stencil.precondition(self._fetch.read(right)))


class _AssembledBodies(NamedTuple):
    """The bodies whose S(0) is an assembled matrix. On them the preconditioner is a full solve."""

    rows: Ints  # the rows of their dofs in this rank's vectors
    solver: AssembledFirstBlock
    right: Any  # two work Vecs of their dofs
    solution: Any


class MatrixFreeFirstBlock(FirstBlock):
    """The solver of a first block that is a sparse matrix plus the stencils of some bodies.

    This object is the context of both the PETSc shell matrix and its preconditioner. Its KSP takes
    the options with the prefix `lattice_`.
    """

    def __init__(
        self, sparse: Any, bodies: Sequence[BodyBlock], dofs: DofMap, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. The Mat `sparse` lacks V, K and W of the bodies that have a stencil."""
        owned = slice(*sparse.getOwnershipRange())
        self._sparse = sparse
        self._scaled = managed(cleanup, sparse.createVecRight())
        self._stencils = [
            _DistributedStencil(block.plan, slice(start, stop), self._scaled, comm, cleanup)
            for block, (start, stop) in zip(bodies, pairwise(dofs.offsets), strict=True)
            if block.plan.matrix_free
        ]
        self._free = 1.0 - dofs.prescribed[owned]  # 1 at a free dof, and 0 at a prescribed one
        self.diagonal = np.array(managed(cleanup, sparse.getDiagonal()).array_r)
        self._weights = self._free.copy()  # the preconditioner scales by these on both sides
        for body in self._stencils:
            undamped = body.diagonal
            # A stencil's preconditioner ignores dashpots; the weights make up for most of them.
            self._weights[body.rows] /= np.sqrt(1 + dofs.damping[owned][body.rows] / undamped)
            self.diagonal[body.rows] += undamped * self._free[body.rows]
        self._assembled = None
        if len(self._stencils) < len(bodies):
            self._assembled = self._set_up_assembled(bodies, comm, cleanup)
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
        self, bodies: Sequence[BodyBlock], comm: Comm, cleanup: ExitStack
    ) -> _AssembledBodies:
        """Set up the direct solver of those of the `bodies` that have no stencil."""
        is_assembled = _of_each_dof(bodies, [not body.plan.matrix_free for body in bodies])
        dofs = _owned_dofs(self._sparse, is_assembled)
        rows = dofs - self._sparse.getOwnershipRange()[0]
        selected = managed(cleanup, index_set(dofs, comm))
        block = managed(cleanup, self._sparse.createSubMatrix(selected, selected))
        assembled = [body for body in bodies if not body.plan.matrix_free]
        solver = AssembledFirstBlock(block, assembled, comm, cleanup)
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
