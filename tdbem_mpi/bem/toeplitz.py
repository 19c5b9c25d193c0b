"""The blocks of the paper's Poincare-Steklov system as PETSc matrices, for study.

This serves the public `toeplitz_blocks`. A run does not use it: it keeps its blocks compressed, in
the stores of bem/history.
"""

import numbers
from typing import Any

import numpy as np

from tdbem_mpi.arrays import owned_range
from tdbem_mpi.bem.crack_mouths import mouth_block
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.bem.matrices import Entries, distributed_matrix, join_entries, system_entries
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import MAX_STEPS, Case
from tdbem_mpi.runtime.parallel import Comm, root_first, shared_errors
from tdbem_mpi.runtime.petsc import PETSc


class ToeplitzBlocks:
    """The blocks S(l) = [[V, -K], [K^T, -W]] of a case, in its units. S(0) has K + M/2 for K.

    The tractions come first, by element, shape function and axis. The displacement increments
    follow, by node and axis. Dofs that the case does not have are left out. The PETSc index sets
    `traction` and `displacement` hold this rank's rows of each kind.
    """

    def __init__(self, case: Case, comm: Comm) -> None:
        """Collective."""
        self._case = case
        self._comm = comm
        with shared_errors(comm):
            dofs = make_dof_map(case, reactions=False, stabilised=False)
        self._dofs = dofs
        tractions = dofs.traction[dofs.traction >= 0]
        displacements = dofs.displacement[dofs.displacement >= 0]
        self._public_index = np.argsort(np.r_[tractions, displacements])  # of each internal dof
        owned = owned_range(dofs.size, comm.rank, comm.size)
        rows = np.arange(owned.start, owned.stop, dtype=PETSc.IntType)
        self.traction = PETSc.IS().createGeneral(rows[rows < tractions.size], comm=comm)
        self.displacement = PETSc.IS().createGeneral(rows[rows >= tractions.size], comm=comm)
        # Integrate a small part of a block, so that rank 0 compiles the kernels for the others.
        space = dofs.spaces[0]
        pairs = element_pairs(space, "default")
        root_first(comm, lambda: one_block(space, pairs, lag=0, rank=0, ranks=space.offsets.size))

    def block(self, lag: int) -> Any:
        """Collective. Return S(lag) as a new distributed PETSc.Mat, without compression."""
        if not isinstance(lag, numbers.Integral) or not 0 <= lag < MAX_STEPS:
            raise CaseError(f"block({lag!r}): give an integer lag from 0 to {MAX_STEPS - 1}.")
        with shared_errors(self._comm):
            parts = [self._body_entries(body, int(lag)) for body in range(len(self._case.bodies))]
        return distributed_matrix(join_entries(parts), self._dofs.size, self._comm)

    def _body_entries(self, body: int, lag: int) -> Entries:
        """Return this rank's entries of one body's S(lag), in the case's units, tractions first."""
        case = self._case
        dofs = self._dofs
        rank = self._comm.rank
        space = dofs.spaces[body]
        pairs = element_pairs(space, case.method.quadrature)
        block = one_block(space, pairs, lag, rank, self._comm.size)
        if space.mesh.mouths.size and rank == 0:
            block = (block + mouth_block(space) / (2 if lag == 0 else 1)).tocoo()
        symmetric = case.method.formulation == "symmetric"
        with_mass = lag == 0 and rank == 0
        values, rows, columns = system_entries(space, block, symmetric, with_mass)
        rows = rows + dofs.offsets[body]
        columns = columns + dofs.offsets[body]
        # Undo the scaling of the rows and the columns. A traction's row has no `row_scale`.
        row_scale = dofs.row_scale[rows]
        measure = (case.bodies[body].material.cp * case.step) ** (case.dimension - 1)
        values = values / np.where(row_scale, row_scale, 1 / measure) / dofs.unit[columns]
        return values, self._public_index[rows], self._public_index[columns]
