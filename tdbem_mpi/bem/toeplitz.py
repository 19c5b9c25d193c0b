"""The blocks of the paper's Poincare-Steklov system, for those who want to study them."""

import numbers
from typing import Any

import numpy as np

from tdbem_mpi.arrays import owned_range
from tdbem_mpi.bem.crack_mouths import mouth_block
from tdbem_mpi.bem.dofs import make_dof_map
from tdbem_mpi.bem.element_pairs import element_pairs
from tdbem_mpi.bem.history.tiled import one_block
from tdbem_mpi.bem.matrices import distributed_matrix, joined, system_entries
from tdbem_mpi.errors import CaseError
from tdbem_mpi.model.case import MAX_STEPS, Case
from tdbem_mpi.runtime.parallel import Comm, root_first, shared_errors
from tdbem_mpi.runtime.petsc import PETSc


class ToeplitzBlocks:
    """S(l) = [[V, -K], [K^T, -W]] in the case's units; S(0) has K + M/2 for K.

    The tractions come first, by element, shape function and axis. The displacement increments
    follow, by node and axis. Unknowns that the case does not have are left out.
    """

    def __init__(self, case: Case, comm: Comm) -> None:
        self._case = case
        self._comm = comm
        with shared_errors(comm):
            self._dofs = dofs = make_dof_map(case, reactions=False)
        tractions, nodal = (n[n >= 0] for n in (dofs.traction, dofs.displacement))
        self._place = np.argsort(np.r_[tractions, nodal])
        own = owned_range(dofs.size, comm.rank, comm.size)
        rows = np.arange(own.start, own.stop, dtype=PETSc.IntType)
        self.traction = PETSc.IS().createGeneral(rows[rows < tractions.size], comm=comm)
        self.displacement = PETSc.IS().createGeneral(rows[rows >= tractions.size], comm=comm)
        space = dofs.spaces[0]
        pairs = element_pairs(space, "default")
        root_first(comm, lambda: one_block(space, pairs, 0, 0, space.offsets.size))  # compiles

    def block(self, lag: int) -> Any:
        """Collective. S(lag) as a new distributed PETSc.Mat, integrated without compression."""
        if not isinstance(lag, numbers.Integral) or not 0 <= lag < MAX_STEPS:
            raise CaseError(f"block({lag!r}): give a whole lag from 0 to {MAX_STEPS - 1}.")
        case = self._case
        comm = self._comm
        dofs = self._dofs
        parts = []
        symmetric = case.method.formulation == "symmetric"
        mass = lag == comm.rank == 0
        with shared_errors(comm):
            for body, space, at in zip(case.bodies, dofs.spaces, dofs.offsets, strict=False):
                pairs = element_pairs(space, case.method.quadrature)
                own = one_block(space, pairs, int(lag), comm.rank, comm.size)
                if space.mesh.mouths.size and comm.rank == 0:
                    own = (own + mouth_block(space) / (1 if lag else 2)).tocoo()
                values, rows, columns = system_entries(space, own, symmetric, mass)
                rows = rows + at
                columns = columns + at
                row_scale = dofs.row_scale[rows]
                measure = (body.material.cp * case.step) ** (case.dimension - 1)
                values = values / np.where(row_scale, row_scale, 1 / measure) / dofs.unit[columns]
                parts.append((values, self._place[rows], self._place[columns]))
        return distributed_matrix(joined(parts), dofs.size, comm)
