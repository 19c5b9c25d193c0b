"""The first block of a lattice in space, and nearly its inverse, without their matrices.

The first block reaches only as far as one step. So a rank transforms the box of cells around its
own unknowns, and needs no more than a border of the other ranks' values.

The first block when some bodies are lattices in space. Its factors would not fit.

Their part of it is a stencil, which a shell matrix adds to the sparse rest. GMRES solves with that
shell. The preconditioner inverts the stencil as if the grid had no end, and solves for the other
bodies exactly.
"""

from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import scipy.fft

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.fft.lattice import Lattice, Size, find_lattice
from tdbem_mpi.bem.history.fft.symbols import first_symbol, mass_symbol
from tdbem_mpi.bem.history.fft.transform import Multiplier, Placing
from tdbem_mpi.bem.history.first_block import FirstBlock, checked_solve
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm, shared_errors
from tdbem_mpi.runtime.petsc import PETSc, gatherer, managed


def _box(lattice: Lattice, own: slice) -> tuple[Ints, Size]:
    """The `Lattice.numbers` within reach of the `own` unknowns, and the size of their transform."""
    mine = ((lattice.numbers >= own.start) & (lattice.numbers < own.stop)).any(axis=0)
    spans = []
    size = []
    for axis, reach in enumerate(lattice.reach(1)):
        lines = np.flatnonzero(mine.any(axis=1 - axis)) if mine.any() else np.zeros(1, np.int64)
        low = max(lines[0] - reach, 0)
        high = min(lines[-1] + 1 + reach, lattice.shape[axis])
        spans.append(slice(low, high))
        needed = max(high - lines[0], lines[-1] + 1 - low, reach + 1) + reach
        size.append(scipy.fft.next_fast_len(int(needed), real=bool(axis)))
    return lattice.numbers[:, spans[0], spans[1]], (size[0], size[1])


class Stencil:
    """Its products take the values of the unknowns `touched`, and give the `own` rows."""

    def __init__(self, lattice: Lattice, quadrature: str, own: slice) -> None:
        numbers, self._size = _box(lattice, own)
        self._placing = Placing(numbers, lattice.mixing)
        self.touched = self._placing.dofs
        self._own = slice(*np.searchsorted(self.touched, [own.start, own.stop]))
        phases = lattice.phases(self._size).reshape(lattice.channels, -1)
        block = first_symbol(lattice, self._size, quadrature)
        whole = block - mass_symbol(lattice, self._size) / 2
        block, whole = (symbol.reshape(*symbol.shape[:2], -1) for symbol in (block, whole))
        self._block = Multiplier(block, phases)
        self._inverse = Multiplier(np.linalg.inv(whole.T).T, phases)
        # Nearly that of S(0): the mean over half of the wave vectors.
        means = np.diag(lattice.mixing.T @ block.mean(axis=2) @ lattice.mixing)
        self.diagonal = self._placing.by_function(means)[self._own]

    def _apply(self, block: Multiplier, x: Floats) -> Floats:
        spectrum = scipy.fft.rfft2(self._placing.on_grid(x, self._size))
        product = block(spectrum.reshape(len(spectrum), -1)).reshape(spectrum.shape)
        found = scipy.fft.irfft2(product, self._size, overwrite_x=True)
        return self._placing.off_grid(found)[self._own]

    def times(self, x: Floats) -> Floats:
        """S(0) x, without the mass matrix."""
        return self._apply(self._block, x)

    def nearly_solve(self, right: Floats) -> Floats:
        """With S(0) and its mass matrix, as on a grid that has no end."""
        return self._apply(self._inverse, right)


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
        dofs: DofMap,
        method: Method,
        cleanup: ExitStack,
    ) -> None:
        """Collective. `sparse` has all entries but those of the `lattices`' V, K and W."""
        kept = partial(managed, cleanup)
        comm = sparse.getComm().tompi4py()
        own = slice(*sparse.getOwnershipRange())
        self._sparse = sparse
        self._scaled = kept(sparse.createVecRight())
        bodies = [slice(*dofs.offsets[index : index + 2]) for index in lattices]
        self._flats = [
            _Flat(lattice, body, method, self._scaled, cleanup)
            for lattice, body in zip(lattices.values(), bodies, strict=True)
        ]
        self._solved = 1.0 - dofs.prescribed[own]
        self.diagonal = np.array(kept(sparse.getDiagonal()).array_r)
        self._weights = self._solved.copy()
        others = np.ones(self._solved.size, dtype=bool)
        for flat in self._flats:
            bare = flat.stencil.diagonal
            others[flat.rows] = False
            # The inverse stencil knows nothing of dashpots; this makes up for most of them.
            self._weights[flat.rows] /= np.sqrt(1 + dofs.damping[own][flat.rows] / bare)
            self.diagonal[flat.rows] += bare * self._solved[flat.rows]
        self._others: tuple[Any, ...] = ()
        if spaces := [space for i, space in enumerate(dofs.spaces) if i not in lattices]:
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
    sparse: Any, dofs: DofMap, method: Method, comm: Comm, cleanup: ExitStack
) -> FirstBlock | FlatBlock:
    """Collective. The solver of S(0), from the entries that the stores give."""
    if dofs.displacement.shape[1] == 3:
        found = {index: find_lattice(space) for index, space in enumerate(dofs.spaces)}
        if lattices := {index: lattice for index, lattice in found.items() if lattice}:
            return FlatBlock(sparse, lattices, dofs, method, cleanup)
    return FirstBlock(sparse, dofs.spaces, method.formulation == "symmetric", comm, cleanup)
