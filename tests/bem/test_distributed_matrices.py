"""The assembly of distributed matrices, and the distributed dense solver."""

from contextlib import ExitStack

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import owned_range
from tdbem_mpi.bem.dense_lu import DenseLU
from tdbem_mpi.bem.matrices import distributed_matrix

pytestmark = [pytest.mark.mpi, pytest.mark.timeout(60)]
WORLD = MPI.COMM_WORLD


def random_blocks(size, ranks):
    """A sparse block for each rank. They overlap, and the last of several ranks has no entry."""
    densities = [0.4] * max(ranks - 1, 1) + [0.0] * (ranks > 1)
    return [sp.random(size, size, d, random_state=seed) for seed, d in enumerate(densities)]


@pytest.mark.parametrize("size", [1, 2, 41])
def test_the_entries_of_all_ranks_add_up_over_many_rounds(monkeypatch, size):
    monkeypatch.setattr("tdbem_mpi.bem.matrices._MAX_ENTRIES_PER_ROUND", 50)
    blocks = random_blocks(size, WORLD.size)
    own = blocks[WORLD.rank]
    matrix = distributed_matrix((own.data, own.row, own.col), size, WORLD)
    expected = sum(blocks).toarray()[owned_range(size, WORLD.rank, WORLD.size)]
    found = sp.csr_matrix(matrix.getValuesCSR()[::-1], expected.shape).toarray()
    matrix.destroy()
    assert np.allclose(found, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [1, 2, 131])
@pytest.mark.parametrize("solver", ["distributed", "without ScaLAPACK", "one rank"])
def test_the_dense_solver_agrees_with_numpy(monkeypatch, size, solver):
    comm = MPI.COMM_SELF if solver == "one rank" else WORLD
    if solver == "without ScaLAPACK":
        monkeypatch.setattr("tdbem_mpi.bem.dense_lu._HAS_SCALAPACK", False)
    monkeypatch.setattr("tdbem_mpi.bem.dense_lu.COLUMNS_PER_SOLVE", 50)
    blocks = random_blocks(size, comm.size)
    exchange = 20 * np.eye(size)[::-1]  # so that the factors need pivoting
    whole = sum(blocks).toarray() + exchange
    right = np.random.default_rng(0).standard_normal((size, 51))
    with ExitStack() as cleanup:
        system = DenseLU(size, comm, cleanup)
        if comm.rank == comm.size - 1:
            system.add(np.arange(size), np.arange(size), exchange)
        system.flush()
        system.add_sparse(blocks[comm.rank])
        system.factorise()
        solutions = system.solve(right[system.owned])
        inverse = system.inverse_columns()
    assert np.allclose(solutions, np.linalg.solve(whole, right)[system.owned], rtol=0, atol=1e-11)
    assert np.allclose(inverse, np.linalg.inv(whole)[:, system.owned], rtol=0, atol=1e-11)
