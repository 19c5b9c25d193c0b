"""The static systems of all bodies, and the ranks that hold them.

A small body belongs to one rank, which solves it without communicating. A large one is spread over
all ranks (see `static_owners`). The ranks then sum their parts of a result in one collective call,
however many bodies there are.
"""

from contextlib import ExitStack
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from tdbem_mpi.arrays import Bools, Floats, Ints
from tdbem_mpi.bem.dofs import DofMap
from tdbem_mpi.bem.history.body_owners import ALL_RANKS
from tdbem_mpi.bem.loads import GravityField
from tdbem_mpi.bem.static import SINGULAR, BoundaryConditions, Gravity, StaticBody, StaticField
from tdbem_mpi.errors import SolverError
from tdbem_mpi.mesh.rigid_body import motion_count
from tdbem_mpi.model.case import Body, Case
from tdbem_mpi.runtime.parallel import Comm, shared_errors, sum_in_place
from tdbem_mpi.solver.static_memory import RESPONSES_PER_BATCH, static_owners


class _Part(NamedTuple):
    """A body that this rank holds, alone or with all others."""

    body: int
    system: StaticBody
    nodes: slice  # among those of all bodies
    elements: slice
    reports: bool  # whether this rank contributes the results that all ranks of the body have


class _Batch:
    """The responses of a body to unit forces on some neighbouring components.

    They are solved for together, when a force first acts on one of them. That takes a small
    fraction of the time of single solves, and spares the parts of a contact side that never touch.
    """

    def __init__(self, system: StaticBody, loaded: Ints, places: Ints) -> None:
        """`loaded` are components of the body. `places` has each component's index in a vector."""
        self._system = system
        self._loaded = loaded
        self._columns = places[loaded]
        self._order = np.argsort(places[system.owned_components])
        self._rows = places[system.owned_components[self._order]]
        self._responses: Floats | None = None

    def add_response(self, forces: Floats, displacement: Floats) -> None:
        """Add this rank's part of the response to `forces` to the vector `displacement`.

        That may lack its last entries. The body's ranks must all call this with the same `forces`.
        """
        values = forces[self._columns]
        if not values.any():
            return
        if self._responses is None:
            self._responses = self._system.unit_responses(self._loaded)[self._order]
        wanted = slice(self._rows.searchsorted(displacement.size))
        displacement[self._rows[wanted]] += self._responses[wanted] @ values


def _sum_solutions(values: Floats, comm: Comm) -> None:
    """Collective. Replace `values` by their sum over the ranks, and raise unless that is finite."""
    sum_in_place(values, comm)
    if not np.isfinite(values).all():
        raise SolverError(SINGULAR)


def _possible_gravities(body: Body) -> list[Gravity]:
    """Return the gravities that an equilibrium may balance: each component in full, or not."""
    return list(product(*(sorted({0.0, component}) for component in body.gravity)))


