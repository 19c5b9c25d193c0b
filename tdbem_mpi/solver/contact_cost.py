"""What contact costs: the choice between a compliance matrix and inexact Uzawa, and the memory.

Nothing here starts MPI, and no choice depends on the number of ranks.
"""

from collections.abc import Sequence

import numpy as np

from tdbem_mpi.arrays import Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history import Memory, StorePlan
from tdbem_mpi.contact.partition import SPLIT, table_ranks
from tdbem_mpi.model.case import Case, Contact, CrackFaces, OtherBody, sides_of

# All were measured at cP dt = h, and those that are tables go by dimension.
_MANY_CONTACT_POINTS = {2: 1000, 3: 300}  # of lattices; with fewer, Newton's method is as quick
_FEW_CANDIDATES = 300  # in one table; no more always get a compliance
_SMALL_ELEMENT = 0.3  # in cP dt; on smaller ones inexact Uzawa is slow
_REACH = {2: 80, 3: 1200}  # the nodes that a force moves within one step
_ITERATIONS = 40  # of inexact Uzawa in a step, each of which costs about one solve
_SOLVE_COST = {2: 1, 3: 12}  # for each dof, relative to building and using an entry of a compliance
_REUSE = 10  # a compliance that is kept from step to step costs so many times less
_CONSTRAINT_BYTES = {2: 900, 3: 4300}  # between two bodies, where it has room for mortar coupling
_RIGID_CONSTRAINT_BYTES = 300
_SURFACE_BYTES = {2: 400, 3: 1000}  # for each element of a side
_ENTRY_BYTES = 40  # of a compliance, with the factors of Newton's method
_ITERATION_VECTORS = 26  # that inexact Uzawa keeps, most of them for Anderson acceleration
_MANY_RANKS = 16  # a table that so many would split counts as split


def _node_count(case: Case, side: Contact | OtherBody) -> int:
    """Return about how many nodes a side has. In 3D there are two triangles to a node."""
    return side.elements.size // (case.dimension - 1)


def _components(case: Case) -> int:
    return case.dimension if any(contact.friction for contact in case.contacts) else 1


def always_takes_inexact_uzawa(case: Case, plans: Sequence[StorePlan]) -> bool:
    """Return whether to solve all steps by inexact Uzawa, which needs no compliance matrix.

    That pays where a crack or a lattice (a flat regular mesh, stored by FFT) has many contact
    points, all of which may close. It also pays on any 3D lattice, where each solve with the first
    block is itself iterative.
    """
    if case.method.solver == "uzawa-spacetime" or case.method.formulation != "symmetric":
        return False
    if any(plan.matrix_free for plan in plans):
        return True
    points = sum(
        _node_count(case, side)
        for contact in case.contacts
        for side in sides_of(contact)
        if plans[side.body].is_lattice or isinstance(contact.obstacle, CrackFaces)
    )
    return points > _MANY_CONTACT_POINTS[case.dimension]


def may_take_inexact_uzawa(case: Case, dofs: DofMap) -> bool:
    """Return whether inexact Uzawa may replace Newton's method in steps with many candidates."""
    if case.method.solver != "newton" or case.method.formulation != "symmetric":
        return False
    sides = [side for contact in case.contacts for side in sides_of(contact)]
    if 2 * max(_node_count(case, side) for side in sides) <= _FEW_CANDIDATES:
        return False
    sizes = (dofs.spaces[side.body].mesh.diameters[side.elements].min() for side in sides)
    return bool(min(sizes) > _SMALL_ELEMENT)


def inexact_uzawa_is_cheaper(case: Case, dofs: DofMap, candidates: Ints, fixed: bool) -> bool:
    """Return whether a step with `candidates` (contacts,) in the tables should skip the compliance.

    That costs a solve for each node and axis once in a run. It is then built anew in each step,
    unless the constraints are `fixed`.
    """
    d = case.dimension
    if candidates.max() <= _FEW_CANDIDATES:
        return False
    solve = _SOLVE_COST[d] * dofs.size
    entries = _components(case) ** 2 * candidates @ np.minimum(candidates, _REACH[d])
    responses = d * candidates.max() * solve / case.steps
    return bool(responses + entries / (_REUSE if fixed else 1) > _ITERATIONS * solve)


def _likely_candidates(case: Case, contact: Contact) -> int:
    """Guess how many of a table's points touch: those of its finest elements, or less.

    Of a body's whole boundary, at most a quarter is taken to touch.
    """
    mesh = case.bodies[contact.body].mesh
    sizes = mesh.diameters[contact.elements]
    finest = np.count_nonzero(sizes < 1.5 * sizes.min())
    if mesh.bounded and sizes.size == len(mesh.elements):
        finest = min(finest, sizes.size // 4)
    return int(finest) // (case.dimension - 1)


def _compliance_bytes(case: Case, candidates: Ints) -> float:
    """Predict the memory of the compliance of `candidates` (contacts,), and of their responses."""
    d = case.dimension
    total = _ENTRY_BYTES * _components(case) ** 2 * candidates @ np.minimum(candidates, _REACH[d])
    for contact, count in zip(case.contacts, candidates, strict=True):
        responding = sum(min(_node_count(case, side), _REACH[d]) for side in sides_of(contact))
        total += 2 * 8 * (d**2 + 1) * count * responding  # twice, while they are extended
    return float(total)


def contact_memory(case: Case, dofs: DofMap, plans: Sequence[StorePlan]) -> Memory:
    """Predict the memory of contact during the steps, without the recorded histories."""
    if not case.contacts:
        return Memory(0.0, 0.0)
    d = case.dimension
    distributed = 0.0
    per_rank = 0.0
    for contact, rank in zip(case.contacts, table_ranks(case, _MANY_RANKS), strict=True):
        sides = sides_of(contact)
        nodes = max(_node_count(case, side) for side in sides)
        per_rank += 200 * nodes  # the points' numbers, places and normals
        if isinstance(contact.obstacle, CrackFaces):
            distributed += _RIGID_CONSTRAINT_BYTES * nodes
            continue
        # There may be a sub-element constraint for each node.
        distributed += 2 * nodes * (_CONSTRAINT_BYTES[d] if sides[1:] else _RIGID_CONSTRAINT_BYTES)
        surfaces = _SURFACE_BYTES[d] * sum(side.elements.size for side in sides)
        if rank == SPLIT:
            per_rank += surfaces
        else:
            distributed += surfaces
    candidates = np.array([_likely_candidates(case, contact) for contact in case.contacts])
    if always_takes_inexact_uzawa(case, plans) or (
        may_take_inexact_uzawa(case, dofs)
        and inexact_uzawa_is_cheaper(case, dofs, candidates, fixed=False)
    ):
        distributed += 8.0 * _ITERATION_VECTORS * (dofs.size + d * candidates.sum())
    else:
        distributed += _compliance_bytes(case, candidates)
    return Memory(distributed, per_rank)
