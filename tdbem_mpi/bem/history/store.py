"""The choice of each body's store, and the memory that all stores take. This starts no MPI."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import Store, StorePlan
from tdbem_mpi.bem.history.body_owners import ALL_RANKS, body_owners
from tdbem_mpi.bem.history.circulant import CirculantStorePlan, find_sectors
from tdbem_mpi.bem.history.fft.lattice import find_lattice
from tdbem_mpi.bem.history.fft.store import LatticeStorePlan
from tdbem_mpi.bem.history.tiled import TiledStorePlan
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm

# The dense inverse of the first block is used if it has at most this many times the nonzeros of
# the block itself. Chosen by trial.
_MAX_INVERSE_FILL = 16
# The memory model, chosen by trial against measured runs.
_BYTES_PER_NONZERO = 30  # of the first block, in the copies that the stores and PETSc keep
_ASSEMBLY_BYTES_PER_NONZERO = 35  # and in those that exist only while the solver is set up
_BYTES_PER_FACTOR_ENTRY = 12  # of sparse LU factors, with their indices and work space
_MUMPS_BYTES = 15e6  # its buffers on each of several ranks
_IMBALANCE = 1.05  # the fullest rank's part of a divided store, over the mean
COLUMNS_PER_SOLVE = 512  # right-hand sides that `DenseLU` solves together, at a product's speed
_COPIES_OF_COLUMNS = 7  # that exist meanwhile: ours, PETSc's, and ScaLAPACK's buffers


def plan_store(space: FunctionSpace, steps: int, method: Method) -> StorePlan:
    """Return the plan of the cheapest kind of store that suits a body's mesh."""
    lattice = find_lattice(space)
    if lattice:
        return LatticeStorePlan(space, steps, method, lattice)
    sectors = find_sectors(space)
    if sectors:
        return CirculantStorePlan(space, steps, method, sectors)
    return TiledStorePlan(space, steps, method)


def plan_stores(dofs: DofMap, steps: int, method: Method) -> list[StorePlan]:
    """Return the plan of each body's store."""
    return [plan_store(space, steps, method) for space in dofs.spaces]


def assemble(space: FunctionSpace, steps: int, method: Method, comm: Comm) -> Store:
    """Collective. Choose one body's store, and return this rank's part of it."""
    return plan_store(space, steps, method).assemble(comm)


def is_nearly_full(nonzeros: float, space: FunctionSpace) -> bool:
    """Whether a body's first block with so many `nonzeros` is better inverted than factorised."""
    return space.mesh.dimension == 3 and space.size**2 <= _MAX_INVERSE_FILL * nonzeros


def dense_lu_bytes(size: int, columns: int) -> float:
    """Predict the memory of a `DenseLU` on all ranks, with `columns` right-hand sides."""
    return 8.0 * size * (size + _COPIES_OF_COLUMNS * min(columns, COLUMNS_PER_SOLVE))


class RankMemory(NamedTuple):
    """The predicted memory of one rank for the stores and the first block's solver, in bytes."""

    assembly: float  # at its peak before the first step
    steps: float


def _solver_memory(plan: StorePlan, ranks: int) -> RankMemory:
    """Predict the memory of a body's first block and its solver, divided among so many `ranks`."""
    nonzeros = plan.direct_solver_entries()
    if not nonzeros:
        return RankMemory(0.0, 0.0)
    size = plan.space.size
    kept = _BYTES_PER_NONZERO * nonzeros
    freed = _ASSEMBLY_BYTES_PER_NONZERO * nonzeros
    if is_nearly_full(nonzeros, plan.space):
        kept += 8.0 * size**2
        freed = max(freed, dense_lu_bytes(size, size))
    else:  # a good ordering of a surface fills in by the logarithm of (all entries / nonzeros)
        kept += _BYTES_PER_FACTOR_ENTRY * nonzeros * (1 + math.log2(size**2 / nonzeros))
        kept += _MUMPS_BYTES * (ranks - 1)
    return RankMemory((kept + freed) / ranks, kept / ranks)


def blocks_memory(plans: Sequence[StorePlan], ranks: int) -> RankMemory:
    """Predict the memory of the fullest of so many `ranks`, for all stores and the first block.

    The stores are assembled one after another, and the solvers are set up after them.
    """
    stores, solvers, for_stores, for_solvers = np.zeros((4, ranks))
    for plan, owner in zip(plans, body_owners(plans, ranks), strict=True):
        holders = slice(None) if owner == ALL_RANKS else slice(owner, owner + 1)
        count = stores[holders].size
        store = plan.memory()
        solver = _solver_memory(plan, count)
        stores[holders] += min(_IMBALANCE / count, 1) * store.distributed + store.per_rank
        solvers[holders] += solver.steps
        for_stores[holders] = np.maximum(for_stores[holders], plan.assembly_bytes(count))
        for_solvers[holders] += solver.assembly
    assembly = stores + np.maximum(for_stores + solvers / 2, for_solvers)
    return RankMemory(float(assembly.max()), float((stores + solvers).max()))
