"""Which rank holds each body of a static start, and the memory that they need. It starts no MPI."""

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.element_pairs import element_pairs, padded
from tdbem_mpi.bem.history import Memory
from tdbem_mpi.bem.history.body_owners import ALL_RANKS, deal_in_order
from tdbem_mpi.bem.history.store import dense_lu_bytes
from tdbem_mpi.model.case import Case, sides_of

RESPONSES_PER_BATCH = 256  # unit forces that are solved for together; chosen by trial
_SMALL_BODY = 128  # elements: these make too few blocks to divide, and cost as much as the set-up
_COMPLIANCE_BYTES = 64  # for each entry of a dense compliance, with Newton's factors; measured


def static_owners(case: Case, ranks: int) -> Ints:
    """Return the rank that holds each body's static system, or `ALL_RANKS`, (bodies,).

    A body is spread over all ranks if it has more than half of one rank's part of the work, unless
    it is small. The others are dealt out whole.
    """
    elements = np.array([len(body.mesh.elements) for body in case.bodies])
    work = elements**2.0 + _SMALL_BODY**2
    is_whole = (elements <= _SMALL_BODY) | (2 * ranks * work <= work.sum())
    owners = np.full(elements.size, ALL_RANKS)
    owners[is_whole] = deal_in_order(work[is_whole], ranks)
    return owners


def _contact_nodes(case: Case) -> Ints:
    """Estimate on how many nodes of each body a contact force will act, (bodies,).

    These are the nodes of its contact sides, or half of them if those sides are the entire body.
    """
    starts = case.node_starts
    sides = [side for contact in case.contacts for side in sides_of(contact)]
    on_a_side = np.zeros(starts[-1], dtype=bool)
    for side in sides:
        on_a_side[starts[side.body] + case.bodies[side.body].mesh.elements[side.elements]] = True
    counts = np.add.reduceat(on_a_side, starts[:-1])
    bounded = np.array([body.mesh.bounded for body in case.bodies])
    return np.where(bounded & (counts == np.diff(starts)), counts // 2, counts)


def static_start_memory(case: Case, dofs: DofMap) -> Memory:
    """Predict the peak memory of the solve for the initial equilibrium."""
    d = case.dimension
    displacements = d * np.diff(case.node_starts)
    rows = displacements + [np.count_nonzero(space.traction >= 0) for space in dofs.spaces]
    nodes = _contact_nodes(case)
    factors_and_responses = 8.0 * (rows**2 + displacements * d * nodes).sum()

    # The work arrays of a batch of responses are freed before the contact solver needs its own.
    largest = rows.argmax()
    batch = min(d * nodes[largest], RESPONSES_PER_BATCH)
    work_arrays = dense_lu_bytes(rows[largest], batch) - dense_lu_bytes(rows[largest], 0)
    components = d if any(contact.friction for contact in case.contacts) else 1
    contact_solver = (8.0 * d**2 + _COMPLIANCE_BYTES * components**2) * (nodes**2).sum()

    # A rank integrates one body at a time, with the tables of a single lag.
    pairs = element_pairs(dofs.spaces[largest], case.method.quadrature)
    integrator = pairs.band_bytes((0.0, 1.0), padded(1))
    return Memory(factors_and_responses + max(work_arrays, contact_solver), integrator)
