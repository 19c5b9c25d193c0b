"""One block of the Poincare-Steklov system, from the ranks' entries to a sparse PETSc matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from tdbem_mpi.arrays import Floats, owned_range
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc

Entries = tuple[Floats, Any, Any]  # values, rows and columns; entries at the same place add up


def system_entries(
    space: FunctionSpace, block: sp.coo_matrix, symmetric: bool, mass: bool
) -> Entries:
    """Return the entries that a formulation takes from a rank's `block` of [[V, -K], [-K^T, W]].

    The non-symmetric form keeps only the rows of the tractions. With `mass`, the terms with the
    mass matrix M are added; they belong to lag 0, and only one rank may add them.
    """
    used = slice(None) if symmetric else np.isin(block.row, space.traction)
    parts = [(block.data[used], block.row[used], block.col[used])]
    if mass:
        m = space.mass()
        transposed = -m.data / 2 if symmetric else -m.data
        parts += [(-m.data / 2, m.row, m.col), (transposed, m.col, m.row)]
    return join_entries(parts)


def join_entries(parts: list[Entries]) -> Entries:
    """Concatenate lists of (values, rows, columns), which sums the matrices that they define."""
    values, rows, columns = zip(*parts, strict=True)
    return (
        np.concatenate(values),
        np.concatenate(rows, dtype=np.int32),
        np.concatenate(columns, dtype=np.int32),
    )


def distributed_matrix(entries: Entries, size: int, comm: Comm) -> Any:
    """Collective. Return the sum of the ranks' entries as a square PETSc AIJ matrix.

    Its rows are distributed by `owned_range`. Its diagonal is stored even where it is zero.
    """
    owned = owned_range(size, comm.rank, comm.size)
    diagonal = np.arange(owned.start, owned.stop)
    received = [entries]
    if comm.size > 1:
        order = np.argsort(entries[1], kind="stable")
        cuts = np.searchsorted(entries[1][order], size * np.arange(1, comm.size) // comm.size)
        by_owner = np.split(order, cuts)
        received = comm.alltoall([tuple(array[part] for array in entries) for part in by_owner])
    values, rows, columns = join_entries([*received, (np.zeros(diagonal.size), diagonal, diagonal)])
    local = sp.csr_matrix((values, (rows - owned.start, columns)), (diagonal.size, size))
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(((diagonal.size, size),) * 2, csr=csr, comm=comm)
