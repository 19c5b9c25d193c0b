"""Which rank holds each body of a static start, and the memory that they need. It starts no MPI."""

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.element_pairs import element_pairs, padded
from tdbem_mpi.bem.history import Memory
from tdbem_mpi.bem.history.store import dense_lu_bytes
from tdbem_mpi.model.case import Case, Contact, OtherBody

ALL_RANKS = -1  # the owner of a body that is spread over them
RESPONSES_PER_BATCH = 256  # unit forces that are solved for together; chosen by trial
_SMALL_BODY = 128  # elements; so few give too few blocks to divide, and take as long as the set-up


def static_owners(case: Case, ranks: int) -> Ints:
    """Return the rank that holds each body's static system, or `ALL_RANKS`, (bodies,).

    A body is spread over all ranks if it has more than half of one rank's part of the work, unless
    it is small. The others, from the largest on, each go to the rank with the least work so far.
    """
    elements = np.array([len(body.mesh.elements) for body in case.bodies])
    work = elements**2 + _SMALL_BODY**2
    is_large = (elements > _SMALL_BODY) & (2 * ranks * work > work.sum())
    owners = np.full(elements.size, ALL_RANKS)
    assigned = np.zeros(ranks)
    for body in np.argsort(-work, kind="stable"):
        if not is_large[body]:
            owners[body] = assigned.argmin()
            assigned[owners[body]] += work[body]
    return owners


def _contact_nodes(case: Case) -> Ints:
    """Return how many nodes of each body a contact force may act on, (bodies,)."""
    starts = case.node_starts
    masters = [c.obstacle for c in case.contacts if isinstance(c.obstacle, OtherBody)]
    sides: list[Contact | OtherBody] = [*case.contacts, *masters]
    on_a_side = np.zeros(starts[-1], dtype=bool)
    for side in sides:
        on_a_side[starts[side.body] + case.bodies[side.body].mesh.elements[side.elements]] = True
    return np.asarray(np.add.reduceat(on_a_side, starts[:-1]))


def static_start_memory(case: Case, dofs: DofMap) -> Memory:
    """Predict the memory of the solve for the initial equilibrium, without its contact solver."""
    d = case.dimension
    displacements = d * np.diff(case.node_starts)
    rows = displacements + [np.count_nonzero(space.traction >= 0) for space in dofs.spaces]
    loaded = d * _contact_nodes(case)
    factors_and_responses = 8.0 * (rows**2 + displacements * loaded).sum()
    batches = np.minimum(loaded, RESPONSES_PER_BATCH)
    solve = (
        dense_lu_bytes(n, k) - dense_lu_bytes(n, 0) for n, k in zip(rows, batches, strict=True)
    )
    # One body at a time is integrated. Its tables are those of one lag, padded to 8.
    pairs = element_pairs(dofs.spaces[rows.argmax()], case.method.quadrature)
    return Memory(factors_and_responses + max(solve), pairs.band_bytes((0.0, 1.0), padded(1)))
