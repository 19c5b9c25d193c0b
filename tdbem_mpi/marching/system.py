"""The block Toeplitz system of all bodies. They share the ranks and the KSP, but no entries.

V psi - (K + M/2) U = 0
-(K + M/2)^T psi + W U = -F    in the symmetric form,    -M^T psi = -F    in the other.
"""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints
from tdbem_mpi.case.problem import Method
from tdbem_mpi.marching.first_block import FirstBlock
from tdbem_mpi.marching.history import History
from tdbem_mpi.marching.unknowns import Unknowns
from tdbem_mpi.operators.blocks import Blocks, assemble
from tdbem_mpi.operators.circulant import assemble_modes
from tdbem_mpi.operators.symmetry import find_sectors
from tdbem_mpi.runtime.parallel import Comm

Entries = tuple[Floats, Ints, Ints]


def _first_entries(blocks: Blocks, at: int, symmetric: bool, with_mass: bool) -> list[Entries]:
    block = blocks.local_block(0)
    kept = np.isin(block.row, blocks.space.traction) | symmetric
    entries = [(block.data[kept], at + block.row[kept], at + block.col[kept])]
    if with_mass:
        mass = blocks.space.mass()
        entries.append((-mass.data / 2, at + mass.row, at + mass.col))
        entries.append((-mass.data / (1 + symmetric), at + mass.col, at + mass.row))
    return entries


class System:
    def __init__(
        self, unknowns: Unknowns, steps: int, method: Method, comm: Comm, cleanup: ExitStack
    ) -> None:
        """Collective. The PETSc objects live until `cleanup` closes."""
        self.comm, self.size, self.steps = comm, unknowns.size, steps
        self.blocks, self.histories, entries = [], [], []
        symmetric, offsets = method.formulation == "symmetric", unknowns.offsets
        for space, at in zip(unknowns.spaces, offsets, strict=False):
            sectors, accuracy = find_sectors(space), (method.quadrature, method.compression)
            blocks = assemble(space, 1 if sectors else steps, *accuracy, comm)
            cleanup.callback(blocks.destroy)
            entries += _first_entries(blocks, at, symmetric, comm.rank == 0)
            if sectors:  # the first block is sparse as it is, so only the history uses modes
                blocks = assemble_modes(space, sectors, steps, *accuracy, comm)
                cleanup.callback(blocks.destroy)
            self.blocks.append(blocks)
            self.histories.append(History(blocks, symmetric))
        self._bodies = [slice(*offsets[i : i + 2]) for i in range(len(self.blocks))]

        # A prescribed increment replaces its equation. That equation then gives the reaction.
        self.given = given = unknowns.displacement[unknowns.prescribed]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        replaced, shape = np.isin(rows, given), (self.size, self.size)
        self.reaction_rows = sp.csr_matrix((given.size, self.size))
        if given.size:
            lost = sp.csr_matrix((values[replaced], (rows[replaced], columns[replaced])), shape)
            self.reaction_rows = comm.allreduce(lost[given])
        values = np.r_[values[~replaced], np.full(given.size, float(comm.rank == 0))]
        part = sp.coo_matrix(
            (values, (np.r_[rows[~replaced], given], np.r_[columns[~replaced], given])), shape
        )
        self.first = FirstBlock(part, symmetric, comm)
        cleanup.callback(self.first.destroy)

    def reset(self) -> None:
        for history in self.histories:
            history.reset()

    def remember(self, n: int, last: Floats) -> None:
        """Take in x(n - 1) without a sum. Sums must resume at a multiple of LONGEST_BURST."""
        for history, body in zip(self.histories, self._bodies, strict=True):
            history.advance(n, 0, last[body], np.zeros(self.size))

    def past(self, n: int, last: Floats, vote: int = 0) -> tuple[Floats, int]:
        """Collective. The history sum of step n, given x(n - 1); and the sum of the votes."""
        total = np.zeros(self.size + 1)
        total[-1] = vote
        if n:
            for history, body in zip(self.histories, self._bodies, strict=True):
                history.advance(n, self.steps - n, last[body], total[body])
        if self.comm.size > 1:
            self.comm.Allreduce(MPI.IN_PLACE, total)
        return total[:-1], int(total[-1])
