"""The memory that the static start will need. Nothing here starts MPI."""

import numpy as np

from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history import Memory
from tdbem_mpi.model.case import Case

_STATIC_ASSEMBLY_BYTES = 60  # for each entry of a static matrix, while it is a list of entries


def static_start_memory(case: Case, dofs: DofMap) -> Memory:
    """Predict the memory of the solve for the initial equilibrium."""
    entries = []
    for body, space in zip(case.bodies, dofs.spaces, strict=True):
        tractions = np.count_nonzero((space.traction >= 0) | any(body.gravity))
        entries.append(float(space.displacement.size + tractions) ** 2)
    # Each body has two dense distributed matrices, and each rank a copy and its factors. One body
    # at a time is assembled from lists of entries.
    return Memory(16 * sum(entries) + _STATIC_ASSEMBLY_BYTES * max(entries), 16 * sum(entries))