class StaticBodies:
    """The factorised static systems of all bodies.

    Every method is collective, and every rank passes and gets complete arrays.

    Attributes:
        parts: the bodies that this rank holds, alone or with all others.
        motions: (all nodes * d, bodies * rigid-body motions), with an orthonormal basis of the
            unsupported rigid-body motions of each body. Its other columns are zero.
    """

    def __init__(
        self,
        case: Case,
        dofs: DofMap,
        held: Bools,
        prescribed: Floats,
        comm: Comm,
        cleanup: ExitStack,
    ) -> None:
        """`prescribed` is the displacement where `held` says so. Both are (all nodes, d)."""
        self._case = case
        self.comm = comm
        self._held = held
        self._traction_shape = dofs.traction.shape
        node_starts = case.node_starts
        element_starts = np.cumsum([0] + [len(body.mesh.elements) for body in case.bodies])

        def make_part(index: int, ranks: Comm) -> _Part:
            body = case.bodies[index]
            nodes = slice(*node_starts[index : index + 2])
            elements = slice(*element_starts[index : index + 2])
            loaded = dofs.traction[elements, 0, 0] >= 0
            conditions = BoundaryConditions(held[nodes], prescribed[nodes], loaded)
            gravities = _possible_gravities(body)
            system = StaticBody(body, case.method, conditions, gravities, ranks, cleanup)
            return _Part(index, system, nodes, elements, reports=ranks.rank == 0)

        owners = static_owners(case, comm.size)
        with shared_errors(comm):
            self.parts = [make_part(i, MPI.COMM_SELF) for i in np.flatnonzero(owners == comm.rank)]
        self.parts += [make_part(i, comm) for i in np.flatnonzero(owners == ALL_RANKS)]
        self._reported = [part for part in self.parts if part.reports]
        self.motions = self._gather_motions()

    def _gather_motions(self) -> sp.csr_matrix:
        case = self._case
        count = motion_count(case.dimension)
        motions = np.zeros((*self._held.shape, count))
        for part in self._reported:
            own = part.system.motions
            motions[part.nodes, :, : own.shape[2]] = own
        sum_in_place(motions, self.comm)
        bodies = np.arange(len(case.bodies)).repeat(case.dimension * np.diff(case.node_starts))
        columns = count * bodies[:, None] + np.arange(count)
        row_starts = count * np.arange(bodies.size + 1)
        return sp.csr_matrix((motions.ravel(), columns.ravel(), row_starts))

    def weight_forces(self, gravity: Floats) -> Floats:
        """Return the nodal forces (all nodes, d) that balance a `gravity` (bodies, d)."""
        forces = np.zeros(self._held.shape)
        for part in self._reported:
            weight = GravityField(self._case.bodies[part.body], gravity[part.body])
            forces[part.nodes] = weight.nodal_forces()
        sum_in_place(forces, self.comm)
        return forces

    def field(self, forces: Floats, gravity: Floats) -> StaticField:
        """Solve under nodal `forces` (all nodes, d), the supports, and `gravity` (bodies, d).

        Each component of `gravity` is that of its body, or zero.
        """
        total = StaticField(
            displacement=np.zeros(forces.shape),
            traction=np.zeros(self._traction_shape),
            forces=np.zeros(forces.shape),
        )
        for part in self.parts:
            field = part.system.field(forces[part.nodes], tuple(gravity[part.body]))
            if part.reports:
                total.displacement[part.nodes] = field.displacement
                total.traction[part.elements] = field.traction
                total.forces[part.nodes] = field.forces
        for values in (total.displacement, total.traction, total.forces):
            _sum_solutions(values, self.comm)
        return total


class ContactResponses:
    """The deformation of all bodies under forces at the contact nodes, with the supports fixed.

    Only the self-equilibrated part of the forces counts, and the deformation is orthogonal to the
    rigid-body motions. The methods are collective, and every rank passes and gets complete arrays.
    """

    def __init__(self, bodies: StaticBodies, held: Bools, contact_nodes: Ints) -> None:
        """`held` (all nodes, d) marks the Dirichlet components, on which forces have no effect."""
        self._comm = bodies.comm
        # The components are numbered with those of the contact nodes first.
        order = np.r_[contact_nodes, np.delete(np.arange(len(held)), contact_nodes)]
        self._places = np.empty(held.shape, np.int64)
        self._places[order] = np.arange(held.size).reshape(held.shape)
        may_be_loaded = ~held & (self._places < held.shape[1] * contact_nodes.size)
        self._batches = [
            _Batch(part.system, loaded, self._places[part.nodes].ravel())
            for part in bodies.parts
            for loaded in part.system.batches(
                np.flatnonzero(may_be_loaded[part.nodes]), RESPONSES_PER_BATCH
            )
        ]

    def at_contact_nodes(self, forces: Floats) -> Floats:
        """Return the deformation under `forces`. Both are (contact nodes, d)."""
        return self._first_components(forces, forces.size).reshape(forces.shape)

    def at_all_nodes(self, forces: Floats) -> Floats:
        """Return the deformation (all nodes, d) under `forces` (contact nodes, d)."""
        return np.asarray(self._first_components(forces, self._places.size)[self._places])

    def _first_components(self, forces: Floats, count: int) -> Floats:
        deformation = np.zeros(count)
        for batch in self._batches:
            batch.add_response(forces.ravel(), deformation)
        _sum_solutions(deformation, self._comm)
        return deformation
