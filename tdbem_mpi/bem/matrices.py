"""One block of the Poincare-Steklov system, from the ranks' entries to a PETSc matrix."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Floats, Ints, owned_range
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.runtime.parallel import Comm
from tdbem_mpi.runtime.petsc import PETSc, petsc_indices

Entries = tuple[Floats, Any, Any]  # values, rows and columns; entries at the same place add up

# PETSc buffers the entries of other ranks' rows, 16 bytes each, until the matrix is flushed. So
# they are added in rounds. The limit for all ranks together keeps any message far below 2 GiB.
_ENTRIES_PER_RANK_AND_ROUND = 2**17
_MAX_ENTRIES_PER_ROUND = 2**25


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


def dense_matrix(rows: Floats, comm: Any) -> Any:
    """Collective. Return a dense PETSc Mat with a copy of each rank's `rows`."""
    matrix = PETSc.Mat().createDense(((len(rows), None), (None, rows.shape[1])), comm=comm)
    matrix.setUp()
    matrix.getDenseArray()[:] = rows
    matrix.assemble()
    return matrix


def owned_entries(matrix: Any) -> sp.coo_matrix:
    """Return this rank's entries of a sparse PETSc Mat, as a matrix of the global shape."""
    starts, columns, values = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange(), dtype=columns.dtype), np.diff(starts))
    return sp.coo_matrix((values, (rows, columns)), matrix.size)


def _column_ranges(block: sp.csc_matrix, comm: Comm) -> Iterator[slice]:
    """Collective. Cut the columns into ranges, each with one round of all ranks' entries."""
    before = block.indptr.astype(np.int64)  # the number of entries before each column
    comm.Allreduce(MPI.IN_PLACE, before)
    per_round = min(_ENTRIES_PER_RANK_AND_ROUND * comm.size, _MAX_ENTRIES_PER_ROUND)
    cuts = 1 + np.flatnonzero(np.diff(before[:-1] // per_round))
    for start, stop in pairwise([0, *cuts.tolist(), block.shape[1]]):
        yield slice(start, stop)


def add_to_matrix(matrix: Any, block: sp.csc_matrix, comm: Comm) -> None:
    """Collective. Add every rank's `block` to a PETSc Mat of its shape, and leave that flushed.

    The entries travel from left to right, so that a sparse row grows at its end.
    """
    for columns in _column_ranges(block, comm):
        part = block[:, columns].tocsr()
        rows = np.flatnonzero(np.diff(part.indptr))
        starts = np.append(part.indptr[rows], part.nnz)
        indices = petsc_indices(part.indices + columns.start)
        matrix.setValuesIJV(petsc_indices(starts), indices, part.data, True, petsc_indices(rows))
        matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)


def _row_lengths(block: sp.csc_matrix, comm: Comm) -> tuple[Ints, Ints]:
    """Collective. Bound the nonzeros of each owned row in the sum of the ranks' square `block`.

    PETSc needs two numbers: the nonzeros in the columns that the rank owns, and in the others.
    """
    size = block.shape[0]
    lengths = np.zeros((2, size), np.int64)
    for rank in range(comm.size):
        owned = owned_range(size, rank, comm.size)
        rows = block.indices[block.indptr[owned.start] : block.indptr[owned.stop]]
        rows = rows[(rows >= owned.start) & (rows < owned.stop)]
        lengths[0, owned] = np.bincount(rows - owned.start, minlength=owned.stop - owned.start)
    lengths[1] = np.bincount(block.indices, minlength=size) - lengths[0]
    comm.Allreduce(MPI.IN_PLACE, lengths)
    inside, outside = lengths[:, owned_range(size, comm.rank, comm.size)]
    return np.minimum(inside, inside.size), np.minimum(outside, size - inside.size)


def distributed_matrix(entries: Entries, size: int, comm: Comm) -> Any:
    """Collective. Return the sum of the ranks' entries as a square PETSc AIJ matrix.

    Its rows are distributed by `owned_range`. Its diagonal is stored even where it is zero.
    """
    owned = owned_range(size, comm.rank, comm.size)
    diagonal = np.arange(owned.start, owned.stop)
    sizes = ((diagonal.size, size),) * 2
    entries = join_entries([entries, (np.zeros(diagonal.size), diagonal, diagonal)])
    if comm.size == 1:
        whole = sp.csr_matrix((entries[0], entries[1:]), (size, size))
        csr = petsc_indices(whole.indptr), petsc_indices(whole.indices), whole.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    block = sp.csc_matrix((entries[0], entries[1:]), (size, size))
    del entries
    lengths = tuple(map(petsc_indices, _row_lengths(block, comm)))
    matrix = PETSc.Mat().createAIJ(sizes, nnz=lengths, comm=comm)
    # PETSc sets this by itself only on ranks that have rows, and the ranks must agree on it.
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    add_to_matrix(matrix, block, comm)
    matrix.assemble()
    return matrix
