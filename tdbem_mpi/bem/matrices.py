"""One block of the Poincare-Steklov system as a distributed sparse PETSc matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc

Entries = tuple[Floats, Any, Any]  # values, rows and columns; repeated places add up


def system_entries(
    space: FunctionSpace, block: sp.coo_matrix, symmetric: bool, mass: bool
) -> Entries:
    """From a part of [[V, -K], [-K^T, W]] to that of the formulation, with the `mass` of lag 0."""
    kept = slice(None) if symmetric else np.isin(block.row, space.traction)
    parts = [(block.data[kept], block.row[kept], block.col[kept])]
    if mass:
        m = space.mass()
        parts += [(-m.data / 2, m.row, m.col), (-m.data / (1 + symmetric), m.col, m.row)]
    return joined(parts)


def joined(parts: list[Entries]) -> Entries:
    values, *places = zip(*parts, strict=True)
    rows, columns = (np.concatenate(each, dtype=np.int32) for each in places)
    return np.concatenate(values), rows, columns


def distributed_matrix(entries: Entries, size: int, comm: Comm) -> Any:
    """Collective. The sum of the ranks' entries, as an AIJ matrix with a stored diagonal."""
    mine = owned_range(size, comm.rank, comm.size)
    diagonal = np.arange(mine.start, mine.stop)
    received = [entries]
    if comm.size > 1:
        order = np.argsort(entries[1], kind="stable")
        cuts = np.searchsorted(entries[1][order], size * np.arange(1, comm.size) // comm.size)
        parts = np.split(order, cuts)
        received = comm.alltoall([tuple(array[part] for array in entries) for part in parts])
    values, rows, columns = joined([*received, (np.zeros(diagonal.size), diagonal, diagonal)])
    own = sp.csr_matrix((values, (rows - mine.start, columns)), (diagonal.size, size))
    csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
    return PETSc.Mat().createAIJ(((diagonal.size, size),) * 2, csr=csr, comm=comm)
