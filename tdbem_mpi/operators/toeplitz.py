"""The blocks of the paper's Poincare-Steklov system, for those who want to study them."""

import numbers
from typing import Any

import numpy as np

from tdbem_mpi.case.problem import MAX_STEPS, Case
from tdbem_mpi.errors import CaseError
from tdbem_mpi.operators.matrices import distributed_matrix, joined, system_entries
from tdbem_mpi.operators.mouths import mouth_block
from tdbem_mpi.operators.pairs import element_pairs
from tdbem_mpi.operators.tiled import one_block
from tdbem_mpi.operators.unknowns import make_unknowns
from tdbem_mpi.runtime.parallel import Comm, root_first, shared_errors
from tdbem_mpi.runtime.petsc import PETSc
from tdbem_mpi.runtime.shares import share


class ToeplitzBlocks:
    """S(l) = [[V, -K], [K^T, -W]] in the case's units; S(0) has K + M/2 for K.

    The tractions come first, by element, shape function and axis. The displacement increments
    follow, by node and axis. Unknowns that the case does not have are left out.
    """

    def __init__(self, case: Case, comm: Comm) -> None:
        self._case, self._comm = case, comm
        with shared_errors(comm):
            self._unknowns = unknowns = make_unknowns(case, reactions=False)
        tractions, nodal = (n[n >= 0] for n in (unknowns.traction, unknowns.displacement))
        self._place = np.argsort(np.r_[tractions, nodal])
        own = share(unknowns.size, comm.rank, comm.size)
        rows = np.arange(own.start, own.stop, dtype=PETSc.IntType)
        self.traction = PETSc.IS().createGeneral(rows[rows < tractions.size], comm=comm)
        self.displacement = PETSc.IS().createGeneral(rows[rows >= tractions.size], comm=comm)
        space = unknowns.spaces[0]
        pairs = element_pairs(space, "default")
        root_first(comm, lambda: one_block(space, pairs, 0, 0, space.offsets.size))  # compiles

    def block(self, lag: int) -> Any:
        """Collective. S(lag) as a new distributed PETSc.Mat, integrated without compression."""
        if not isinstance(lag, numbers.Integral) or not 0 <= lag < MAX_STEPS:
            raise CaseError(f"block({lag!r}): give a whole lag from 0 to {MAX_STEPS - 1}.")
        case, comm, unknowns, parts = self._case, self._comm, self._unknowns, []
        symmetric, mass = case.method.formulation == "symmetric", lag == comm.rank == 0
        with shared_errors(comm):
            for body, space, at in zip(
                case.bodies, unknowns.spaces, unknowns.offsets, strict=False
            ):
                pairs = element_pairs(space, case.method.quadrature)
                own = one_block(space, pairs, int(lag), comm.rank, comm.size)
                if space.mesh.mouths.size and comm.rank == 0:
                    own = (own + mouth_block(space) / (1 if lag else 2)).tocoo()
                values, rows, columns = system_entries(space, own, symmetric, mass)
                rows, columns = rows + at, columns + at
                softness = unknowns.softness[rows]
                measure = (body.material.cp * case.step) ** (case.dimension - 1)
                values = values / np.where(softness, softness, 1 / measure) / unknowns.unit[columns]
                parts.append((values, self._place[rows], self._place[columns]))
        return distributed_matrix(joined(parts), unknowns.size, comm)
