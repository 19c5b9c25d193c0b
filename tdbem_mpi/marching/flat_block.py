"""The first block when some bodies are lattices in space. Its factors would not fit.

Their part of it is a stencil, which a shell matrix adds to the sparse rest. GMRES solves with that
shell. The preconditioner inverts the stencil as if the grid had no end, and solves for the other
bodies exactly.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from tdbem_mpi.arrays import Floats
from tdbem_mpi.case.problem import Method
from tdbem_mpi.marching.first_block import FirstBlock, checked_solve
from tdbem_mpi.operators.lattice.grid import Lattice, find_lattice
from tdbem_mpi.operators.lattice.stencil import Stencil
from tdbem_mpi.operators.unknowns import Unknowns
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import PETSc, gatherer, keep

_TOLERANCE = 1e-12


class _Flat:
    """One lattice. Its methods are collective, and give this rank's `rows` of it."""

    def __init__(
        self, lattice: Lattice, body: slice, method: Method, vector: Any, cleanup: ExitStack
    ) -> None:
        first, last = vector.getOwnershipRange()
        low, high = np.clip([body.start, body.stop], first, last).tolist()
        self.rows = slice(low - first, high - first)
        with shared_errors(vector.getComm().tompi4py()):
            own = slice(low - body.start, high - body.start)
            self.stencil = Stencil(lattice, method.quadrature, own)
        self._scatter, self._near = gatherer(vector, self.stencil.touched + body.start)
        for item in (self._scatter, self._near):
            cleanup.callback(item.destroy)

    def near(self, vector: Any) -> Floats:
        self._scatter.scatter(vector, self._near)
        return np.asarray(self._near.array_r)


class FlatBlock:
    """As `FirstBlock`. It is the context of both its shell matrix and its preconditioner."""

    def __init__(
        self,
        sparse: Any,
        lattices: dict[int, Lattice],
        unknowns: Unknowns,
        method: Method,
        cleanup: ExitStack,
    ) -> None:
        """Collective. `sparse` has all entries but those of the `lattices`' V, K and W."""
        kept = partial(keep, cleanup)
        comm, own = sparse.getComm().tompi4py(), slice(*sparse.getOwnershipRange())
        self._sparse, self._scaled = sparse, kept(sparse.createVecRight())
        bodies = [slice(*unknowns.offsets[index : index + 2]) for index in lattices]
        self._flats = [
            _Flat(lattice, body, method, self._scaled, cleanup)
            for lattice, body in zip(lattices.values(), bodies, strict=True)
        ]
        self._solved = 1.0 - unknowns.prescribed[own]
        self.diagonal = np.array(kept(sparse.getDiagonal()).array_r)
        self._weights, others = self._solved.copy(), np.ones(self._solved.size, dtype=bool)
        for flat in self._flats:
            bare, others[flat.rows] = flat.stencil.diagonal, False
            # The inverse stencil knows nothing of dashpots; this makes up for most of them.
            self._weights[flat.rows] /= np.sqrt(1 + unknowns.damping[own][flat.rows] / bare)
            self.diagonal[flat.rows] += bare * self._solved[flat.rows]
        self._others: tuple[Any, ...] = ()
        if spaces := [space for i, space in enumerate(unknowns.spaces) if i not in lattices]:
            rows = np.flatnonzero(others)
            numbers = kept(PETSc.IS().createGeneral((rows + own.start).astype(PETSc.IntType), comm))
            block = kept(sparse.createSubMatrix(numbers, numbers))
            solver = FirstBlock(block, spaces, True, comm, cleanup)
            self._others = rows, solver, *map(kept, block.createVecs())
        self.matrix = kept(PETSc.Mat().createPython(sparse.getSizes(), self, comm=comm))
        self.matrix.setUp()
        self.ksp = kept(PETSc.KSP().create(comm))
        self.ksp.setOptionsPrefix("lattice_")
        self.ksp.setOperators(self.matrix)
        self.ksp.setTolerances(rtol=_TOLERANCE)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self)
        self.ksp.setFromOptions()

    def add_stencils(self, x: Any, out: Any, rows: Floats) -> None:
        """Add what the sparse matrix lacks, where `rows` is 1."""
        for flat in self._flats:
            out.array_w[flat.rows] += rows[flat.rows] * flat.stencil.times(flat.near(x))

    def mult(self, _: Any, x: Any, out: Any) -> None:
        self._sparse.mult(x, out)
        self.add_stencils(x, out, self._solved)

    def apply(self, _: Any, right: Any, out: Any) -> None:
        self.nearly_solve(right, out)

    def nearly_solve(self, right: Any, out: Any) -> None:
        self._scaled.array_w[:] = right.array_r * self._weights
        out.array_w[:] = right.array_r * (1 - self._solved)
        for flat in self._flats:
            found = flat.stencil.nearly_solve(flat.near(self._scaled))
            out.array_w[flat.rows] += self._weights[flat.rows] * found
        if self._others:
            rows, solver, given, solution = self._others
            given.array_w[:] = right.array_r[rows]
            solver.solve(given, solution)
            out.array_w[rows] = solution.array_r

    def solve(self, right: Any, out: Any) -> None:
        checked_solve(self.ksp, right, out)


def first_block(
    sparse: Any, unknowns: Unknowns, method: Method, comm: Comm, cleanup: ExitStack
) -> FirstBlock | FlatBlock:
    """Collective. The solver of S(0), from the entries that the stores give."""
    if unknowns.displacement.shape[1] == 3:
        found = {index: find_lattice(space) for index, space in enumerate(unknowns.spaces)}
        if lattices := {index: lattice for index, lattice in found.items() if lattice}:
            return FlatBlock(sparse, lattices, unknowns, method, cleanup)
    return FirstBlock(sparse, unknowns.spaces, method.formulation == "symmetric", comm, cleanup)
