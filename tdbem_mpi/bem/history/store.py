"""The choice of each body's store, and the memory that all stores take. This starts no MPI."""

import math
from collections.abc import Sequence

from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.function_space import FunctionSpace
from tdbem_mpi.bem.history import Memory, Store, StorePlan
from tdbem_mpi.bem.history.circulant import CirculantStorePlan, find_sectors
from tdbem_mpi.bem.history.fft.lattice import find_lattice
from tdbem_mpi.bem.history.fft.store import LatticeStorePlan
from tdbem_mpi.bem.history.tiled import TiledStorePlan
from tdbem_mpi.model.case import Method
from tdbem_mpi.runtime.parallel import Comm

# The dense inverse of the first block is used if it has at most this many times the nonzeros of
# the block itself. Chosen by trial.
_MAX_INVERSE_FILL = 16
_BYTES_PER_NONZERO = 70  # of the first block, in all the copies that exist during its assembly
_BYTES_PER_FACTOR_ENTRY = 12  # of sparse LU factors: a value and a column index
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


def direct_solver_memory(plans: Sequence[StorePlan]) -> Memory:
    """Predict the memory of the direct solver that the bodies' first blocks have in common."""
    spaces = []
    nonzeros = []
    for plan in plans:
        count = plan.direct_solver_entries()
        if count:
            spaces.append(plan.space)
            nonzeros.append(count)
    if not spaces:
        return Memory(0.0, 0.0)
    dense = [float(space.size) ** 2 for space in spaces]
    matrix = _BYTES_PER_NONZERO * sum(nonzeros)
    if all(map(is_nearly_full, nonzeros, spaces)):
        # The ranks divide the rows of the inverses. Each factors one body's block at a time.
        return Memory(matrix + 8 * sum(dense), 8 * max(dense))
    # Nested dissection of a surface fills in by the logarithm of (all entries / nonzeros).
    factor_entries = sum(
        count * (1 + math.log2(full / count)) for count, full in zip(nonzeros, dense, strict=True)
    )
    return Memory(matrix, _BYTES_PER_FACTOR_ENTRY * factor_entries)
